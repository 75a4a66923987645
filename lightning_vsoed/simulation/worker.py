"""What runs in a pool's processes. It needs no torch, so they start quickly."""

import ctypes
import pickle
import random
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

Call = tuple[list[Any], dict[str, Any], tuple[int, int]]  # arguments, keyword arguments, seed


class Failure(NamedTuple):
    """Stands for the result of a call that gave none."""

    reason: str


def ignore_signals() -> None:
    """Ctrl-C and a scheduler's SIGTERM reach every process, but the trainer must finish its iteration."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def run_samples(function: Callable[..., Any] | bytes, calls: list[Call], wants_rng: bool) -> list[tuple[Any, Any]]:
    """Each call's output and the state that it left. ``function`` may come pickled."""
    function, results = _unpickled(function), []
    for args, extras, seed in calls:
        with _seeded(seed) as rng:
            try:
                results.append((function(*args, **extras, **({"rng": rng} if wants_rng else {})), extras.get("state")))
            except Exception as error:
                error.add_note(f"It was called with {', '.join(map(str, args))}.")
                raise
    return results


def attempt_sample(function: Callable[..., Any] | bytes, call: Call, wants_rng: bool, timeout: float | None) -> Any:
    """One call's output, or a :class:`Failure`."""
    loaded, (args, extras, seed) = _unpickled(function), call
    with _seeded(seed) as rng:
        return attempt(lambda: loaded(*args, **extras, **({"rng": rng} if wants_rng else {})), timeout)


def attempt(function: Callable[[], Any], timeout: float | None) -> Any:
    """What ``function`` returns, or a :class:`Failure` if it raises or runs for more than ``timeout`` seconds."""
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome.append(function())
        except (Exception, SystemExit) as error:
            outcome.append(Failure(f"raised {type(error).__name__}: {' '.join(str(error).split())[:200]}"))

    if timeout is None:
        run()
        return outcome[0]
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(timeout)
    if outcome:
        return outcome[0]
    # A thread cannot be killed. This ends it at its next line of Python, and until then it is left to itself.
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    return Failure("ran past the time limit")


def _unpickled(function: Callable[..., Any] | bytes) -> Callable[..., Any]:
    return pickle.loads(function) if isinstance(function, bytes) else function


@contextmanager
def _seeded(seed: tuple[int, int]) -> Iterator[np.random.Generator]:
    """A generator for one call. The global ones are seeded too, and then restored."""
    rng = np.random.default_rng(seed)
    global_seed = int(rng.integers(2**32))
    if threading.current_thread() is not threading.main_thread():  # threads share them, and would repeat their noise
        yield rng
        return
    torch = sys.modules.get("torch")  # loaded only if the user's function needs it
    saved = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
    random.seed(global_seed)
    np.random.seed(global_seed)
    if torch:
        torch.default_generator.manual_seed(global_seed)
    try:
        yield rng
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])
        if torch:
            torch.set_rng_state(saved[2])
