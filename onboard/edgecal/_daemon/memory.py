"""Keeps glibc from hoarding freed memory. With another C library these do nothing."""

import ctypes
from contextlib import suppress

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Call before starting threads, each of which would otherwise grow a heap of its own."""
    with suppress(AttributeError):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    with suppress(AttributeError):
        _LIBC.malloc_trim(0)
