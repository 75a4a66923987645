"""How a result beyond a limit is written: "<2", ">100", "BLQ" or "<LOQ"."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require
from ..problem.possible import Censoring
from ..tables.cells import parse_number

AGREEMENT = 5e-3  # of a written limit with the declared one, which may have more than three digits
_MARK = re.compile(r"'?(?P<sign><=|>=|=<|=>|[<>≤≥]) ?(?P<limit>.+)")
_NAMED_LIMIT = re.compile(r"[lu]?(loq|lod|lq)|m?dl|m?rl|ql|limit|min|max")
_BELOW = ("blq", "bloq", "blloq", "bql", "bld", "blod", "bdl", "below limit", "not detected", "undetectable")
_ABOVE = ("alq", "aloq", "auloq", "aql", "above limit", "tntc", "timeout", "timed out")


@dataclass(frozen=True)
class Mark:
    """A result that is said to lie beyond a limit."""

    upper: bool
    numbers: tuple[float, ...] = ()  # the limit as written, under each decimal mark; none if it is only named
    strict: bool = True  # "<" and not "≤", which differ for a count


def read_mark(text: str) -> Mark | None:
    """From a tidy text, if that is one."""
    if text in _BELOW + _ABOVE:
        return Mark(text in _ABOVE)
    if not (found := _MARK.fullmatch(text)):
        return None
    numbers = tuple(x for decimal in ".," if (x := parse_number(found["limit"], decimal)) is not None)
    if not numbers and not _NAMED_LIMIT.fullmatch(found["limit"]):
        return None
    return Mark(">" in found["sign"] or found["sign"] == "≥", numbers, found["sign"] in "<>")


@dataclass(frozen=True)
class DetectionLimit:
    """One limit of one column, in one experiment. It is NaN where it is declared, but not known."""

    upper: bool
    value: float
    slack: float  # by how much the simulator's own limit may differ, through rounding
    whole: bool  # whether the results are counts

    @property
    def stand_in(self) -> float:
        """The number that stands for a censored result in a history."""
        if self.whole:
            return math.floor(self.value + self.slack) + 1 if self.upper else math.ceil(self.value - self.slack) - 1
        return self.value + self.slack if self.upper else self.value - self.slack

    @property
    def text(self) -> str:
        return ("<", ">")[self.upper] + f"{self.value:.{6 if self.slack else 15}g}"

    def holds(self, number: float) -> bool:
        """Whether ``number`` is what a simulation records for a censored result."""
        if self.whole:
            return math.isfinite(self.value) and number == self.stand_in
        return abs(number - self.value) <= 2 * self.slack or number == float(np.float32(self.value))

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Simulated ``values``, with the stand-in for each that is censored."""
        if math.isnan(self.value):
            return values
        rounded = self.stand_in if self.whole else float(np.float32(self.value))
        edge = self.stand_in if self.whole else self.value + (-2 if self.upper else 2) * self.slack
        return np.where((values >= edge if self.upper else values <= edge) | (values == rounded), self.stand_in, values)

    def excludes(self, number: float) -> bool:
        return number > self.value if self.upper else number < self.value

    def agrees_with(self, mark: Mark) -> bool:
        if self.whole:  # "≤1" is "<2"
            shift = 0 if mark.strict else 0.5 if self.upper else -0.5
            written = (DetectionLimit(self.upper, x - shift, 0.0, True) for x in mark.numbers)
            return not mark.numbers or any(other.stand_in == self.stand_in for other in written)
        allowed = AGREEMENT * abs(self.value) + self.slack
        return not mark.numbers or any(abs(x - self.value) <= allowed for x in mark.numbers)


def detection_limits(
    declared: tuple[Censoring, ...], inputs: Mapping[str, float], whole: bool
) -> tuple[DetectionLimit, ...]:
    """At the design and the context ``inputs``."""
    found = []
    for own in declared:
        value, size = own.limit.value_and_size(inputs) if own.limit else (math.nan, 0.0)
        slack = own.precision * size if own.limit and own.limit.slopes else 0.0
        found.append(DetectionLimit(own.upper, value, slack, whole))
    return tuple(found)


def censored_number(name: str, written: str, mark: Mark, limits: tuple[DetectionLimit, ...]) -> float:
    """The number that stands for ``mark``, which the user gave as ``written`` in the column ``name``."""
    side, start = "above" if mark.upper else "below", f'{name} is "{written[:40]}"'
    limit = next((limit for limit in limits if limit.upper == mark.upper), None)
    if limit is None:
        example = f"{mark.numbers[0]:.15g}" if mark.numbers else "limit"
        raise InputError(
            f"{start}, but the problem declares no {'upper' if mark.upper else 'lower'} limit for it. To use such a "
            f"result, have observe() return vsoed.Censored(distribution, {side}={example}); a policy must then be "
            "trained again. Entering the limit as the value, or leaving the result out, would bias the posterior."
        )
    require(
        not math.isnan(limit.value),
        f"{start}, but its limit here is not known: it is not a constant, nor linear in the design and in the context "
        "that is given. Enter the limit itself as a plain number, which counts as censored.",
    )
    require(
        limit.agrees_with(mark),
        f"{start}, but the problem's limit is {limit.text}. Check the entry, or {side}= in Censored. A limit that "
        "varies can follow a design or the context.",
    )
    return float(limit.stand_in)
