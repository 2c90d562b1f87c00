"""Every way to install pinfold, each proved by building and running a program elsewhere."""

import functools
import os
import re
import shlex
import shutil
from pathlib import Path

from support import (
    HERE,
    PINFOLD,
    ROOT,
    WARNINGS,
    TestCase,
    Word,
    program,
    require,
    run,
    scratch,
    succeed,
)

VERSION = succeed(PINFOLD, "--version").stdout.split()[1]
SONAME = f"libpinfold.so.{VERSION.split('.')[0]}"


def make(*words: str) -> None:
    succeed("make", "-C", ROOT, *words)


def files_under(directory: Path) -> set[str]:
    found = (path for path in directory.rglob("*") if path.is_symlink() or path.is_file())
    return {str(path.relative_to(directory)) for path in found}


class Consumer(TestCase):
    def assert_collects(self, *command: Word, **variables: Word) -> None:
        result = run(*command, cwd=self.directory, stdin="", PINFOLD_LOG="1", **variables)
        self.assert_says(result, 0, "major")

    def check_command(self, pinfold: Path, libraries: Path, **variables: Word) -> None:
        """It runs programs that link Boehm, open it, and use malloc, on `libraries`."""
        variables["TMPDIR"] = self.directory
        self.assert_collects(pinfold, "run", program("boehm", "-lgc"), **variables)
        opens: list[Word] = ["env", "LD_LIBRARY_PATH=", program("opens_boehm"), "libgc.so.1"]
        loses: list[Word] = ["--malloc", program("leaks")]
        for command in [opens, loses]:
            result = succeed(pinfold, "run", *command, **variables)
            library = Path(result.stdout.strip()).resolve()
            self.assertTrue(library.is_relative_to(libraries), library)

    def check_pkg_config(self, libraries: Path, **variables: Word) -> None:
        def ask(*flags: str) -> list[str]:
            search = libraries / "pkgconfig"
            words = [require("pkg-config"), *flags, "pinfold"]
            return shlex.split(
                succeed(*words, PKG_CONFIG_LIBDIR=search, **variables).stdout
            )

        self.assertEqual(ask("--modversion"), [VERSION])
        binary = self.directory / "from-pkg-config"
        build: list[Word] = ["cc", *WARNINGS, HERE / "programs/collects.c", "-o", binary]
        succeed(*build, *ask("--cflags", "--libs"))
        self.assertIn(f"[{SONAME}]", succeed("readelf", "-d", binary).stdout)
        self.assert_collects(binary, LD_LIBRARY_PATH=libraries)
        flags = ask("--static", "--cflags", "--libs")
        succeed(*build, *(flag.replace("-lpinfold", "-l:libpinfold.a") for flag in flags))
        self.assert_collects(binary)
        succeed(*build, "-static", *flags)
        self.assertNotIn("NEEDED", succeed("readelf", "-d", binary).stdout)
        self.assert_collects(binary)

    def check_own_libgc(self, libraries: Path, **variables: Word) -> None:
        """Programs for Boehm's interface build and run with nothing of Boehm's."""
        search, binary = libraries / "pinfold/pkgconfig", self.directory / "for-boehm"

        def ask(*flags: str) -> list[str]:
            words = [require("pkg-config"), *flags, "--cflags", "--libs", "bdw-gc >= 8.2"]
            found = succeed(*words, PKG_CONFIG_LIBDIR=search, **variables)
            return shlex.split(found.stdout)

        def build(compiler: str, source: str, *flags: str) -> None:
            inputs: list[Word] = [HERE / "programs" / source, "-H", "-Wl,--trace"]
            used = succeed(compiler, *WARNINGS, *inputs, *flags, "-o", binary)
            files = re.findall(
                r".*/(?:gc(?:_\w+)?\.h|libgc(?:cpp)?\.\w+)", used.stdout + used.stderr
            )
            self.assertEqual({"/pinfold/" in file for file in files}, {True}, files)

        build("cc", "boehm.c", *ask())
        self.assert_collects(binary, LD_LIBRARY_PATH=libraries)
        archive = [flag.replace("-lgc", "-l:libgc.a") for flag in ask("--static")]
        build("c++", "gc_classes.cpp", "-lgccpp", *archive)
        self.assert_collects(binary)

    def cmake_project(self) -> list[Word]:
        """Gives the command that configures a copy of the sample project."""
        source = shutil.copytree(HERE / "consumers/cmake", self.directory / "project")
        shutil.copy(HERE / "programs/collects.c", source)
        return [require("cmake"), "-S", source, "-B", self.directory / "build"]

    def check_cmake(self, configure: list[Word], **variables: Word) -> None:
        succeed(*configure)
        succeed("cmake", "--build", self.directory / "build", **variables)
        for name in ["shared", "static", "alone", "cxx"]:
            self.assert_collects(self.directory / "build" / name)


