"""The pool of processes behind ``per_sample``."""

import multiprocessing.util
import os

from loky import ProcessPoolExecutor, get_reusable_executor

from .worker import ignore_signals

_IMPORTER = os.getpid()
_child_pools: dict[tuple[int, int], ProcessPoolExecutor] = {}


def pool_of(processes: int) -> ProcessPoolExecutor:
    """A shared pool. A forked training process gets a new one, since the pool that it inherits is its parent's."""
    if os.getpid() == _IMPORTER and not multiprocessing.parent_process():
        return get_reusable_executor(processes, timeout=60, initializer=ignore_signals)
    if (key := (os.getpid(), processes)) not in _child_pools:
        pool = _child_pools[key] = ProcessPoolExecutor(processes, timeout=60, initializer=ignore_signals)
        # A child process joins its own children before loky's exit handler runs, so stop them first.
        multiprocessing.util.Finalize(None, pool.shutdown, exitpriority=20)
    return _child_pools[key]
