"""`pinfold run`: the command must not be able to tell that it is there."""

import os
import pty
import re
import shutil
import signal
import subprocess
import termios
from collections.abc import Callable
from pathlib import Path

from support import (
    BUILT,
    PINFOLD,
    ROOT,
    TIMEOUT,
    Result,
    TestCase,
    Word,
    environment,
    linked_program,
    program,
    require,
    run,
    scratch,
    succeed,
)


def pinfold_run(*words: Word) -> Result:
    return run(PINFOLD, "run", *words)


class Arguments(TestCase):
    def test_version_is_the_package_version(self) -> None:
        version = succeed(PINFOLD, "--version").stdout.split()[1]
        self.assertIn(f'\nversion = "{version}"\n', (ROOT / "Cargo.toml").read_text())

    def test_help_manual_and_docs_name_the_same_flags(self) -> None:
        def flags(text: str) -> set[str]:
            return set(re.findall(r"--[a-z][-a-z]+", text.replace("\\-", "-")))

        in_help = flags(succeed(PINFOLD, "run", "--help").stdout)
        self.assertIn("--max-heap", in_help)
        self.assertEqual(flags((ROOT / "packaging/pinfold.1.in").read_text()), in_help)
        self.assertEqual(flags((ROOT / "docs/command.md").read_text()), in_help)

    def test_flags_become_settings_and_override_the_environment(self) -> None:
        words = "run --threads 3 --max-heap=0.5G --pause-ms 5 --check --stress --log=off env"
        printed = succeed(PINFOLD, *words.split(), PINFOLD_THREADS="7").stdout.splitlines()
        valued = ["THREADS=3", "MAX_HEAP=0.5G", "PAUSE_MS=5"]
        for setting in [*valued, "CHECK=1", "STRESS=1", "LOG=off"]:
            self.assertIn(f"PINFOLD_{setting}", printed)

    def test_what_follows_the_command_is_its_own(self) -> None:
        result = pinfold_run("printf", "[%s]", "--help", "", "a b", "--")
        self.assertEqual(result.stdout, "[--help][][a b][--]")

    def test_mistakes_are_named(self) -> None:
        for words, phrase in [
            ("", "expected `run`, `report`, `snapshot` or `heap`"),
            ("walk", '"walk"'),
            ("run --stats", "needs a command"),
            ("run --fast echo", 'unknown option "--fast"'),
            ("run --trace -- echo", "--trace needs a value"),
            ("run --malloc=no echo", "--malloc takes no value"),
            ("run --max-heap lots echo", '--max-heap cannot be "lots"'),
            ("run --threads=0 echo", '--threads cannot be "0"'),
            ("run --log=maybe echo", '--log cannot be "maybe"'),
            ("report", "one trace file"),
        ]:
            with self.subTest(words):
                result = run(PINFOLD, *words.split())
                self.assert_says(result, 2, phrase)
                self.assertEqual(result.stdout, "")


class Messages(TestCase):
    def script(self, text: str, mode: int = 0o755) -> Path:
        path = self.directory / "script"
        path.write_text(text)
        path.chmod(mode)
        return path

    def test_missing_command(self) -> None:
        for name in ["no-such-command", "./no/such/command", ""]:
            self.assert_says(pinfold_run("--", name), 127, f'"{name}": command not found')

    def test_command_that_cannot_run(self) -> None:
        self.assert_says(pinfold_run(self.script("true", 0o644)), 126, "Permission denied")
        self.assert_says(pinfold_run(self.script("#!/no/such\n")), 127, "interpreter is missing")

    def test_static_command_is_named_and_still_runs(self) -> None:
        static = self.directory / "static"
        source = "int main(void) { return 3; }"
        self.assertEqual(run("cc", "-static", "-xc", "-", "-o", static, stdin=source).stderr, "")
        for command in [static, self.script(f"#! {static} -x\n")]:
            self.assert_says(pinfold_run(command), 3, f'"{static}" is statically linked')

    def test_setuid_command(self) -> None:
        copy = self.directory / "true"
        shutil.copy(require("true"), copy)
        copy.chmod(0o4755)
        self.assert_says(pinfold_run(copy), 0, "is setuid")
        if os.geteuid() == 0:
            os.chown(copy, 65534, -1)
            copy.chmod(0o4755)
            self.assert_says(pinfold_run(copy), 0, "is setuid, so the loader will not preload")

    def test_never_used(self) -> None:
        self.assert_says(pinfold_run("true"), 0, '"true" never used the collector')
        threads = "import threading; threading.Thread(target=print).start()"
        self.assert_says(pinfold_run("python3", "-c", threads), 0, "never used the collector")

    def test_use_by_a_child_counts(self) -> None:
        result = pinfold_run("sh", "-c", '"$0"; true', linked_program("collects"))
        self.assertEqual((result.returncode, result.stderr), (0, ""))