class MakeInstall(Consumer):
    def test_a_prefix_with_a_space(self) -> None:
        prefix = self.directory / "my prefix"
        make("install", f"PREFIX={prefix}")
        self.check_command(prefix / "bin/pinfold", prefix / "lib")
        self.check_pkg_config(prefix / "lib")
        self.check_own_libgc(prefix / "lib")
        self.assert_collects(program("boehm", "-lgc"), LD_LIBRARY_PATH=prefix / "lib/pinfold")
        configure = [*self.cmake_project(), f"-DCMAKE_PREFIX_PATH={prefix}"]
        self.assertIn("not accepted", run(*configure, "-DWANTED=99").stderr)
        self.check_cmake([*configure, f"-DWANTED={VERSION}"])

    def test_a_library_directory_that_the_command_does_not_know(self) -> None:
        make("install", f"PREFIX={self.directory}", f"LIBDIR={self.directory}/odd/place")
        cache = self.directory / "cache"
        self.check_command(self.directory / "bin/pinfold", cache, XDG_CACHE_HOME=cache)

    def test_clang_links_the_static_library_with_link_time_optimisation(self) -> None:
        make("install", f"PREFIX={self.directory}")
        binary, archive = self.directory / "optimised", self.directory / "lib/libpinfold.a"
        inputs: list[Word] = [f"-I{self.directory}/include", HERE / "programs/collects.c", archive]
        for flag in ["-flto", "-flto=thin"]:
            succeed(require("clang"), "-O2", flag, *WARNINGS, *inputs, "-lm", "-o", binary)
            self.assert_collects(binary)

    def test_staging_and_uninstalling(self) -> None:
        stage = self.directory / "opt/p"
        (stage / "lib").mkdir(parents=True)
        (stage / "lib/libother.so").touch()
        variables = ["PREFIX=/opt/p", f"DESTDIR={self.directory}"]
        make("install", *variables)
        make("install", *variables)
        libraries = [SONAME, f"libpinfold.so.{VERSION}", "libpinfold.so", "libpinfold.a"]
        expected = {"bin/pinfold", "include/pinfold.h", *(f"lib/{name}" for name in libraries)}
        expected |= {"share/pinfold/pinfold.gdb", "share/doc/pinfold/LICENSE-MIT"}
        self.assertLessEqual(expected, files_under(stage))
        # Nothing takes the place of an installed Boehm.
        boehms = {name for name in files_under(stage) if re.search(r"(/|lib|bdw-)gc\b", name)}
        self.assertEqual({name.split("/")[1] for name in boehms}, {"pinfold"})
        self.assertIn("prefix=/opt/p\n", (stage / "lib/pkgconfig/pinfold.pc").read_text())
        manual = succeed(
            require("groff"), "-man", "-ww", "-Tutf8", stage / "share/man/man1/pinfold.1"
        )
        self.assertEqual(manual.stderr, "")
        self.assertIn(f"pinfold {VERSION}", manual.stdout)
        make("uninstall", *variables)
        self.assertEqual(files_under(stage), {"lib/libother.so"})
        self.assertEqual(list(stage.rglob("*pinfold*")), [])

    def test_a_relative_prefix_is_refused(self) -> None:
        result = run("make", "-C", ROOT, "install", "PREFIX=here", f"DESTDIR={self.directory}/")
        self.assertIn("must be absolute", result.stderr)
        self.assertEqual(files_under(self.directory), set())


@functools.cache
def dist() -> Path:
    require("dpkg-deb")
    directory = scratch()
    make("dist", f"DISTDIR={directory}")
    return directory


