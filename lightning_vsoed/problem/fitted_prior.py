"""A prior that is fitted to draws. It keeps their grids and their order, which a mixture of normals alone would not."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from ..errors import VsOEDWarning
from .draw_support import rounding_step
from .joint import MOST_DRAWS, Joint
from .precision import coarse_values, shown
from .variables import Named, Variable, by_column, column_bounds, columns, from_indices, pack, to_indices, unpack

BY_CHANCE = 7  # draws that would break an order if it were chance; that none does has a probability of exp(-7)
OUTERMOST = 3  # draws at each end of a column, beyond which the density is an extrapolation
COMPARED = 24  # columns whose sums and differences are compared between the draws and the density


class FittedPrior:
    """A :class:`Joint` on other coordinates: a grid's indices, and the gap between two columns that are in order."""

    dtype, irregular = torch.float64, None

    def __init__(self, variables: Sequence[Variable], draws: Tensor) -> None:
        real = [v.kind == "real" and not v.period for v in by_column(variables)]
        self.real = torch.tensor(real).nonzero()[:, 0]
        #: For a column that always exceeds another, that other. A column stands after the one that it exceeds.
        self.floors = _order(draws[:MOST_DRAWS], self.real)
        self.low, self.high = column_bounds(variables)
        for column, floor in reversed(self.floors.items()):
            self.high[floor] = self.high[floor].minimum(self.high[column])
        self.variables = _with_ends(variables, self.low, self.high)
        low, high = self.low.clone(), self.high.clone()
        for column in self.floors:
            low[column], high[column] = 0.0, 1.0 if high[column].isfinite() else math.inf
        self.joint = Joint(
            [v.indexed() for v in _with_ends(variables, low, high)], self._inward(self._unrounded(draws))[0]
        )
        self.coarse = self.joint.coarse or (bool(self.floors) and coarse_values(draws[:, self.real]))
        self.outermost = draws.sort(0).values[[OUTERMOST - 1, -OUTERMOST]]
        for text in self._misfits(draws):
            warnings.warn(text, VsOEDWarning, stacklevel=2)
            break

    def _unrounded(self, draws: Tensor) -> Tensor:
        """Draws that were written with few digits, spread over their cells: ties would count as very few draws."""
        draws = draws.clone()
        for column in sorted(set(self.real.tolist()) - {*self.floors, *self.floors.values()}):
            own = draws[:, column]
            if step := rounding_step(own.unique(), len(own)):
                low, high = (own - step / 2).maximum(self.low[column]), (own + step / 2).minimum(self.high[column])
                draws[:, column] = low.lerp(high, torch.rand_like(own))
        return draws

    def _room(self, values: Tensor, column: int) -> tuple[Tensor, Tensor]:
        """Where an ordered column begins, and the unit of its gap: all that is left up to its end, if it has one."""
        start, end = values[:, self.floors[column]].maximum(self.low[column]), self.high[column]
        return start, (end - start).clamp(min=1e-300) if end.isfinite() else torch.ones_like(start)

    def _inward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """To the joint's coordinates, with the log Jacobian."""
        inner, log_det = to_indices(self.variables, values).clone(), values.new_zeros(len(values))
        for column in self.floors:
            start, unit = self._room(values, column)
            inner[:, column], log_det = (values[:, column] - start) / unit, log_det - unit.log()
        return inner, log_det

    def sample(self, count: int) -> Named:
        values = pack(self.variables, self.joint.sample(count), torch.empty(count))
        for column in self.floors:
            start, unit = self._room(values, column)
            values[:, column] = (start + unit * values[:, column]).minimum(self.high[column])
        return {name: x.clone() for name, x in unpack(self.variables, from_indices(self.variables, values)).items()}

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        inner, log_det = self._inward(pack(self.variables, values, values[self.variables[0].name]))
        return self.joint.log_prob(unpack(self.variables, inner)) + log_det

    def fingerprint(self) -> str:
        if self.variables == self.joint.variables and not self.floors:
            return self.joint.fingerprint()
        text = repr((self.joint.fingerprint(), self.variables, self.floors))
        return f"Samples({hashlib.sha256(text.encode()).hexdigest()[:16]})"

    def extrapolations(self, values: Mapping[str, Tensor]) -> Iterator[str]:
        """A warning for each column in which most of a posterior's ``values`` lie outside the draws."""
        matrix = pack(self.variables, values, values[self.variables[0].name])
        shares = torch.stack([matrix < self.outermost[0], matrix > self.outermost[1]]).double().mean(1)
        for side, column in (shares > 0.5).nonzero().tolist():
            edge, end = float(self.outermost[side, column]), float((self.low, self.high)[side][column])
            spread = float(self.outermost[:, column].diff())
            yield (
                f"Most of the posterior of {columns(self.variables)[column]} lies {('below', 'above')[side]} "
                f"{shown(edge, spread, 3)}, where Samples has almost no draws, so its prior there is a guess"
                + (f" that ends at {shown(end, spread)}" if math.isfinite(end) else "")
                + ". Check that the draws suit this experiment, and give bounds= or a wider prior."
            )

    def _misfits(self, draws: Tensor) -> Iterator[str]:
        """What the draws show and the smooth density lacks: a value of their own, or a limit on a sum of two."""
        names, real = columns(self.variables), self.real[:COMPARED].tolist()
        for column in real:
            values, counts = draws[:, column].unique(return_counts=True)
            if counts.max() > max(0.05 * len(draws), 10 * counts.topk(min(4, len(counts))).values[-1]):
                yield (
                    f"In Samples, {counts.max() / len(draws):.0%} of the draws of {names[column]} are exactly "
                    f"{values[counts.argmax()]:.6g}, and the prior smooths that away. Leave out a chain that is stuck, "
                    "or declare that value as a model of its own."
                )
        distinct = draws[:MOST_DRAWS].unique(dim=0)
        fitted = pack(self.variables, self.sample(4096), torch.empty(4096))
        sums = [((a, b), sign) for a in real for b in real if a < b for sign in (1, -1)]
        for (first, *others), sign in sums + [(tuple(real), 1)] * (len(real) > 2):
            seen, own = (x[:, first] + sign * x[:, others].sum(1) for x in (distinct, fitted))
            share = float(((own < seen.min()) | (own > seen.max())).double().mean())
            if share > max(0.01, 3 * BY_CHANCE / len(distinct)):
                formula = f" {'+' if sign > 0 else '-'} ".join(names[column] for column in (first, *others))
                yield (
                    f"In Samples, {formula} lies from {seen.min():.4g} to {seen.max():.4g} in all the draws, but "
                    f"{share:.1%} of the smooth prior lies outside. If that is a constraint, give draws of free "
                    "quantities, such as a total and a share, and compute the others in observe()."
                )


