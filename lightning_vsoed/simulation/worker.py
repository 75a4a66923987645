"""What runs in a pool's processes. It needs no torch, so they start quickly."""

import random
import signal
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Call = tuple[list[Any], dict[str, Any], tuple[int, int]]  # arguments, keyword arguments, seed


def ignore_signals() -> None:
    """Ctrl-C and a scheduler's SIGTERM reach every process, but the trainer must finish its iteration."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def run_samples(function: Callable[..., Any], calls: list[Call], wants_rng: bool) -> list[tuple[Any, Any]]:
    """Each call's output and the state that it left. The global random generators are seeded, then restored."""
    torch = sys.modules.get("torch")  # loaded only if the user's function needs it
    saved = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
    results = []
    try:
        for args, extras, seed in calls:
            rng = np.random.default_rng(seed)
            global_seed = int(rng.integers(2**32))
            random.seed(global_seed)
            np.random.seed(global_seed)
            if torch:
                torch.default_generator.manual_seed(global_seed)
            try:
                results.append((function(*args, **extras, **({"rng": rng} if wants_rng else {})), extras.get("state")))
            except Exception as error:
                error.add_note(f"It was called with {', '.join(map(str, args))}.")
                raise
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])
        if torch:
            torch.set_rng_state(saved[2])
    return results
