"""What the Python-driven tests of the bindings, the debuggers and the malloc library share."""

import os
import re
import shutil
import subprocess
import tempfile
import unittest
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
INCLUDE = ROOT / "include"
RELEASE = ROOT / "target/release"
OUTPUT = ROOT / "target/langs"


def missing(what: str) -> Exception:
    """A skip, which in CI is a failure."""
    reason = f"{what} is not installed"
    return AssertionError(reason) if os.environ.get("CI") == "true" else unittest.SkipTest(reason)


def need(program: str) -> str:
    if shutil.which(program) is None:
        raise missing(program)
    return program


def run(
    command: Sequence[str], settings: Mapping[str, str] | None = None, timeout: float = 300
) -> subprocess.CompletedProcess[str]:
    """Runs a command with the given settings and none from the caller's environment."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PINFOLD_", "GC_"))}
    return subprocess.run(
        command,
        env={**inherited, **(settings or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
        check=False,
    )


def succeed(
    command: Sequence[str], settings: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    done = run(command, settings)
    if done.returncode != 0:
        raise AssertionError(f"{command} gave {done.returncode}\n{done.stdout}{done.stderr}")
    return done


def build(source: Path, *flags: str, compiler: str = "gcc", link: bool = True) -> Path:
    """Compiles one file, against libpinfold.so unless `link` is false."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    program = OUTPUT / "-".join([source.stem, compiler, *(re.sub(r"\W", "", f) for f in flags)])
    command = [compiler, "-std=c++17" if source.suffix == ".cpp" else "-std=gnu11"]
    # Valgrind 3.19 cannot read the DWARF 5 that clang writes.
    command += ["-O2", "-gdwarf-4", "-pthread", "-Wall", "-Wextra", "-Werror", f"-I{INCLUDE}"]
    command += [*flags, str(source), "-o", str(program)]
    if link:
        command += [f"-L{RELEASE}", f"-Wl,-rpath,{RELEASE}", "-lpinfold"]
    succeed(command)
    return program


def instructions_by_function(
    command: Sequence[str], settings: Mapping[str, str] | None = None
) -> Counter[str]:
    """The instructions that each function ran, without those of the functions that it called."""
    counts: Counter[str] = Counter()
    with tempfile.NamedTemporaryFile("r") as profile:
        tool = ["--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={profile.name}"]
        succeed([need("valgrind"), *tool, *command], settings)
        function = ""
        for line in Path(profile.name).read_text().splitlines():
            if line.startswith("fn="):
                function = line[3:]
            elif line[:1].isdigit():
                counts[function] += int(line.split()[1])
    return counts