class MakeDist(Consumer):
    def check_credits(self, file: Path) -> None:
        """It names each crate that Cargo links, with its version, and none that only tests."""
        tree = ["cargo", "tree", "--edges", "normal,no-proc-macro", "--prefix", "none"]
        crates = re.findall(r"^(\S+) v(\S+)", succeed(*tree, cwd=ROOT).stdout, re.MULTILINE)[1:]
        named = re.findall(r"(?m)^(?:==== |Files: crates/)(\S+?)[ -](\d[^/:]*)", file.read_text())
        self.assertGreater(len(crates), 5)
        self.assertEqual(set(named), set(crates))
        self.assertIn("Permission is hereby granted", file.read_text())

    def test_an_unknown_target_is_refused(self) -> None:
        result = run("make", "-C", ROOT, "dist", "TARGET=riscv", f"DISTDIR={self.directory}")
        self.assertIn("not 'riscv'", result.stderr)
        self.assertEqual(files_under(self.directory), set())

    def test_the_tarball_works_where_it_is_unpacked(self) -> None:
        name = f"pinfold-{VERSION}-x86_64-linux"
        succeed("tar", "-xf", dist() / f"{name}.tar.gz", "-C", self.directory)
        prefix = self.directory / name
        self.check_command(prefix / "bin/pinfold", prefix / "lib")
        self.check_pkg_config(prefix / "lib")
        self.check_own_libgc(prefix / "lib")
        self.check_credits(prefix / "share/doc/pinfold/CREDITS")

    def test_the_deb(self) -> None:
        deb, root = dist() / f"pinfold_{VERSION}_amd64.deb", self.directory / "root"
        self.assertRegex(succeed("dpkg-deb", "--field", deb, "Depends").stdout, r"libc6 \(>= 2")
        succeed("dpkg-deb", "--raw-extract", deb, root)
        succeed("md5sum", "--check", "DEBIAN/md5sums", cwd=root)
        self.check_credits(root / "usr/share/doc/pinfold/copyright")
        libraries = root / "usr/lib/x86_64-linux-gnu"
        self.check_command(root / "usr/bin/pinfold", libraries)
        self.check_pkg_config(libraries, PKG_CONFIG_SYSROOT_DIR=root)
        self.check_cmake([*self.cmake_project(), f"-DCMAKE_PREFIX_PATH={root}/usr"])


@functools.cache
def repository() -> str:
    """The URL of a repository that holds the working tree as it is now."""
    copy = scratch()
    listing = succeed("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).stdout
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in ["init -b main", "add .", "commit --no-gpg-sign --no-verify -m snapshot"]:
        succeed(*git, *step.split(), cwd=copy)
    return copy.as_uri()


@functools.cache
def cargo_variables() -> dict[str, Word]:
    """Builds from git share their dependencies and skip the optimiser, to be quick; each still
    compiles pinfold from a clone of its own. The clones stay out of the user's Cargo home."""
    real, home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")), scratch()
    for name in ["registry", "config.toml", "config"]:
        if (real / name).exists():
            (home / name).symlink_to(real / name)
    quick: dict[str, Word] = {"CARGO_PROFILE_DEV_DEBUG": "0", "CARGO_PROFILE_DEV_OPT_LEVEL": "0"}
    return {"CARGO_HOME": home, "CARGO_TARGET_DIR": scratch(), "CARGO_INCREMENTAL": "0", **quick}


class FromGit(Consumer):
    def test_fetch_content(self) -> None:
        options = [
            f"-DREPOSITORY={repository()}",
            "-DPINFOLD_CARGO_PROFILE=dev",
            f"-DPINFOLD_CARGO_TARGET_DIR={cargo_variables()['CARGO_TARGET_DIR']}",
        ]
        self.check_cmake([*self.cmake_project(), *options], **cargo_variables())

    def test_cargo_dependency(self) -> None:
        project = self.directory / "consumer"
        succeed("cargo", "new", "--vcs", "none", project)
        shutil.copy(HERE / "consumers/main.rs", project / "src")
        shutil.copy(ROOT / "Cargo.lock", project)
        with (project / "Cargo.toml").open("a") as manifest:
            manifest.write(f'pinfold = {{ git = "{repository()}" }}\n')
        succeed("cargo", "build", cwd=project, **cargo_variables())
        self.assert_collects(Path(cargo_variables()["CARGO_TARGET_DIR"], "debug/consumer"))

    def test_cargo_install(self) -> None:
        root, cache = self.directory / "root", self.directory / "cache"
        options: list[Word] = ["--git", repository(), "--locked", "--debug", "--root", root]
        succeed("cargo", "install", *options, cwd=self.directory, **cargo_variables())
        self.check_command(root / "bin/pinfold", cache, XDG_CACHE_HOME=cache)
