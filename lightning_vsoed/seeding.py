"""Random streams that are pure functions of a seed and a purpose."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def _seed(keys: tuple[int | str, ...]) -> int:
    keys = tuple(key.item() if isinstance(key, np.generic) else key for key in keys)  # NumPy's have another repr
    return int.from_bytes(hashlib.sha256(repr(keys).encode()).digest()[:8], "big") >> 1


@contextmanager
def torch_seeded(*keys: int | str) -> Iterator[None]:
    """As :func:`seeded` for torch on the CPU alone, at a tenth of the cost: for inner loops."""
    state = torch.default_generator.get_state()
    torch.default_generator.manual_seed(_seed(keys))
    try:
        yield
    finally:
        torch.default_generator.set_state(state)


@contextmanager
def seeded(*keys: int | str) -> Iterator[None]:
    """Seed torch, NumPy and ``random`` from ``keys`` inside the block, and restore them after it.

    Simulators draw from the global generators, so those are the ones to control. A stream keyed
    by (seed, purpose, rank, iteration) differs between ranks and leaves nothing to checkpoint.
    """
    seed = _seed(keys)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
