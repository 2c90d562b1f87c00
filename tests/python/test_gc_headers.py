"""pinfold's own gc.h and its companions say what Boehm's do."""

import json
import re
from typing import Any

from support import BUILT, HERE, ROOT, WARNINGS, TestCase, Word, require, run, succeed

OURS = [f"-I{ROOT}/include/pinfold"]
HEADERS = sorted(path.name for path in (ROOT / "include/pinfold/gc").iterdir())
# Two are C++, and two are parts of gc.h that Boehm does not have.
NOT_SHARED = ["gc_allocator.h", "gc_cpp.h", "gc_macros.h", "gc_settings.h"]
INCLUDES = [f"-includegc/{name}" for name in HEADERS if name not in NOT_SHARED]

SETTINGS = """DONT_EXPAND FORCE_UNMAP_ON_GCOLLECT MAX_RETRIES=2 ALLOCD_BYTES_PER_FINALIZER=3
    FREE_SPACE_DIVISOR=4 FULL_FREQ=5 TIME_LIMIT=6 MARKERS=7 SIG_SUSPEND=8 SIG_THR_RESTART=9
    MAXIMUM_HEAP_SIZE=10 IGNORE_WARN INITIAL_HEAP_SIZE=11"""
VARIANTS = [
    [f"-DGC_{word}" for word in words.split()]
    for words in [
        "",
        "THREADS",
        "LINUX_THREADS DEBUG I_HIDE_POINTERS",
        "THREADS NO_THREAD_REDIRECTS DEBUG_REPLACEMENT",
        f"THREADS {SETTINGS}",
        f"DONT_GC {SETTINGS}",
    ]
]

# Boehm declares these, but its library on Linux does not have them.
UNDEFINED = {"GC_print_trace", "GC_print_trace_inner", "GC_win32_free_heap"}
# Release 8.2.2 lacks the three names that have this in them.
LATER = "sp_corrector"
# Its headers use these among themselves.
INTERNAL = re.compile(
    r"GC_(INIT_CONF_\w+|CAN_SAVE_CALL_STACKS|HAVE_BUILTIN_BACKTRACE|FAST_M_AO_STORE"
    r"|PTHREAD_EXIT_DECLARED|PTHREAD_REDIRECTS_H)"
)
# These change the code that a caller gets.
ATTRIBUTES = {"RestrictAttr", "AllocSizeAttr", "ConstAttr"}


def describe(node: dict[str, Any]) -> object:
    """The type of a declaration, with its members in order."""
    inner = node.get("inner", [])
    members = [it for it in inner if it["kind"] in ("FieldDecl", "EnumConstantDecl")]
    return (
        node.get("type", {}).get("qualType"),
        [(member["name"], describe(member)) for member in members],
        sorted(it["kind"] for it in inner if it["kind"] in ATTRIBUTES),
        [it["value"] for it in inner if "value" in it],
    )


def declarations(*flags: str) -> dict[str, object]:
    dump = ["-fsyntax-only", "-Xclang", "-ast-dump=json", "-xc", "/dev/null"]
    found = {}
    for node in json.loads(succeed(require("clang"), *flags, *INCLUDES, *dump).stdout)["inner"]:
        # An enumeration goes by its first constant.
        name = (node["inner"][0] if node["kind"] == "EnumDecl" else node).get("name", "")
        if name.startswith("GC_") and name not in UNDEFINED:
            found[f"{node['kind']} {name}"] = describe(node)
    return found


def macros(*flags: str) -> dict[str, int | None]:
    """Each with the number of its parameters."""
    text = succeed("cc", *flags, *INCLUDES, "-dM", "-E", "-xc", "/dev/null").stdout
    found = re.findall(r"(?m)^#define (GC_\w+|HIDE_POINTER|REVEAL_POINTER)(\(.*?\))?", text)
    named = {name: len(re.findall(r"\w+", it)) if it else None for name, it in found}
    return {name: count for name, count in named.items() if not INTERNAL.fullmatch(name)}


