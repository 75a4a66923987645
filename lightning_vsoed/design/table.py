"""Designs from a table of each outcome's probability, by cell of the parameters and by design.

With few parameters and few outcomes, an update is one product and the expected gain of every design is one sum over
the table, as in QUEST+ (Watson, 2017). A history that the table is too coarse for is left to the particles.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.distributions import Bernoulli, Binomial, Categorical

from ..inference.cells import Cells
from ..inference.likelihood import CHUNK
from ..inference.particles import ParticleFilter
from ..problem.design import DesignSpace
from ..problem.distributions import draw_seed, unvalidated
from ..problem.trajectories import History
from .actions import Actions

MOST_PARAMETERS, MOST_CONTINUOUS = 4, 2  # the latter are design variables with a range
MOST_ENTRIES = 2**23  # the table is kept in two layouts, which then take 64 MB
MOST_CELLS, FEWEST_CELLS = 4096, 1024
SCATTERED = 512  # designs, where they cannot all be listed
OVERHANG = 1.05  # the points are spread this far past the ranges and clipped, since good designs often lie on a bound
DRAWS = 256  # cells that are drawn from a posterior, over which the gains are averaged

# A posterior is left to the particles from the first result after which one of these limits is passed.
FEWEST_EFFECTIVE = 12.0  # cells
LEAST_PREDICTED = 1e-4  # the probability of a result. The particles judge whether a rarer one is a surprise.
LEAST_RUNNER_UP = 0.8  # the second-best gain as a share of the best. Below it, a better design may lie between them.

# The table is used if it serves nearly all of some simulated runs to their end, and half its designs do as well.
TRIAL_RUNS, TRIAL_STAGES, MOST_TRIAL_FAILURES = 16, 128, 1
LEAST_WITH_HALF = 0.98  # of the gain with all the designs
KEPT = 1024  # posteriors of recent histories, 32 MB at most

_LEVELS = (np.arange(DRAWS) + 0.5) / DRAWS


class CellPosterior(NamedTuple):
    """After one history."""

    weights: np.ndarray  # [cells], normalised
    rows: tuple[int, ...]  # of each experiment's design in the table, or -1
    allowed: np.ndarray  # [designs]
    predicted: np.ndarray  # [outcomes, designs], the posterior predictive probabilities
    gains: np.ndarray  # [designs], -inf where one is not allowed
    best: np.ndarray  # the design with the highest gain


class DesignTable:
    """For one model, whose result is one of the outcomes 0, 1, 2, ..."""

    def __init__(self, cells: Cells, space: DesignSpace, designs: Tensor) -> None:
        self.cells, self.space, self.designs = cells, space, designs.numpy()
        self.scattered = space.action_size > len(space.choices)
        self._row_of = {design.tobytes(): row for row, design in enumerate(self.designs)}
        self._without_repeats = [(part.columns.start, choice) for part, choice in space.choices if not choice.repeats]
        table = self._probabilities(designs)
        self.by_design = table.numpy()  # [outcomes, designs, cells]
        # The first outcome's probability follows from the others', so the result's entropy takes its place.
        entropy = -table.clamp(min=1e-30).log_().mul_(table).sum(0, keepdim=True)
        self._by_cell = torch.cat([entropy, table[1:]]).flatten(0, 1).T.contiguous()
        self._prior = self._judged(cells.prior, (), np.ones(len(designs), bool))
        self._recent: OrderedDict[bytes, CellPosterior | None] = OrderedDict()

    def posteriors(self, history: History) -> list[CellPosterior | None]:
        """For each history, or ``None`` where the table is too coarse for it."""
        experiments = np.concatenate([history.designs.numpy(), history.observations.numpy()], 2)
        return [self._posterior(own) for own in experiments]

    def is_fine_enough(self, horizon: int) -> bool:
        """By a trial on runs that the table itself simulates, from torch's stream."""
        random, failures, with_all, with_half = np.random.default_rng(draw_seed()), 0, 0.0, 0.0
        for truth in random.choice(len(self.cells.prior), TRIAL_RUNS, p=self.cells.prior):
            posterior = self._prior
            for luck in random.random(min(horizon, TRIAL_STAGES) - 1):
                if posterior is None:
                    break
                with_all, with_half = with_all + posterior.gains.max(), with_half + posterior.gains[::2].max()
                outcome = self.by_design[:-1, posterior.gains.argmax(), truth].cumsum().searchsorted(luck)
                posterior = self._updated(posterior, posterior.best, outcome)
            if (failures := failures + (posterior is None)) > MOST_TRIAL_FAILURES:
                return False
        return not self.scattered or with_half >= LEAST_WITH_HALF * with_all

    def _posterior(self, experiments: np.ndarray) -> CellPosterior | None:
        """``experiments`` is ``[k, design + 1]``. The work goes on from the longest start of it that is kept."""
        key, size, known = experiments.tobytes(), experiments.shape[1] * experiments.itemsize, len(experiments)
        while known and key[: known * size] not in self._recent:
            known -= 1
        posterior = self._recent[key[: known * size]] if known else self._prior
        for done, experiment in enumerate(experiments[known:], known + 1):
            if posterior is None:
                break
            posterior = self._recent[key[: done * size]] = self._updated(posterior, experiment[:-1], experiment[-1])
            if len(self._recent) > KEPT:
                self._recent.popitem(last=False)
        return posterior

    def _updated(self, before: CellPosterior, design: np.ndarray, result: float) -> CellPosterior | None:
        row, weights, allowed = self._row_of.get(design.tobytes(), -1), before.weights, before.allowed
        if not math.isnan(result):
            table = (
                self.by_design[:, row] if row >= 0 else self._probabilities(torch.tensor(design[None]))[:, 0].numpy()
            )
            if result not in range(len(table)):
                return None
            weights = weights * table[int(result)]
            if not (predicted := weights.sum()) > LEAST_PREDICTED:
                return None
            weights /= predicted
        for column, choice in self._without_repeats:
            allowed = allowed & (self.designs[:, column] != choice.numbers[choice.nearest(design[column])])
        return self._judged(weights, (*before.rows, row), allowed)

    def _judged(self, weights: np.ndarray, rows: tuple[int, ...], allowed: np.ndarray) -> CellPosterior | None:
        """The gain is the entropy of the predicted result, less its mean entropy when the parameters are known."""
        if weights @ weights > 1 / FEWEST_EFFECTIVE:
            return None
        drawn = torch.from_numpy(weights.cumsum().searchsorted(_LEVELS)[None])
        predicted = F.embedding_bag(drawn, self._by_cell, mode="mean").numpy().reshape(-1, len(self.designs))
        noise = predicted[0].copy()
        predicted[0] = 1 - predicted[1:].sum(0)
        gains = np.where(allowed, -(predicted * np.log(np.maximum(predicted, 1e-30))).sum(0) - noise, -np.inf)
        if self.scattered:
            runner_up, best = np.partition(gains, -2)[-2:]
            if not runner_up > LEAST_RUNNER_UP * best:
                return None
        return CellPosterior(weights, rows, allowed, predicted, gains, self.designs[gains.argmax()])

    @torch.no_grad()
    def _probabilities(self, designs: Tensor) -> Tensor:
        """``[outcomes, designs, cells]``."""
        likelihood, draws = self.cells.filter.likelihoods[0], self.cells.draws
        empty = History(designs.new_zeros(1, 0, self.space.size), designs.new_zeros(1, 0, 1))
        with unvalidated():
            parts = designs.split(max(1, CHUNK // draws.shape[1]))
            found = [likelihood.distribution(draws, part[None], empty).probabilities() for part in parts]
        return torch.cat(found, 1).float()  # type: ignore[arg-type]


@torch.no_grad()
def tabulate(particle_filter: ParticleFilter) -> DesignTable | None:
    """The table for the gain about the parameters, if the problem suits one. It draws from torch's stream."""
    problem, outcomes = particle_filter.simulator.problem, _outcomes(particle_filter)
    if not outcomes or (designs := _designs(problem.design)) is None:
        return None
    room = MOST_ENTRIES // (outcomes * len(designs))
    if room < FEWEST_CELLS:
        return None
    with unvalidated():
        cells = Cells(particle_filter, min(MOST_CELLS, 2 ** int(math.log2(room))))
    table = DesignTable(cells, problem.design, designs)
    valid = table.by_design.min() >= 0 and table.by_design.max() <= 1  # a NaN fails both
    return table if valid and table.is_fine_enough(problem.horizon) else None


def _outcomes(particle_filter: ParticleFilter) -> int:
    """How many the result has. It is 0 if they are not few, or if anything but the parameters and the design counts."""
    (likelihood, *rivals), simulator = particle_filter.likelihoods, particle_filter.simulator
    problem, model = simulator.problem, likelihood.model
    others = rivals or model.nuisance.variables or model.observe_wants or simulator.spec.context or problem.cost
    if others or problem.design.ordered or problem.batch > 1:
        return 0
    if not 0 < particle_filter.coordinates[0].size <= MOST_PARAMETERS or likelihood.form != "finite":
        return 0
    history = simulator.pilot()[:2].history(1)
    with unvalidated():
        inputs = likelihood.prior_draws(4).unflatten(0, (2, 2)), history.designs, history.before(0)
        (output, *more), table = likelihood.outputs(*inputs), likelihood.distribution(*inputs).probabilities()
    numbered = type(output.distribution) in (Bernoulli, Binomial, Categorical) and not output.shape
    return len(table) if table is not None and numbered and not more else 0


def _designs(space: DesignSpace) -> Tensor | None:
    """All the designs, or Sobol points among them: ``[count, design]``."""
    actions = Actions(space, torch.zeros(1, 0, space.size, dtype=torch.float64))
    if (listed := actions.listed()) is not None:
        return actions.pool(listed).designs[0]
    if space.choices or space.action_size > MOST_CONTINUOUS:
        return None
    shares = torch.quasirandom.SobolEngine(space.action_size, True, draw_seed() % 2**31).draw(SCATTERED)
    return actions.pool(OVERHANG * (2 * shares - 1)).designs[0].unique(dim=0)
