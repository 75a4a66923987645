"""Settings of the C allocator and of OpenMP. They hold for the whole process, so only the command line makes them."""

import ctypes
import os
import platform
import sys

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Otherwise glibc returns each batch's tensors to the system, and faulting them in again costs about 5%."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(TRIM_THRESHOLD, 256 * 2**20)
        libc.mallopt(MMAP_THRESHOLD, 32 * 2**20)


def let_idle_threads_sleep() -> None:
    """Otherwise torch's threads spin while they wait, and one other busy process slows training up to tenfold.

    OpenMP reads the setting when torch is imported, so it is of no use after that.
    """
    if "torch" not in sys.modules:
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