class Preloading(TestCase):
    def test_a_program_built_for_boehm_runs_on_pinfold(self) -> None:
        result = pinfold_run("--stats", program("boehm", "-lgc"))
        self.assert_says(result, 0, "collections  1 (0 minor, 1 major)")
        self.assertEqual(result.stdout, "kept\n")

    def test_malloc_is_replaced_only_on_request(self) -> None:
        leaks = program("leaks")
        self.assertIn("libc.so", pinfold_run(leaks).stdout)
        replaced = pinfold_run("--malloc", leaks)
        self.assertEqual(
            (replaced.stdout, replaced.stderr), (f"{BUILT}/libpinfold_malloc.so\n", "")
        )
        self.assert_says(pinfold_run("--leaks", "--malloc", leaks), 0, "lost")
        self.assert_says(pinfold_run("--malloc", "--audit", leaks), 0, "no hidden pointer")

    def test_other_preloads_stay(self) -> None:
        result = succeed(PINFOLD, "run", "printenv", "LD_PRELOAD", LD_PRELOAD="libm.so.6")
        self.assertEqual(result.stdout, f"{BUILT}/libpinfold.so:{BUILT}/as-libgc.so:libm.so.6\n")

    def test_a_lone_command_unpacks_its_libraries_and_repairs_them(self) -> None:
        lone = shutil.copy(PINFOLD, scratch())
        cache = self.directory / "a cache"
        for _ in range(2):
            result = succeed(
                lone,
                "run",
                "--malloc",
                program("leaks"),
                XDG_CACHE_HOME=cache,
                TMPDIR=self.directory,
            )
            library = Path(result.stdout.strip()).resolve()
            self.assertTrue(library.is_relative_to(cache / "pinfold"), library)
            library.write_text("damaged")

    def test_libraries_are_not_loaded_from_where_others_can_write(self) -> None:
        lone = shutil.copy(PINFOLD, scratch())
        for name in ["pinfold", f"pinfold-{os.geteuid()}"]:
            (self.directory / name).mkdir()
            (self.directory / name).chmod(0o777)
        result = run(lone, "run", "true", XDG_CACHE_HOME=self.directory, TMPDIR=self.directory)
        self.assert_says(result, 125, "another user can write there")


class Summary(TestCase):
    def test_it_agrees_with_the_library(self) -> None:
        collects = linked_program("collects")
        for result in [
            pinfold_run("--stats", collects, "close"),
            pinfold_run("--stats", "--exec", collects),
            run(collects, PINFOLD_STATS="yes"),
        ]:
            self.assert_says(result, 0, f"collections  {result.stdout.split()[0]} (")
            self.assertEqual(result.stderr.count("collections"), 1)

    def test_a_forked_child_adds_only_its_own(self) -> None:
        result = pinfold_run("--stats", linked_program("collects"), "fork")
        total = int(result.stdout.split()[0]) + 1
        self.assert_says(result, 0, "processes    2", f"collections  {total} (")

    def test_it_survives_a_crash(self) -> None:
        result = pinfold_run("--stats", linked_program("collects"), "die")
        self.assert_says(result, -signal.SIGKILL, " 1 major")

    def test_it_can_be_turned_off(self) -> None:
        result = run(PINFOLD, "run", "--stats=no", linked_program("collects"), PINFOLD_STATS="1")
        self.assertEqual((result.returncode, result.stderr), (0, ""))

    def test_no_file_is_left(self) -> None:
        result = run(PINFOLD, "run", "sh", "-c", 'ls "$TMPDIR"; kill $$', TMPDIR=self.directory)
        self.assertIn("pinfold-run-", result.stdout)
        self.assertEqual(list(self.directory.iterdir()), [])


