"""Time spans, which hold a length of time but not the unit in which the problem counts it."""

import re
import warnings

from ..errors import VsOEDWarning

_SECONDS_IN = {
    r"ns|nanoseconds?": 1e-9,
    r"[uµμ]s|microseconds?": 1e-6,
    r"ms|msec|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
    r"wk|weeks?": 604_800.0,
}


class TimeSpan(float):
    """A ``timedelta`` of Python, NumPy, pandas or a spreadsheet, in seconds."""


def seconds_per_unit(name: str, declared: str = "") -> float:
    """Of the ``declared`` unit, or the one that ends a name such as "delay_ms". With none it warns, and gives 1."""
    words = re.findall(r"[^\W\d_]+", f"{name} {declared}".lower())
    # A letter alone, such as "d" or "h", is a name and no unit.
    for pattern, seconds in _SECONDS_IN.items() if len("".join(words)) > 1 else ():
        if re.fullmatch(pattern, words[-1]):
            return seconds
    warnings.warn(
        f'"{name}" is given as time spans, which are read in seconds. For another unit, give plain numbers, as in '
        'spans / pandas.Timedelta("1h"), or name the unit: in Problem(units=...), or in the heading, as in "time (h)".',
        VsOEDWarning,
        stacklevel=2,
    )
    return 1.0
