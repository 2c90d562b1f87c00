#!/usr/bin/env python3
"""Usage: credits.py debian|text TRIPLE

Prints the copyright and licence of each crate that is compiled into pinfold for that target, from
Cargo's metadata and the crates' own files: as Debian's copyright file, or as plain text.
"""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
NOTICE = re.compile(r"^ *Copyright +(?:\([cC]\) *|© *)?((?:\d{4}|The ).*)", re.MULTILINE)
LICENCE_FILE = re.compile(r"(UN)?LICEN[CS]E|COPYING|COPYRIGHT|NOTICE", re.IGNORECASE)
# Debian has these in /usr/share/common-licenses, and a package must not repeat them.
COMMON = {"Apache-2.0", "CC0-1.0", "MPL-2.0"}
DEBIAN_NAMES = {"MIT": "Expat"}


@dataclass(frozen=True)
class Crate:
    name: str
    version: str
    licence: str
    holders: list[str]
    texts: dict[str, str]

    @staticmethod
    def of(package: dict[str, Any]) -> "Crate":
        files = sorted(Path(package["manifest_path"]).parent.iterdir())
        wanted = [file for file in files if LICENCE_FILE.match(file.name) and file.is_file()]
        texts = {file.name: file.read_text().strip("\n") for file in wanted}
        if package["license"] == "MIT" and not texts:
            # The terms are the same for all, and the holders follow from the authors.
            texts = {"LICENSE-MIT": without_notices((ROOT / "LICENSE-MIT").read_text()).strip("\n")}
        if not (package["license"] and texts):
            sys.exit(f"pinfold: the crate {package['name']} names no licence, or has no file of it")
        notices = [notice.strip() for text in texts.values() for notice in NOTICE.findall(text)]
        authors = [re.sub(r" *<.*>", "", author) for author in package["authors"]]
        holders = notices + [author for author in authors if author not in "\n".join(notices)]
        holders = holders or [f"The {package['name']} contributors"]
        licence = package["license"].replace("/", " OR ")
        return Crate(package["name"], package["version"], licence, sorted(set(holders)), texts)

    def licences(self) -> list[str]:
        return re.split(r" (?:OR|AND) ", re.sub(r"[()]", "", self.licence))

    def text_of(self, licence: str) -> str:
        word = licence.split("-")[0].upper()
        named = [text for file, text in self.texts.items() if word in file.upper()]
        return "\n\n".join(named or self.texts.values())


def crates(triple: str) -> list[Crate]:
    """pinfold itself, and then all that it links: not what only builds or tests it."""

    def cargo(*words: str) -> str:
        command = [os.environ.get("CARGO", "cargo"), *words, "--locked"]
        return subprocess.check_output(command, cwd=ROOT, text=True)

    metadata = json.loads(cargo("metadata", "--format-version=1", "--filter-platform", triple))
    packages = {(it["name"], "v" + it["version"]): it for it in metadata["packages"]}
    # The metadata's own graph also has optional crates that no feature asks for.
    tree = cargo("tree", "--edges=normal,no-proc-macro", "--prefix=none", "--target", triple)
    linked = dict.fromkeys((line.split()[0], line.split()[1]) for line in tree.splitlines())
    own, *others = (Crate.of(packages[package]) for package in linked)
    # Cargo does not list the standard library, which is offered on the same terms as pinfold.
    rust = Crate("rust-std", "", "MIT OR Apache-2.0", ["The Rust Project Developers"], {})
    return [own, *sorted(others, key=lambda crate: crate.name), rust]


def folded(text: str) -> str:
    """As the later lines of a field in a Debian control file."""
    return "\n".join(f" {line.rstrip() or '.'}" for line in text.splitlines())


def without_notices(text: str) -> str:
    return re.sub(r"\A(MIT License)?\s*", "", NOTICE.sub("", text))


def debian(own: Crate, others: list[Crate]) -> str:
    def terms(crate: Crate) -> str:
        words = re.sub(r"\b(OR|AND|WITH)\b", lambda word: word[0].lower(), crate.licence)
        # The format has commas in place of brackets.
        words = re.sub(r"\((.*)\) and", r"\1, and", words)
        return " ".join(DEBIAN_NAMES.get(word, word) for word in words.split())

    def files(pattern: str, crate: Crate) -> str:
        holders = "\n ".join(crate.holders)
        return f"Files: {pattern}\nCopyright: {holders}\nLicense: {terms(crate)}"

    head = (
        "Format: https://www.debian.org/doc/packaging-manuals/copyright-format/1.0/\n"
        "Upstream-Name: pinfold\n"
        "Comment: The paragraphs for crates/ are those of the libraries that are compiled in."
    )
    paragraphs = [
        head,
        files("*", own),
        *(files(f"crates/{it.name}-{it.version}".rstrip("-") + "/*", it) for it in others),
    ]
    users = {name: crate for crate in reversed([own, *others]) for name in crate.licences()}
    for name, crate in sorted(users.items()):
        where = f"On Debian its text is in /usr/share/common-licenses/{name}."
        text = where if name in COMMON else without_notices(crate.text_of(name))
        paragraphs.append(f"License: {DEBIAN_NAMES.get(name, name)}\n{folded(text)}")
    return "\n\n".join(paragraphs)


def plain(others: list[Crate]) -> str:
    parts = ["These libraries are compiled into pinfold. For Apache-2.0, see LICENSE-APACHE."]
    for crate in others:
        title = f"{crate.name} {crate.version}".strip()
        notices = "".join(f"\nCopyright {holder}" for holder in crate.holders)
        parts.append(f"==== {title}: {crate.licence}{notices}")
        parts += [text for file, text in crate.texts.items() if "APACHE" not in file.upper()]
    return "\n\n".join(parts)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("debian", "text"):
        sys.exit(__doc__)
    pinfold, *linked_in = crates(sys.argv[2])
    print(debian(pinfold, linked_in) if sys.argv[1] == "debian" else plain(linked_in))