class Transparency(TestCase):
    def setUp(self) -> None:
        super().setUp()
        signal.alarm(TIMEOUT)
        self.addCleanup(signal.alarm, 0)

    def start(self, *words: Word, terminal: int | None = None) -> Callable[[], str]:
        """Starts `pinfold run` as a job, self.process, and gives a reader of its lines."""
        session = [] if terminal is None else ["setsid", "--ctty"]
        self.process = self.enterContext(
            subprocess.Popen(
                [*session, PINFOLD, "run", *words],
                stdin=subprocess.PIPE if terminal is None else terminal,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment(),
                text=True,
                process_group=0 if terminal is None else None,
            )
        )
        self.addCleanup(self.process.kill)
        output = self.process.stdout
        assert output is not None
        return lambda: output.readline().strip()

    def test_exit_status_and_fatal_signal(self) -> None:
        for status in [0, 1, 77, 255]:
            self.assertEqual(pinfold_run("sh", "-c", f"exit {status}").returncode, status)
        for fatal in [signal.SIGSEGV, signal.SIGTERM, signal.SIGKILL, signal.SIGPIPE]:
            script = f"ulimit -c 0; kill -{fatal.value} $$"
            self.assertEqual(pinfold_run("sh", "-c", script).returncode, -fatal)

    def test_streams(self) -> None:
        result = run(PINFOLD, "run", "--exec", "sh", "-c", "cat; echo e >&2", stdin="in")
        self.assertEqual((result.stdout, result.stderr), ("in", "e\n"))
        result = run(PINFOLD, "run", "sh", "-c", "cat; echo e >&2", stdin="in")
        self.assertEqual((result.stdout, result.stderr[:2]), ("in", "e\n"))

    def test_output_ends_when_the_command_closes_it(self) -> None:
        line = self.start("sh", "-c", "exec >&-; read wait")
        self.assertEqual(line(), "")
        self.assertIsNone(self.process.poll())

    def test_descriptors_masks_and_ignored_signals_are_inherited_exactly(self) -> None:
        for setup in ["", "--ignore-signal=PIPE,CHLD,HUP --block-signal=USR1"]:
            for probe in ["grep ^Sig[BI] /proc/self/status", "ls /proc/self/fd"]:
                script = f'exec env {setup} "$@" {probe} <&- 7>&1'
                direct = succeed("sh", "-c", script, "sh").stdout
                self.assertEqual(succeed("sh", "-c", script, "sh", PINFOLD, "run").stdout, direct)

    def test_exec_keeps_the_process_id(self) -> None:
        line = self.start("--exec", program("signals"))
        self.assertEqual(int(line()), self.process.pid)

    def test_signals_are_passed_on(self) -> None:
        line = self.start(program("signals"))
        line()
        for sent in [signal.SIGINT, signal.SIGHUP, signal.SIGRTMIN + 3, signal.SIGTERM]:
            self.process.send_signal(sent)
            self.assertEqual(int(line()), sent)
        self.assertEqual(self.process.wait(), 42)

    def test_sigkill_takes_the_command_too(self) -> None:
        line = self.start(program("signals"))
        line()
        self.process.kill()
        self.assertEqual(line(), "")

    def test_the_job_stops_and_continues(self) -> None:
        line = self.start(program("signals"))
        line()
        self.process.send_signal(signal.SIGTSTP)
        _, status = os.waitpid(self.process.pid, os.WUNTRACED)
        self.assertEqual(os.WSTOPSIG(status), signal.SIGTSTP)
        self.process.send_signal(signal.SIGCONT)
        self.assertEqual(int(line()), signal.SIGCONT)

    def test_an_interrupt_from_the_terminal_arrives_once(self) -> None:
        keyboard, terminal = pty.openpty()
        self.addCleanup(os.close, keyboard)
        self.addCleanup(os.close, terminal)
        line = self.start(program("signals"), terminal=terminal)
        line()
        # With the supervisor held back, a second interrupt could not merge with the first.
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        os.write(keyboard, termios.tcgetattr(terminal)[6][termios.VINTR])
        self.assertEqual(int(line()), signal.SIGINT)
        self.process.send_signal(signal.SIGCONT)
        self.assertEqual(int(line()), signal.SIGCONT)
