"""A density that can be evaluated, fitted to the draws of each of a batch of posteriors."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..live.relabel import relabel
from ..networks.standardize import Standardizer
from ..numerics.mixture import GaussianMixture, fit_mixture
from ..problem.variables import Variable, by_column, column_bounds, from_indices, to_indices

CLUSTERS = (1, 3, 8)  # a mixture is fitted with each number; held-out draws then weigh all their components
WIDER = 2.5  # each component has a copy this many times as wide, for the tails
VAGUE = 0.003  # the weight of a component that is wider than the prior, for peaks that the draws have missed
STEPS = 10  # of expectation-maximisation
BLOCK = 2**21  # numbers in memory at once


class FittedDensity:
    """Normals in the unbounded space of ``draws [batch, count, columns]``, averaged over ``labellings``.

    Whole numbers are spread evenly over their unit cells, where a density bounds a probability from below.
    ``prior [count, columns]`` gives that space its scale.
    """

    def __init__(self, variables: Sequence[Variable], draws: Tensor, prior: Tensor, labellings: Tensor) -> None:
        self.labellings, self.variables = labellings, variables
        variables = [variable.indexed() for variable in variables]
        self.whole = torch.tensor([v.discrete for v in by_column(variables)])
        self.ends = column_bounds(variables)
        self.map = Standardizer([_continuous(v) for v in variables])
        self.map.fit(self.spread(prior))
        draws = relabel(self.spread(draws).transpose(0, 1), labellings)[0].transpose(0, 1)
        self.mixture = _fit(self.map(draws)[0].mT.contiguous())

    def __getitem__(self, rows: Tensor) -> "FittedDensity":
        other = copy.copy(self)
        other.mixture = self.mixture[rows]
        return other

    def spread(self, values: Tensor) -> Tensor:
        """``values`` with each whole number, or index on a grid, moved to a random place in its cell."""
        values = to_indices(self.variables, values)
        return values + (torch.rand_like(values) - 0.5) * self.whole if self.whole.any() else values

    def gathered(self, values: Tensor) -> Tensor:
        """The inverse of ``spread``."""
        values = values.round().clamp(*self.ends).where(self.whole, values) if self.whole.any() else values
        return from_indices(self.variables, values)

    def sample(self, count: int) -> Tensor:
        """``[batch, count, columns]``, spread."""
        z = self.mixture.sample(count)[0].mT
        return self.map.inverse(z).gather(-1, self.labellings[torch.randint(len(self.labellings), z.shape[:2])])

    def log_prob(self, values: Tensor) -> Tensor:
        """Of spread values, ``[batch, points, columns] -> [batch, points]``."""
        size, terms = max(1, BLOCK // self.mixture.mean.numel()), []
        for order in self.labellings:
            z, log_det = self.map(values[..., order])
            terms.append(torch.cat([self.mixture.log_prob(part.mT) for part in z.split(size, 1)], 1) + log_det)
        return torch.stack(terms).logsumexp(0) - math.log(len(terms))


def _continuous(variable: Variable) -> Variable:
    """A plain real variable with the room that ``spread`` needs; a simplex as it is."""
    margin = 0.5 if variable.discrete else 0.0
    low, high = (
        tuple(x + side * margin if math.isfinite(x) else None for x in ends.tolist())
        for ends, side in zip(variable.bounds(), (-1, 1), strict=True)
    )
    return variable if variable.kind == "simplex" else Variable(variable.name, variable.shape, "real", low, high)


def _fit(z: Tensor) -> GaussianMixture:
    """The components of several fits to three quarters of ``z [batch, size, count]``, weighted to fit the rest."""
    size = z.shape[1]
    fitted, held_out = z.tensor_split([3 * z.shape[2] // 4], 2)
    fits = [fit_mixture(fitted, k, STEPS) for k in CLUSTERS if k == 1 or fitted.shape[2] >= 4 * k * (size + 1)]
    means, roots = torch.cat([x.mean for x in fits] * 2, 1), torch.cat([x.root for x in fits], 1)
    roots, weights = torch.cat([roots, WIDER * roots], 1), z.new_ones(means.shape[:2])
    each = GaussianMixture.of(weights, means, roots).terms(held_out)
    for _ in range(3 * STEPS):
        weights = (each + weights.log()[..., None]).softmax(1).sum(2) + 0.05  # so that no component is lost
    weights = torch.nn.functional.pad(weights * (1 - VAGUE) / weights.sum(1, keepdim=True), (0, 1), value=VAGUE)
    vague = 2 * torch.eye(size).to(z).expand_as(roots[:, :1])
    return GaussianMixture.of(weights, torch.cat([means, 0 * means[:, :1]], 1), torch.cat([roots, vague], 1))
