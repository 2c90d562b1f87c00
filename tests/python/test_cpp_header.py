"""pinfold.hpp costs what pinfold.h costs, and refuses layouts that would corrupt the heap."""

from support import (
    DEBUGGABLE,
    HERE,
    LINKED,
    ROOT,
    TestCase,
    build,
    instructions_by_function,
    require,
    run,
)

INCLUDE = ROOT / "include"
SAME_COST = HERE / "programs/same_cost.cpp"
COMPILERS = ("g++", "clang++")
MISTAKES = {
    "a collected field is a member": """
        struct A { A *raw; using gc_members = pinfold::members<A, &A::raw>; };""",
    "inherits gc_members": """
        struct B { using gc_members = pinfold::members<B>; };
        struct A : B { pinfold::member<A> next; };""",
    "moves by memcpy": """
        struct A { std::string text; using gc_members = pinfold::members<A>; };""",
}


def check_syntax(compiler: str, declarations: str, *flags: str) -> str:
    source = f'#include "pinfold.hpp"\n{declarations}\nA *a = pinfold::make<A>();\n'
    command = [compiler, "-std=c++17", f"-I{INCLUDE}", *flags, "-fsyntax-only", "-xc++", "-"]
    return run(*command, stdin=source).stderr


class Header(TestCase):
    def test_as_few_instructions_as_c(self) -> None:
        for compiler in COMPILERS:
            with self.subTest(compiler):
                program = build(SAME_COST, DEBUGGABLE, *LINKED, compiler=compiler)
                counts = instructions_by_function(program)
                self.assertGreater(counts["work_in_c"], 20000 * 10)
                # The compiler's choice of registers may cost one move in a step of sixty.
                self.assertLessEqual(counts["work_in_cpp"], counts["work_in_c"] * 1.02)

    def test_mistakes_do_not_compile(self) -> None:
        for message, declarations in MISTAKES.items():
            with self.subTest(message):
                self.assertIn(message, check_syntax(require("g++"), declarations))

    def test_the_layout_macros_check_their_members(self) -> None:
        start = "#include <pinfold.h>\ntypedef struct { void *p, *two[2]; int n; } S;\n"
        layouts = {
            "PINFOLD_STRUCT(S, PINFOLD_POINTER(p), PINFOLD_EACH(two, PINFOLD_WEAK(two[0])))": True,
            "PINFOLD_STRUCT(S, PINFOLD_POINTER(p, missing))": False,
            "PINFOLD_STRUCT(S, PINFOLD_VALUE(n))": False,
            "PINFOLD_STRUCT(S, PINFOLD_INTERIOR(two))": False,
            "PINFOLD_ARRAY(S, PINFOLD_POINTER())": False,
        }
        for compiler, language in [("gcc", "-xc"), ("clang", "-xc"), ("g++", "-xc++")]:
            flags = ["-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{INCLUDE}", "-fsyntax-only"]
            for layout, is_right in layouts.items():
                source = f"{start}gc_type define(void) {{ return {layout}; }}\n"
                command = [require(compiler), *flags, language, "-"]
                done = run(*command, stdin=source)
                self.assertEqual(done.returncode == 0, is_right, (compiler, layout, done.stderr))

    def test_strict_builds(self) -> None:
        declarations = """
            struct A { pinfold::member<A> p; using gc_members = pinfold::members<A, &A::p>; };"""
        flags = ["-std=c++20", "-fno-exceptions", "-fno-rtti", "-Wall", "-Wextra", "-Wpedantic"]
        for compiler in COMPILERS:
            with self.subTest(compiler):
                self.assertEqual(check_syntax(require(compiler), declarations, *flags), "")