class Agreement(TestCase):
    maxDiff = None

    def setUp(self) -> None:
        super().setUp()
        if run("cc", "-includegc/gc.h", "-E", "-xc", "/dev/null").returncode != 0:
            require("Boehm's gc.h")

    def test_declarations(self) -> None:
        for flags in VARIANTS[:3]:
            with self.subTest(flags):
                theirs = declarations(*flags)
                self.assertGreater(len(theirs), 250)
                ours = declarations(*OURS, *flags).items()
                shared = {key: it for key, it in ours if key in theirs or LATER not in key}
                self.assertEqual(shared, theirs)

    def test_names_of_macros(self) -> None:
        for flags in VARIANTS:
            with self.subTest(flags):
                self.assertEqual(macros(*OURS, *flags), macros(*flags))

    def test_values_of_constants(self) -> None:
        def values(*flags: str) -> dict[str, str]:
            lines = "".join(f'printf("{name} %ld\\n", (long)({name}));' for name in names)
            (self.directory / "values.c").write_text(f"int main(void) {{ {lines} }}")
            files: list[Word] = ["-includestdio.h", "values.c", "-o", "values"]
            succeed("cc", *flags, *INCLUDES, *files, cwd=self.directory)
            return dict(map(str.split, succeed(self.directory / "values").stdout.splitlines()))

        text = succeed("cc", *INCLUDES, "-dM", "-E", "-xc", "/dev/null").stdout
        names = re.findall(r"(?m)^#define (GC_\w+) [(\d]", text)
        names = [name for name in names if "MICRO" not in name]
        self.assertGreater(len(names), 30)
        self.assertEqual(values(*OURS), values())

    def test_macros_compile_to_the_same_code(self) -> None:
        def code(*flags: str) -> list[str]:
            options = ["-O2", "-w", "-DGC_ATTR_NONNULL(n)=", "-S", "-o-"]
            text = succeed(require("clang"), *flags, *options, HERE / "programs/gc_macros.c").stdout
            return [line.split("#")[0].strip() for line in text.splitlines()]

        for flags in VARIANTS:
            with self.subTest(flags):
                self.assertEqual(code(*OURS, *flags), code(*flags))


class Alone(TestCase):
    def test_each_header_compiles_alone_in_strict_dialects(self) -> None:
        for dialect in ["c90", "c17", "c++98", "c++20"]:
            is_cxx = "++" in dialect
            for name in HEADERS if is_cxx else set(HEADERS) - set(NOT_SHARED[:2]):
                source = f"#include <gc/{name}>\nint unused;\n"
                (self.directory / f"{dialect}-{name}.{'cc' if is_cxx else 'c'}").write_text(source)
            options = [f"-std={dialect}", "-pedantic", "-DGC_THREADS", *WARNINGS, *OURS]
            succeed("cc", *options, "-fsyntax-only", *self.directory.glob(f"{dialect}-*"))

    def test_the_library_has_all_that_they_declare(self) -> None:
        declared = declarations(*OURS, "-DGC_THREADS")
        names = {key.split()[1] for key in declared if key.startswith(("Function", "Var"))}
        exported = succeed("nm", "-D", "--defined-only", BUILT / "libpinfold.so").stdout.split()
        self.assertGreater(len(names), 250)
        self.assertEqual(names - set(exported), set())

    def test_the_version_is_that_of_the_library(self) -> None:
        source = self.directory / "version.c"
        parts = "GC_VERSION_MAJOR << 16 | GC_VERSION_MINOR << 8 | GC_VERSION_MICRO"
        source.write_text(
            f"#include <gc.h>\nint main() {{ return GC_get_version() != ({parts}); }}"
        )
        succeed("cc", *OURS, source, f"-L{BUILT}", "-lpinfold", "-o", self.directory / "version")
        succeed(self.directory / "version", LD_LIBRARY_PATH=BUILT)
