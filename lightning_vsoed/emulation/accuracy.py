"""How good an emulator is, on calls that it was not fitted to."""

import math
from dataclasses import dataclass, field

from .uncertainty import MATERIAL

LEVEL = 0.9
LISTED = 12  # columns that are printed


@dataclass
class ColumnAccuracy:
    """For one number of the results. A solver's are in the units of its distribution's location."""

    name: str
    learned_as: str
    noise: float  # its typical standard deviation
    error: float  # the root mean square of the emulator's error, in units of the noise
    coverage: float  # of held-out results by the central 90% intervals


@dataclass
class ModelAccuracy:
    """For one model.

    Attributes:
        kind: "solver" if the arguments of its distributions were learned, and "sampler" if the law of its draws.
        error: The root mean square error of one whole result, in units of the noise. A solver's is measured on the
            held-out calls. A sampler's is hidden by its noise there, and is estimated from fits to halves of the calls.
        error_with_half: The same for fits to half of the calls.
        widening: The factor by which carrying the error should widen a posterior at the horizon, roughly.
        carried_as: How the error reaches the posterior: "noise", "nuisance", or "nothing" where it is negligible.
        failures: How many calls failed, by the way in which they did.
        failing_region: Where they did, if they are not spread evenly.
    """

    kind: str
    held_out: int
    error: float
    error_with_half: float
    widening: float
    carried_as: str
    columns: list[ColumnAccuracy]
    name: str = ""
    calls: int = 0
    failures: dict[str, int] = field(default_factory=dict)
    failing_region: str = ""

    @property
    def coverage(self) -> float:
        return sum(column.coverage for column in self.columns) / len(self.columns)

    @property
    def more_calls_would_help(self) -> bool:
        return self.widening > math.sqrt(1 + MATERIAL) and self.error_with_half > 1.1 * self.error

    def warnings(self) -> list[str]:
        found = []
        if failed := sum(self.failures.values()):
            ways = "; ".join(f"{count:,} {way}" for way, count in list(self.failures.items())[:3])
            where = self.failing_region or "They are spread over the parameters and the designs"
            found.append(f"{failed:,} of {self.calls:,} calls failed: {ways}. {where}.")
        if self.widening > 2:
            found.append(
                f"The emulator's error is {self.error:.2g} times the noise, and will limit what the experiments can "
                f"show. {self._advice()}"
            )
        # Too wide an interval is safe. Four standard errors allow for looking at many columns.
        least = LEVEL - max(0.03, 4 * math.sqrt(LEVEL * (1 - LEVEL) / self.held_out))
        if poor := [f"{column.name} ({column.coverage:.0%})" for column in self.columns if column.coverage < least]:
            found.append(
                f"The emulator's {LEVEL:.0%} intervals hold too few held-out results of {', '.join(poor[:LISTED])}, "
                "so posteriors may be too narrow. Spend more calls, or narrow the prior or the designs."
            )
        return found

    def lines(self) -> list[str]:
        source = "the held-out calls" if self.kind == "solver" else "the spread of fits to halves of the calls"
        pad = max(len(column.name) for column in self.columns)
        carried = {"noise": "added to the noise", "nuisance": "a nuisance parameter", "nothing": "too small to carry"}
        lines = [f"{self.calls:,} calls of a {self.kind}, {self.held_out:,} of them held out"]
        lines.append(f"  {'':<{pad}}  {'noise':>9}  error/noise  90% coverage  learned as")
        lines += [
            f"  {x.name:<{pad}}  {x.noise:>9.3g}  {x.error:>11.2f}  {x.coverage:>12.0%}  {x.learned_as}"
            for x in self.columns[:LISTED]
        ]
        lines += [f"  and {len(self.columns) - LISTED} more"] * (len(self.columns) > LISTED)
        lines.append(f"  The error of a whole result is {self.error:.2g} of the noise, by {source}.")
        lines.append(
            f"  It is {carried[self.carried_as]}. At the horizon it amounts to intervals about "
            f"{self.widening - 1:.0%} wider than the exact likelihood's."
        )
        return [*lines, f"  {self._advice()}", *(f"  Warning: {text}" for text in self.warnings())]

    def _advice(self) -> str:
        if self.more_calls_would_help:
            return "More calls would help: a larger budget, or around=experiment once there are results."
        if self.widening > math.sqrt(1 + MATERIAL):
            return "More calls over the whole prior would help little. Narrow it, or use around=experiment."
        return "More calls would change little."


@dataclass(repr=False)
class EmulatorAccuracy:
    """An emulator's report, with an entry in ``models`` for each model. It prints as a table."""

    models: list[ModelAccuracy]

    @property
    def calls(self) -> int:
        return sum(model.calls for model in self.models)

    @property
    def warnings(self) -> list[str]:
        return [self._titled(model, text) for model in self.models for text in model.warnings()]

    def __repr__(self) -> str:
        return "\n".join(self._titled(model, "\n".join(model.lines())) for model in self.models)

    def _titled(self, model: ModelAccuracy, text: str) -> str:
        return f"{model.name}: {text}" if len(self.models) > 1 else text
