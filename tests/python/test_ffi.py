"""Runs the FFI examples, and drives the library from threads that are older than its loading."""

import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from pinfold_ctypes import Heap, Node, PinfoldError
from support import BUILT, EXAMPLES, MODES, TestCase, require, succeed

SOURCES = EXAMPLES / "ffi"
LIBRARY = str(BUILT / "libpinfold.so")
THREADS = 4


def work_on_old_threads() -> None:
    """Each thread builds lists and collects, while the others hold addresses in scopes."""
    loaded: Future[Heap] = Future()
    started = threading.Barrier(THREADS + 1)

    def work(first: int) -> list[int]:
        started.wait()
        heap = loaded.result()
        handles = []
        for turn in range(20):
            handles.append(heap.new_list(range(first, first + 200)))
            (heap.gc.gc_collect_minor if turn % 4 else heap.gc.gc_collect)()
            assert heap.numbers(handles[turn // 2]) == list(range(first, first + 200))
        return handles

    with ThreadPoolExecutor(THREADS) as pool:
        results = [pool.submit(work, first) for first in range(THREADS)]
        started.wait()
        loaded.set_result(heap := Heap(LIBRARY))
    heap.gc.gc_collect()
    for first, result in enumerate(results):
        for handle in result.result():
            assert heap.numbers(handle) == list(range(first, first + 200))
    print("lists intact")


class Examples(TestCase):
    def prints(self, expected: str, *command: str) -> None:
        for settings in [*MODES, {"PINFOLD_PAUSE_MS": "1"}]:
            with self.subTest(settings):
                self.assertEqual(succeed(*command, **settings, PYTHONPATH=SOURCES).stdout, expected)

    def test_python(self) -> None:
        self.prints("sum: 20020000\n", sys.executable, str(SOURCES / "pinfold_ctypes.py"), LIBRARY)

    def test_luajit(self) -> None:
        script = str(SOURCES / "pinfold_luajit.lua")
        self.prints("5000 keys in order\n", require("luajit"), script, LIBRARY)

    def test_threads_older_than_the_library(self) -> None:
        self.prints("lists intact\n", sys.executable, "-B", __file__)

    def test_objects_stay_in_a_scope_and_move_after_it(self) -> None:
        heap = Heap(LIBRARY)
        with heap.scope():
            before = [heap.gc.gc_new(heap.node_type) for _ in range(100)]
            handles = [heap.gc.gc_handle_new(node) for node in before]
            for number, node in enumerate(before):
                Node.from_address(node).number = number
            heap.gc.gc_collect()
            self.assertEqual([heap.gc.gc_handle_get(handle) for handle in handles], before)
        self.assertEqual([heap.numbers(handle) for handle in handles], [[n] for n in range(100)])

        with heap.scope():
            before = [heap.gc.gc_new(heap.node_type) for _ in range(100)]
            handles = [heap.gc.gc_handle_new(node) for node in before]
        heap.gc.gc_collect()
        self.assertNotEqual([heap.gc.gc_handle_get(handle) for handle in handles], before)

    def test_a_freed_handle_raises(self) -> None:
        heap = Heap(LIBRARY)
        handle = heap.new_list(range(3))
        heap.release(handle)
        with self.assertRaisesRegex(PinfoldError, "handle"):
            heap.numbers(handle)
        self.assertEqual(heap.numbers(heap.new_list(range(3))), [0, 1, 2])


# The library must not be loaded yet, so this needs a process of its own.
if __name__ == "__main__":
    work_on_old_threads()
