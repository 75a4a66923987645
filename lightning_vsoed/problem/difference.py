"""How a problem differs from the one that something was made for."""

import math
from typing import Any

import msgspec
import numpy as np

from .spec import ProblemSpec


def spec_difference(stored: ProblemSpec, now: ProblemSpec) -> str | None:
    """Among what ``stored`` recorded."""
    return first_difference(msgspec.to_builtins(stored), msgspec.to_builtins(now.like(stored)))


def first_difference(old: Any, new: Any, key: str = "") -> str | None:
    """Where two plain documents first differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{key}.{name}".lstrip("."), old.get(name), new.get(name)) for name in old | new]
    elif isinstance(old, list | tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        pairs = [(f"{key}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]  # type: ignore[misc]
    else:
        return None if _same(old, new) else f"{key} was {str(old)[:200]} and is now {str(new)[:200]}"
    return next((change for name, a, b in pairs if (change := first_difference(a, b, name))), None)


def _same(old: Any, new: Any) -> bool:
    """A number that was computed may differ between machines in its last digit, which may be one of float32."""
    if not (isinstance(old, float) and isinstance(new, float)):
        return bool(old == new)
    single = all(abs(x) < 2**24 and float(np.float32(x)) == x for x in (old, new))
    return math.isclose(old, new, rel_tol=2.5e-7 if single else 1e-14)
