"""Under `pinfold run`, whoever asks for Boehm's library gets pinfold, and Boehm is never loaded."""

import os
import shutil
from pathlib import Path

from support import (
    BUILT,
    HERE,
    PINFOLD,
    WARNINGS,
    TestCase,
    Word,
    program,
    run,
    succeed,
)

BOEHM = Path(succeed("cc", "-print-file-name=libgc.so").stdout.strip()).resolve()


class OneCollector(TestCase):
    def assert_served(self, *command: Word, home: Path = BUILT, **variables: Word) -> None:
        result = run(home / "pinfold", "run", *command, stdin="", **variables)
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertEqual(Path(result.stdout.strip()).resolve(), home.resolve() / "libpinfold.so")

    def compile(self, source: str, output: Path, *flags: Word) -> Path:
        output.parent.mkdir(exist_ok=True)
        self.assertEqual(run("cc", "-xc", "-", "-o", output, *flags, stdin=source).stderr, "")
        return output

    def test_without_the_command_the_program_finds_boehm(self) -> None:
        self.assertEqual(run(program("opens_boehm"), "libgc.so.1").returncode, 4)

    def test_by_any_name_or_path(self) -> None:
        names: list[Word] = ["libgc.so.1", "libgc.so", BOEHM.name, BOEHM, "/no/such/libgc.so.1"]
        for name in names:
            with self.subTest(name):
                self.assert_served(program("opens_boehm"), name)
                self.assert_served(program("opens_boehm"), name, "deeply")
                self.assert_served("--malloc", program("opens_boehm"), name)

    def test_no_search_path_is_consulted(self) -> None:
        """The first libgc.so.1 that a search would find cannot be loaded."""
        (self.directory / "libgc.so.1").write_text("not a library")
        for tags in ["--enable-new-dtags", "--disable-new-dtags"]:
            path = f"-Wl,{tags},-rpath,{self.directory}"
            opens, links = program("opens_boehm", path), program("boehm", BOEHM, path)
            self.assertEqual((run(opens, "libgc.so.1").returncode, run(links).returncode), (1, 127))
            self.assert_served("env", f"LD_LIBRARY_PATH={self.directory}", opens, "libgc.so.1")
            self.assertEqual(succeed(PINFOLD, "run", links).stdout, "kept\n")

    def test_through_a_plug_in_that_depends_on_boehm(self) -> None:
        plugin = self.compile("", self.directory / "in.so", "-shared", "-Wl,--no-as-needed", "-lgc")
        self.assert_served(program("opens_boehm"), plugin, "deeply")

    def test_other_libraries_are_still_sought_where_their_caller_says(self) -> None:
        source = "#include <dlfcn.h>\nint main(int n, char **a) { return !dlopen(a[n - 1], 2); }"
        opener = self.compile(source, self.directory / "opener", "-Wl,-rpath,$ORIGIN/own")
        for name in ["libgc.so.10", "mylibgc.so"]:
            self.compile("", self.directory / "own" / name, "-shared")
            for asked, status in [(name, 0), (f"$ORIGIN/own/{name}", 0), (f"/no/{name}", 1)]:
                self.assertEqual(run(PINFOLD, "run", opener, asked).returncode, status, asked)

    def copy_of_the_build(self, name: str) -> Path:
        home = self.directory / name
        home.mkdir()
        for file in ["pinfold", "libpinfold.so", "as-libgc.so"]:
            shutil.copy(BUILT / file, home)
        return home

    def test_from_a_directory_whose_name_the_loader_would_misread(self) -> None:
        command: list[Word] = ["env", "LD_LIBRARY_PATH=", program("opens_boehm"), "libgc.so.1"]
        for name in ["a space", "a:colon", "$LIB"]:
            home = self.copy_of_the_build(name)
            for _ in range(2):
                self.assert_served(*command, home=home, TMPDIR=self.directory)

    def test_no_link_is_made_where_others_can_write(self) -> None:
        links = self.directory / f"pinfold-links-{os.geteuid()}"
        links.mkdir()
        links.chmod(0o777)
        pinfold = self.copy_of_the_build("a space") / "pinfold"
        result = succeed(pinfold, "run", "printenv", "LD_PRELOAD", TMPDIR=self.directory)
        Path(result.stdout.split(":")[0]).parent.unlink()
        self.assertEqual(list(links.iterdir()), [])

    def test_boehms_library_for_cpp_works(self) -> None:
        binary, source = self.directory / "companions", HERE / "programs/companions.cpp"
        succeed("c++", "-O2", *WARNINGS, source, "-lgccpp", "-lgc", "-o", binary)
        result = run(PINFOLD, "run", "--log", binary)
        self.assert_says(result, 0, "major")
        self.assertEqual(result.stdout, "sound\n")
