"""A program keeps its own functions whose names are also the library's, however that is loaded."""

import re
import sys
from pathlib import Path

import abi
from support import BUILT, LINKED, PINFOLD, TestCase, Word, run, succeed

LIBRARY = BUILT / "libpinfold.so"
BINDINGS = [["-Wl,-z,lazy"], ["-Wl,-z,now,-z,relro", "-fno-plt"], ["-Wl,--hash-style=sysv"]]
# Reaches its function from a constructor, by a call, by a jump, and through a pointer in its data.
OWNER = """
    int gc_free(void) { return OWN; }
    static int early;
    int (*const volatile table[])(void) = {gc_free};
    __attribute__((constructor)) static void begin(void) { early = gc_free(); }
    int ask(void) { return early == OWN && gc_free() == OWN && table[0]() == OWN ? gc_free() : -1; }
"""
OPENER = """
    #include <dlfcn.h>
    #include <stdio.h>
    int main(int count, char **words) {
        for (int i = 1; i + 1 < count; i += 2) {
            int flags = *words[i] == 'n' ? RTLD_NOW : RTLD_LAZY;
            void *plugin = dlopen(words[i + 1], flags | (*words[i] == 'g' ? RTLD_GLOBAL : 0));
            int (*ask)(void) = plugin ? dlsym(plugin, "ask") : 0;
            printf("%d ", ask ? ask() : -2);
        }
        return dlerror() != 0;
    }
"""
# Gives 9 if the function is pinfold's.
USER = """
    void gc_free(void *);
    const char *gc_last_error(void);
    int ask(void) { return gc_free((void *)8), *gc_last_error() == 'g' ? 9 : 0; }
"""


class Names(TestCase):
    def compile(self, name: str, source: str, *flags: Word) -> Path:
        output = self.directory / name
        sort = ["-shared", "-fPIC"] if name.endswith(".so") else []
        command: list[Word] = ["cc", "-O2", *sort, "-xc", "-", "-xnone", "-o", output]
        result = run(*command, "-Wl,--no-as-needed", *flags, stdin=source)
        self.assertEqual(result.stderr, "")
        return output

    def assert_prints(self, wanted: str, *command: Word) -> None:
        ways: list[list[Word]] = [
            [],
            [PINFOLD, "run"],
            [PINFOLD, "run", "--malloc"],
            ["env", f"LD_PRELOAD={LIBRARY}"],
            ["env", f"LD_PRELOAD={BUILT}/as-libgc.so", "LD_BIND_NOW=1"],
        ]
        for way in ways:
            with self.subTest(way=way, command=command):
                self.assertEqual(succeed(*way, *command).stdout.strip(), wanted)

    def test_every_name_of_the_header(self) -> None:
        names = re.findall(r"^gc_\w+", abi.symbols(), re.MULTILINE)
        self.assertIn("gc_free", names)
        # The library knows another copy of itself by this one.
        names.remove("gc_get_fast_paths")
        owner = self.compile("own.so", "".join(f"int {it}(void) {{ return 1; }}" for it in names))
        calls = " + ".join(f"{name}()" for name in names)
        declared = "".join(f"int {name}(void);" for name in names)
        source = f'#include <stdio.h>\n{declared} int main(void) {{ printf("%d", {calls}); }}'
        self.assert_prints(str(len(names)), self.compile("main", source, owner))

    def test_a_library_that_the_program_is_linked_with(self) -> None:
        source = """
            #define _GNU_SOURCE
            #include <dlfcn.h>
            #include <stdio.h>
            int gc_free(void), ask(void);
            int main(void) {
                int (*volatile taken)(void) = gc_free, (*found)(void) = dlsym(RTLD_DEFAULT, "gc_free");
                printf("%d %d %d %d", gc_free(), ask(), taken(), found());
            }"""
        for flags in BINDINGS:
            owner = self.compile("own.so", OWNER, "-DOWN=5", *flags)
            self.assert_prints("5 5 5 5", self.compile("main", source, owner, *flags))
        self.assert_prints("5 5 5 5", self.compile("main", source, owner, "-no-pie", "-fno-pie"))

    def test_plug_ins_each_keep_their_own(self) -> None:
        opener = self.compile("opener", OPENER)
        for flags in BINDINGS:
            one, two = (self.compile(f"{n}.so", OWNER, f"-DOWN={n}", *flags) for n in (1, 2))
            caller = "int gc_free(void); int ask(void) { return gc_free(); }"
            below = self.compile("3.so", "int gc_free(void) { return 3; }")
            above = self.compile("above.so", caller, below, *flags)
            unlinked = self.compile("unlinked.so", caller, *flags)
            user = self.compile("user.so", USER, *LINKED, *flags)
            self.assert_prints("1 2 3 9", opener, "now", one, "lazy", two, "lazy", above, "n", user)
            self.assert_prints("2 2", opener, "global", two, "lazy", unlinked)

    def test_with_the_alias_in_place_of_boehm(self) -> None:
        (self.directory / "libgc.so.1").symlink_to(BUILT / "as-libgc.so")
        owner = self.compile("own.so", OWNER, "-DOWN=5")
        middle = self.compile("middle.so", "", self.compile("lower.so", "", owner))
        source = """
            #include <stdio.h>
            int ask(void), GC_get_version(void);
            int main(void) { return !GC_get_version() || !printf("%d", ask()); }"""
        main = self.compile("main", source, "-lgc", "-Wl,--copy-dt-needed-entries", middle)
        search = f"LD_LIBRARY_PATH={self.directory}:{BUILT}"
        self.assertIn("libpinfold", succeed("env", search, "ldd", main).stdout)
        self.assertEqual(succeed("env", search, main).stdout, "5")

    def test_a_program_that_links_the_library_has_its_functions(self) -> None:
        source = f'#include <stdio.h>\n{USER} int main(void) {{ printf("%d", ask()); }}'
        self.assert_prints("9", self.compile("shared", source, *LINKED))
        profiled = self.compile("static", source, "-pg", BUILT / "libpinfold.a", "-lm")
        self.assertEqual(run(profiled, cwd=self.directory).stdout, "9")
        self.assertTrue((self.directory / "gmon.out").exists())

    def test_a_foreign_interface_finds_either_by_its_plain_name(self) -> None:
        owner = self.compile("own.so", OWNER, "-DOWN=5")
        script = f"""if True:
            from ctypes import CDLL, c_char_p
            theirs, ours = CDLL("{owner}"), CDLL("{LIBRARY}")
            ours.gc_last_error.restype = c_char_p
            ours.gc_free(8)
            print(theirs.gc_free(), theirs.ask(), ours.gc_last_error()[:7].decode())"""
        self.assert_prints("5 5 gc_free", sys.executable, "-c", script)
