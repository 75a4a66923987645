"""The package's errors and warnings."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; the command exits with status 2."""


class SimulationError(InputError):
    """A simulator returned something that cannot be used, such as a NaN."""


class TrainingError(RuntimeError):
    """Training cannot go on. The last good checkpoint and policy are kept."""


class VsOEDWarning(UserWarning):
    """Something that works, but probably not as meant."""


def require(condition: object, message: str) -> None:
    """Raise :class:`InputError` unless ``condition`` holds."""
    if not condition:
        raise InputError(message)


def require_count(value: object, name: str, low: int, high: int) -> None:
    """Raise :class:`InputError` unless ``value`` is a whole number from ``low`` to ``high``."""
    require(
        isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high,
        f"{name} is {value!r}; it must be a whole number from {low:,} to {high:,}.",
    )


def suggest(word: str, known: Iterable[str]) -> str:
    """`` Did you mean "x"?`` if a known word is close, else nothing."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f' Did you mean "{close[0]}"?' if close else ""
