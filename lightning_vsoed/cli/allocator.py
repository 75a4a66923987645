"""A setting of the C allocator. It holds for the whole process, so only the command line makes it."""

import ctypes
import platform

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Otherwise glibc returns each batch's tensors to the system, and faulting them in again costs about 5%."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(TRIM_THRESHOLD, 256 * 2**20)
        libc.mallopt(MMAP_THRESHOLD, 32 * 2**20)
