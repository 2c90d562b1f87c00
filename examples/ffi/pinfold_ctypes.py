"""pinfold from Python through ctypes: threads build linked lists at once, and hand them over.

    python3 examples/ffi/pinfold_ctypes.py target/release/libpinfold.so

To Python an address is an integer, which the collector neither sees nor updates. So addresses are
used only inside a scope, and whatever must outlive its scope is held by a handle.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint64, c_void_p

# The result, then the arguments. ctypes would otherwise cut pointers to 32 bits.
SIGNATURES: dict[str, list[type | None]] = {
    "gc_last_error": [c_char_p],
    "gc_define_struct": [c_uint64, c_char_p, c_size_t, POINTER(c_size_t), c_size_t],
    "gc_new": [c_void_p, c_uint64],
    "gc_write": [None, c_void_p, c_void_p, c_void_p],
    "gc_read": [c_void_p, c_void_p, c_void_p],
    "gc_scope_open": [c_int],
    "gc_scope_close": [c_int],
    "gc_handle_new": [c_uint64, c_void_p],
    "gc_handle_get": [c_void_p, c_uint64],
    "gc_handle_free": [None, c_uint64],
    "gc_collect": [None],
    "gc_collect_minor": [None],
}


class PinfoldError(Exception):
    """The collector refused a call."""


class Node(ctypes.Structure):
    _fields_ = (("next", c_void_p), ("number", c_int64))


class Heap:
    """The library, and lists of numbers in its heap. A list is known by its handle."""

    def __init__(self, path: str) -> None:
        self.gc = ctypes.CDLL(path)
        for name, (result, *arguments) in SIGNATURES.items():
            function = getattr(self.gc, name)
            function.restype, function.argtypes = result, arguments
        pointers = (c_size_t * 1)(Node.next.offset)
        self.node_type = self.checked(
            self.gc.gc_define_struct(b"node", ctypes.sizeof(Node), pointers, len(pointers))
        )

    def checked(self, result: int | None) -> int:
        if not result:
            raise PinfoldError(self.gc.gc_last_error().decode())
        return result

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Every address that a call returns inside stays valid until the block ends."""
        self.checked(self.gc.gc_scope_open() == 0)
        try:
            yield
        finally:
            self.gc.gc_scope_close()

    def new_list(self, numbers: range) -> int:
        with self.scope():
            head = None
            for number in reversed(numbers):
                node = self.checked(self.gc.gc_new(self.node_type))
                Node.from_address(node).number = number
                self.gc.gc_write(node, node + Node.next.offset, head)
                head = node
            return self.checked(self.gc.gc_handle_new(head))

    def numbers(self, handle: int) -> list[int]:
        found = []
        with self.scope():
            node = self.checked(self.gc.gc_handle_get(handle))
            while node:
                found.append(Node.from_address(node).number)
                node = self.gc.gc_read(node, node + Node.next.offset)
        return found

    def release(self, handle: int) -> None:
        self.gc.gc_handle_free(handle)


def main(path: str) -> None:
    heap = Heap(path)
    with ThreadPoolExecutor(4) as pool:
        handles = list(pool.map(heap.new_list, [range(1, 1001)] * 40))
    heap.gc.gc_collect()
    print("sum:", sum(sum(heap.numbers(handle)) for handle in handles))
    for handle in handles:
        heap.release(handle)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "libpinfold.so.1")