def _order(draws: Tensor, real: Tensor) -> dict[int, int]:
    """Each column that exceeds another in all draws though their spreads overlap, with the nearest such other."""
    floors = {}
    ranked = real[draws[:, real].mean(0).argsort()].tolist()
    shuffled = draws[torch.randperm(len(draws))]
    for rank, column in enumerate(ranked):
        for other in reversed(ranked[:rank]):
            gap = draws[:, column] - draws[:, other]
            if gap.min() < 0 or not gap.std() > 0:
                continue
            # Under a normal gap, and if the columns were independent.
            expected = (
                len(gap) * torch.special.ndtr(-gap.mean() / gap.std()),
                (shuffled[:, column] < draws[:, other]).sum(),
            )
            if min(expected) >= BY_CHANCE:
                floors[column] = other
                break
    return floors


def _with_ends(variables: Sequence[Variable], low: Tensor, high: Tensor) -> tuple[Variable, ...]:
    """``variables``, of which the real ones take their bounds from ``low`` and ``high``."""
    found, sizes = [], [variable.size for variable in variables]
    for variable, *ends in zip(variables, low.split(sizes), high.split(sizes), strict=True):
        least, most = (tuple(x if math.isfinite(x) else None for x in end.tolist()) for end in ends)
        found.append(dataclasses.replace(variable, low=least, high=most) if variable.kind == "real" else variable)
    return tuple(found)
