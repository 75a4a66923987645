"""Finding blocks of parameters that can be swapped with no change to the prior or to the likelihood.

With all like parameters tied to one value, a swap changes nothing. There, parameters that can be swapped have the same
effect on the likelihood, which proposes the blocks. Whole histories at their own true parameters then test them.
"""

import itertools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..inference.likelihood import ModelLikelihood
from ..problem.distributions import unvalidated
from ..problem.spec import Blocks
from ..problem.variables import unpack, width

HISTORIES = 48  # a swap must leave the likelihood of each one as it is
PROPOSING_STAGES = 4  # of each history, which are enough to tell the effects of two parameters apart
MOST_BLOCKS = 4  # the posterior is averaged over all labellings, and the 120 of five blocks would slow training
PRIOR_DRAWS = 4000  # their quartiles have a standard error of 1.6% of the interquartile range, for a normal
ALIKE = 0.15  # of that range; parameters whose quartiles are this near are worth the test
# A log density may differ by rounding in float32: by this many nats, and by this share of its size.
ROUNDING_NATS, ROUNDING_SHARE = 1e-2, 1e-4

Columns = tuple[int, ...]


def exchangeable_blocks(likelihood: ModelLikelihood) -> Blocks:
    """The blocks of one symmetry, if there is any. Parameters with no effect on the results are left out."""
    classes = _alike(likelihood)
    if not classes:
        return ()
    test = _SwapTest(likelihood, classes)
    orbits = test.orbits()
    if not orbits or len(test.truths) < HISTORIES // 2:  # a rare model has too few histories for a test
        return ()
    return next((blocks for orbit in orbits if (blocks := test.blocks_with(orbit, orbits))), ())


def _alike(likelihood: ModelLikelihood) -> list[Columns]:
    """Groups of two or more continuous parameters with the same support, and about the same marginal prior."""
    variables = likelihood.model.prior.variables
    supports = [(v.kind, *ends) for v in variables for ends in zip(*(x.tolist() for x in v.bounds()), strict=True)]
    levels = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    quartiles = likelihood.prior_draws(PRIOR_DRAWS)[:, : len(supports)].quantile(levels, dim=0).T

    def alike(i: int, j: int) -> bool:
        near = (quartiles[i] - quartiles[j]).abs().max() < ALIKE * (quartiles[i, 2] - quartiles[i, 0])
        return supports[i] == supports[j] and bool(near)

    return _groups([i for i, support in enumerate(supports) if support[0] == "real"], alike)


def _groups(columns: Iterable[int], same: Callable[[int, int], bool]) -> list[Columns]:
    """Those of two or more columns. Each column joins the first group whose first column is the ``same``."""
    groups: list[list[int]] = []
    for column in columns:
        if group := next((group for group in groups if same(group[0], column)), None):
            group.append(column)
        else:
            groups.append([column])
    return [tuple(group) for group in groups if len(group) > 1]


def _equal(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, ROUNDING_SHARE, ROUNDING_NATS)


class _SwapTest:
    """The pilot's histories of one model. An *orbit* holds the columns that may take each other's place."""

    def __init__(self, likelihood: ModelLikelihood, classes: list[Columns]) -> None:
        model, pilot = likelihood.model, likelihood.simulator.pilot()
        pilot = pilot[pilot.model == likelihood.index][:HISTORIES]
        self.size, nuisance = width(model.prior.variables), width(model.nuisance.variables)
        self.truths = torch.cat([pilot.parameters[:, : self.size], pilot.nuisance[:, :nuisance]], 1)
        self.likelihood, self.classes, self.history = likelihood, classes, pilot.history()

    def orbits(self) -> list[Columns]:
        """The columns whose change has the same effect, where each class is tied."""
        if not len(self.truths):
            return []
        tied, history = self._tied(self.classes), self.history.before(min(PROPOSING_STAGES, self.history.stage))
        pairs = [(column, group[0]) for group in self.classes for column in group]
        draws = tied[:, None].repeat(1, len(pairs) + 1, 1)
        for i, (column, first) in enumerate(pairs):
            draws[:, i, column] = tied[:, first].roll(1)
        *changed, unchanged = self.likelihood.log_prob(draws, history).T
        effects = {column: own for (column, _), own in zip(pairs, changed, strict=True) if not _equal(own, unchanged)}
        return [
            orbit
            for group in self.classes
            for orbit in _groups(filter(effects.__contains__, group), lambda i, j: _equal(effects[i], effects[j]))
        ]

    def blocks_with(self, first: Columns, orbits: list[Columns]) -> Blocks:
        """The blocks that hold the columns of ``first``.

        The other orbits are untied one by one. Each stays out of the blocks if it can, and else joins them in the
        order that keeps the symmetry. So the last test is at the true parameters.
        """
        joined, tied = [first], [orbit for orbit in orbits if orbit != first]
        if len(first) > MOST_BLOCKS or not self._symmetric(joined, tied):
            return ()
        while tied:
            orbit = tied.pop(0)
            orders = itertools.permutations(orbit) if len(orbit) == len(first) else iter(())
            options = [joined, *([*joined, order] for order in orders)]
            if not (joined := next((option for option in options if self._symmetric(option, tied)), [])):
                return ()
        log_priors = [self._log_prior(draws) for draws in self._relabelled(self.truths, joined)]
        return tuple(zip(*joined, strict=True)) if all(_equal(log_priors[0], x) for x in log_priors[1:]) else ()

    def _symmetric(self, orbits: list[Columns], tied: list[Columns]) -> bool:
        draws = torch.stack(self._relabelled(self._tied(tied), orbits), 1)
        plain, *others = self.likelihood.log_prob(draws, self.history).T
        return all(_equal(plain, other) for other in others)

    def _tied(self, groups: list[Columns]) -> Tensor:
        """The true parameters, with all those of a group set to its first."""
        draws = self.truths.clone()
        for group in groups:
            draws[:, group] = draws[:, group[0], None].clone()
        return draws

    @staticmethod
    def _relabelled(draws: Tensor, orbits: list[Columns]) -> list[Tensor]:
        """As they are, with two blocks swapped, and with all rotated. Those two moves generate every labelling."""
        columns, count = torch.tensor(orbits), len(orbits[0])
        found = [draws]
        for order in dict.fromkeys([(1, 0, *range(2, count)), (*range(1, count), 0)]):
            found.append(draws.clone())
            found[-1][:, columns] = draws[:, columns[:, order]]
        return found

    def _log_prior(self, draws: Tensor) -> Tensor:
        prior = self.likelihood.model.prior
        values = {name: x.to(prior.dtypes[name]) for name, x in unpack(prior.variables, draws[:, : self.size]).items()}
        with unvalidated():
            return prior.log_prob(values, len(draws))
