"""Programs in other languages print under `pinfold run` what they print without it."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence

from support import HERE, PINFOLD, ROOT, TestCase, require, run, succeed

SOURCES = HERE / "languages"
OUTPUT = ROOT / "target/programs"

# The flags of `pinfold run`, and what it must say as evidence of what the collector did.
COLLECTED = r"^pinfold: collections +[1-9]"
SERVED = r"^pinfold: allocated +[1-9]"
ON_BOEHM = {
    "": SERVED,
    "--check": SERVED,
    "--stress": COLLECTED,
    "--stress --pause-ms 2": COLLECTED,
}
UNUSED = {"": "never used the collector", "--stress": "never used the collector"}
ON_MALLOC = {
    "--malloc": SERVED,
    "--malloc --stress": COLLECTED,
    "--leaks": r"^pinfold: .*(no leaks|lost \d+ bytes)",
    "--leaks --stress": r"^pinfold: .*(no leaks|lost \d+ bytes)",
}


class Programs(TestCase):
    def setUp(self) -> None:
        super().setUp()
        OUTPUT.mkdir(parents=True, exist_ok=True)

    def compare(
        self,
        command: Sequence[str],
        modes: Mapping[str, str],
        settings: Mapping[str, str] | None = None,
        without_pinfold: Sequence[str] = (),
    ) -> str:
        expected = succeed("env", *without_pinfold, *command, **settings or {}).stdout
        self.assertTrue(expected)
        for flags, evidence in modes.items():
            with self.subTest(flags, command=command[0]):
                options = ["run", "--stats", *flags.split(), "--"]
                done = run(PINFOLD, *options, *command, **settings or {})
                self.assertEqual((done.returncode, done.stdout), (0, expected), done.stderr[-3000:])
                self.assertRegex(done.stderr, re.compile(evidence, re.MULTILINE))
        return expected

    def test_nim(self) -> None:
        for name, kind in [("nim-debug", "-d:debug"), ("nim-release", "-d:release")]:
            options = ["--mm:boehm", "--threads:on", kind, f"--nimcache:{OUTPUT}/{name}-cache"]
            succeed(require("nim"), "c", *options, f"-o:{OUTPUT}/{name}", f"{SOURCES}/ledger.nim")
            # Boehm can crash if it collects while a thread ends. With this heap it never needs to.
            roomy = ["GC_INITIAL_HEAP_SIZE=512M"]
            self.compare([f"{OUTPUT}/{name}"], ON_BOEHM | {"": COLLECTED}, without_pinfold=roomy)

    def test_php(self) -> None:
        command = [require("php"), f"{SOURCES}/orders.php"]
        self.compare(command, UNUSED | ON_MALLOC)
        # Every object of the script then comes from malloc.
        self.compare(command, {"--malloc --stress": COLLECTED}, {"USE_ZEND_ALLOC": "0"})

    def test_ruby(self) -> None:
        self.compare([require("ruby"), f"{SOURCES}/catalogue.rb"], UNUSED | ON_MALLOC)

    def test_go(self) -> None:
        settings = {"GOCACHE": f"{OUTPUT}/go-cache", "GOPATH": f"{OUTPUT}/go", "CGO_ENABLED": "1"}
        # Go ends by a system call of its own, so no report of leaks is made.
        on_malloc = ON_MALLOC | {"--leaks": SERVED, "--leaks --stress": SERVED}
        for tag, modes in [("boehm", ON_BOEHM | {"": COLLECTED}), ("malloc", UNUSED | on_malloc)]:
            options = ["-tags", tag, "-o", f"{OUTPUT}/go-{tag}"]
            succeed(require("go"), "build", *options, f"{SOURCES}/goroutines.go", **settings)
            self.compare([f"{OUTPUT}/go-{tag}"], modes, {"GOMAXPROCS": "4"})

    def test_java(self) -> None:
        succeed(require("javac"), "-d", str(OUTPUT), f"{SOURCES}/Archive.java")
        library = f"{OUTPUT}/libarchive.so"
        flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
        succeed("cc", *flags, f"{SOURCES}/archive_native.c", "-lgc", "-o", library)
        options = ["-Xmx64m", f"-XX:ErrorFile={OUTPUT}/java.log", "-cp", str(OUTPUT)]
        command = [require("java"), *options]
        self.compare([*command, "Archive"], UNUSED | ON_MALLOC)
        self.compare([*command, "Archive", library], ON_BOEHM | {"": COLLECTED})

    def test_nix_shell(self) -> None:
        """For root, Nix enters a mount namespace if the store is read-only, and returns to the
        first one for the shell. A process with a second thread cannot."""
        with tempfile.TemporaryDirectory() as home:
            places = {f"NIX_{name}_DIR": name.lower() for name in ["STORE", "STATE", "LOG", "CONF"]}
            settings = {name: f"{home}/{place}" for name, place in places.items()} | {
                "HOME": home,
                "XDG_CACHE_HOME": home,
                "NIX_REMOTE": "local",
                "NIX_BUILD_SHELL": require("bash"),
                "NIX_CONFIG": "substituters =\nbuild-users-group =\nsandbox = false",
                "GC_INITIAL_HEAP_SIZE": "1M",
            }
            os.mkdir(f"{home}/store")
            look = 'echo $total; cat $note; [ "$(readlink /proc/self/ns/mnt)" = $FIRST ] && echo ok'
            shell = [require("nix-shell"), f"{SOURCES}/shell.nix", "--run", look]
            script = """mount --bind -o ro $NIX_STORE_DIR $NIX_STORE_DIR &&
                FIRST=$(readlink /proc/self/ns/mnt) exec "$@" """
            as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
            command = [require("unshare"), "--mount", *as_root, "sh", "-c", script, "sh", *shell]
            helpers = {"--threads 4 --stress": COLLECTED}
            modes = ON_BOEHM | helpers | {"--malloc": SERVED, "--malloc --stress": COLLECTED}
            self.assertIn("from the store ok", self.compare(command, modes, settings))
