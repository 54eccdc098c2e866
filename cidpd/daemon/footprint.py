"""Keeps the process small and its pauses short. This module imports nothing heavy."""

import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_HUGE_PAGE_BYTES = 2 << 20
_MADV_COLLAPSE = 25  # Since Linux 6.1.


def before_imports() -> None:
    with suppress(OSError):  # Or `ps` would list the fresh interpreter as "python".
        Path("/proc/self/comm").write_text("cidpd")
    # NumPy's BLAS starts a spinning thread for each core, and the daemon's matrices are tiny.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def after_start_up() -> None:
    gc.collect()
    # A full collection would otherwise walk every imported module, for longer than a tick.
    gc.freeze()
    libc = ctypes.CDLL(None)
    if trim := getattr(libc, "malloc_trim", None):  # Only glibc has it.
        trim(0)
    with suppress(OSError):
        if "[never]" not in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            for start in _huge_pages():
                libc.madvise(
                    ctypes.c_void_p(start), ctypes.c_size_t(_HUGE_PAGE_BYTES), _MADV_COLLAPSE
                )


def _huge_pages() -> Iterator[int]:
    """Where the heap could lie on huge pages.

    A tick touches objects on hundreds of small pages, and finds none of them in the TLB.
    """
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, access, _, _, _, *name = line.split()
        if access == b"rw-p" and name in ([], [b"[heap]"]):
            start, end = (int(address, 16) for address in span.split(b"-"))
            first = start + -start % _HUGE_PAGE_BYTES
            yield from range(first, end - _HUGE_PAGE_BYTES + 1, _HUGE_PAGE_BYTES)
