"""Debian's interpreters print under `pinfold run --malloc` what they print on glibc."""

from support import (
    BUILT,
    PINFOLD,
    ROOT,
    TestCase,
    instructions_by_function,
    missing,
    program,
    require,
    run,
    succeed,
)

RUN = (PINFOLD, "run")
PRELOAD = {"LD_PRELOAD": f"{BUILT}/libpinfold_malloc.so:{BUILT}/libpinfold.so.1"}
STRESS = {"PINFOLD_STRESS": "1", "PINFOLD_LOG": "1"}

# Each uses what it has of threads, fork and dlopen.
SCRIPTS = {
    "/usr/bin/python3": [
        "-c",
        """
import os, sqlite3, decimal, threading
def work(n): sums[n] = sum(len(str(list(range(i)))) for i in range(600))
sums = [0] * 4
threads = [threading.Thread(target=work, args=(n,)) for n in range(4)]
for thread in threads: thread.start()
if os.fork() == 0:
    work(0)
    print(sums[0], decimal.Decimal(2).sqrt(), flush=True)
    os._exit(0)
print(os.wait()[1], [thread.join() for thread in threads], sums)
print(sqlite3.connect(":memory:").execute("select 6 * 7").fetchall())""",
    ],
    "perl": [
        "-e",
        r"""
use threads; use List::Util "sum"; use POSIX; $| = 1;
sub work { my %h = map { $_ => "x" x ($_ % 300) } 1 .. 20000; sum(map length, values %h) }
print join(" ", map $_->join, map threads->create(\&work), 1 .. 3), "\n";
fork or do { print work(), "\n"; POSIX::_exit(0) }; wait; print "$?\n";""",
    ],
    "lua5.4": [
        "-e",
        """
local co = coroutine.wrap(function() for i = 1, 3e4 do coroutine.yield(("x"):rep(i % 500)) end end)
local t = {}; for i = 1, 3e4 do t[i % 999 + 1] = { co() } end
print(#t, #t[5][1], io.popen("echo child"):read("a"), package.loadlib("libm.so.6", "*"))""",
    ],
    "bash": [
        "-c",
        """
for i in {1..3000}; do t[i]=$(( i * i ))-${t[i-1]:0:40}; done
(for i in {1..3000}; do t[i]+=x; done; echo "${t[3000]}") | cat; echo "$(echo ${#t[@]})" ~root""",
    ],
}


class Interpreters(TestCase):
    def test_workloads(self) -> None:
        workloads = sorted((ROOT / "bench/malloc").glob("*.run"))
        self.assertTrue(workloads)
        for workload in workloads:
            with self.subTest(workload.name):
                expected = run(workload)
                if expected.returncode == 77:
                    raise missing(f"the interpreter of {workload.name}")
                done = succeed(*RUN, "--malloc", "--", workload, **STRESS)
                self.assertEqual(done.stdout, expected.stdout)
                self.assertIn("pinfold:", done.stderr, "no collection ran")

    def test_threads_fork_and_dlopen(self) -> None:
        for name, arguments in SCRIPTS.items():
            with self.subTest(name):
                command = [require(name), *arguments]
                expected = succeed(*command).stdout
                done = succeed(*RUN, "--malloc", "--", *command, **STRESS)
                self.assertEqual(done.stdout, expected)
                done = succeed(*RUN, "--leaks", "--", *command)
                self.assertEqual(done.stdout, expected)
                self.assertRegex(done.stderr, "pinfold: .*(no leaks|lost)")
                done = succeed(*RUN, "--audit", "--", *command)
                self.assertEqual(done.stdout, expected)
                self.assertIn("no hidden pointer", done.stderr)
                self.assertNotIn("unreachable", done.stderr)

    def test_an_audit_names_an_address_that_python_keeps_in_an_int(self) -> None:
        script = """
import ctypes
libc = ctypes.CDLL("libc.so.6")
libc.malloc.restype = ctypes.c_void_p
addresses = [libc.malloc(4321) for _ in range(100)]
buffers = [bytes(10000) for _ in range(1000)]
for address in addresses: libc.free(ctypes.c_void_p(address))"""
        done = succeed(*RUN, "--audit", "--", require("/usr/bin/python3"), "-c", script)
        self.assertRegex(done.stderr, r"freed a block of 4321 bytes .*\n.*libffi")
        self.assertIn("--malloc is not safe", done.stderr)

    def test_what_python_leaks_through_ctypes_is_reclaimed(self) -> None:
        script = """
import ctypes, resource
libc = ctypes.CDLL(None)
libc.strdup.restype = None
for _ in range(20000): libc.strdup(b"x" * 100000)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"""
        done = succeed(*RUN, "--malloc", "--", require("/usr/bin/python3"), "-c", script)
        self.assertLess(int(done.stdout) * 1024, 100_000_000)

    def test_linking_the_collector_leaves_malloc_alone(self) -> None:
        symbols = succeed("nm", "-D", "--defined-only", BUILT / "libpinfold.so").stdout
        names = {line.split()[-1].split("@")[0] for line in symbols.splitlines()}
        self.assertIn("gc_alloc", names)
        self.assertFalse(names & {"malloc", "calloc", "realloc", "free", "posix_memalign"})

    def test_no_more_instructions_than_glibc(self) -> None:
        mixed_sizes = program("mixed_sizes", "-fno-builtin")
        on_glibc = instructions_by_function(mixed_sizes)
        here = instructions_by_function(mixed_sizes, **PRELOAD)
        self.assertIn("pinfold_malloc_free", here)
        self.assertLessEqual(here.total(), on_glibc.total())
