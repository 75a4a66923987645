"""Finding blocks of parameters that are places in the design space, and that are worth measuring at.

A parameter is a coordinate of a place if the likelihood depends on it only through its difference from a design
variable, or for a logarithmic interval through their ratio.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.likelihood import ModelLikelihood
from ..problem.distributions import unvalidated
from ..problem.spaces import Interval
from ..problem.spec import Blocks
from ..problem.trajectories import History
from ..problem.variables import pack
from ..simulation.outputs import realize_all

EXPERIMENTS = 256  # in each test; several times the number of parameters that are regressed on
STEP = 2e-4  # of the finite differences, as a share of a design's range: well above float32's rounding
UNEXPLAINED = 0.1  # the share of a design variable's slope that the parameters' slopes may fail to cancel
LEAST_CANCELLED = 0.7  # of the experiments, by weight; rounding and the ends of the ranges spoil the others
NEAR = 0.1  # the share of the way to another draw of the prior at which a guess of the parameters lies
LEAST_RATIO = 2.0  # of the evidence at a guessed place to that elsewhere; a phase of a sine wave has π/2 at most
MOST_BLOCKS = 64  # ways to take one coordinate for each design variable that are tried


def place_blocks(likelihood: ModelLikelihood) -> Blocks:
    """Each block has a parameter for each design variable, in their order."""
    space, variables = likelihood.simulator.problem.design, likelihood.model.prior.variables
    movable = [i for i, kind in enumerate(v.kind for v in variables for _ in v.columns) if kind == "real"]
    intervals = [part.space for part in space.parts for _ in part.names if isinstance(part.space, Interval)]
    if likelihood.ordered or space.constraints or not len(movable) >= len(intervals) == space.size:
        return ()
    test = _PlaceTest(likelihood, intervals, movable)
    axes = [test.coordinates(axis) for axis in range(space.size)]
    if len({len(axis) for axis in axes}) > 1 or not axes[0]:
        return ()
    few = len(axes[0]) ** len(axes) <= MOST_BLOCKS
    ratios = {block: test.evidence_ratio(block) for block in (itertools.product if few else zip)(*axes)}
    blocks: list[tuple[int, ...]] = []
    for block in sorted(ratios, key=lambda block: -ratios[block]):
        used = [*itertools.chain(block, *blocks)]
        if ratios[block] > LEAST_RATIO and len(set(used)) == len(used):
            blocks.append(block)
    return tuple(sorted(blocks))


class _PlaceTest:
    """Single experiments, each with parameters and a context of its own."""

    def __init__(self, likelihood: ModelLikelihood, intervals: list[Interval], movable: list[int]) -> None:
        self.likelihood, self.intervals, self.movable = likelihood, intervals, movable
        self.truths, self.context = likelihood.prior_draws(EXPERIMENTS), likelihood.simulator.draw_context(EXPERIMENTS)
        self.low, self.high = torch.tensor([(own.low, own.high) for own in intervals], dtype=torch.float64).T

    def coordinates(self, axis: int) -> list[int]:
        """The parameters whose steps change the log-likelihood as the opposite step of this design variable does."""
        interval, space = self.intervals[axis], self.likelihood.simulator.problem.design
        history = self._experiments(space.random(self.truths.new_zeros(EXPERIMENTS, 0, space.size)))
        draws = self.truths[:, None, None].repeat(1, len(self.movable), 2, 1)
        for i, column in enumerate(self.movable):
            draws[:, i, :, column] = _about(self.truths[:, column], interval)
        changes = self.likelihood.log_prob(draws.flatten(1, 2), history).unflatten(1, (-1, 2)).diff()[..., 0]
        ends = []
        for end in _about(history.designs[:, 0, axis], interval).T:
            designs = history.designs.clone()
            designs[:, 0, axis] = end
            ends.append(self.likelihood.log_prob(self.truths[:, None], replace(history, designs=designs))[:, 0])
        return [self.movable[i] for i in _cancelling(changes, ends[1] - ends[0])]

    def evidence_ratio(self, block: tuple[int, ...]) -> float:
        """How much better a result tells the truth from a near guess at the guess's place than at another's."""
        guesses = self.truths.clone()
        guesses[:, self.movable] = self.truths.lerp(self.truths.roll(1, 0), NEAR)[:, self.movable]
        pairs, places = torch.stack([self.truths, guesses], 1), guesses[:, block].clamp(self.low, self.high)
        # The logarithm keeps a few decisive results from ruling the mean.
        at_own, at_others = (
            self.likelihood.log_prob(pairs, self._experiments(designs)).diff().abs().log1p().nan_to_num(0, 0).mean()
            for designs in (places, places.roll(EXPERIMENTS // 2, 0))
        )
        return float((at_own / at_others).nan_to_num(0.0))

    def _experiments(self, designs: Tensor) -> History:
        simulator, values = self.likelihood.simulator, self.likelihood.named(self.truths[:, None])
        with unvalidated():
            found = simulator.outcomes(self.likelihood.model, values, designs.clone(), 0, {}, {}, self.context)
            results = pack(simulator.observations, realize_all(found, simulator.observations, "observe"), designs)
        return History(designs[:, None], results[:, None], self.context)


def _about(values: Tensor, interval: Interval) -> Tensor:
    """A step on the interval's scale below and above each of ``values [count]``: ``[count, 2]``.

    They stay within the range of the values, and so within their support.
    """
    steps = values.new_tensor([-STEP, STEP])
    if interval.log:
        return (values[:, None] * (interval.high / interval.low) ** steps).clamp(values.min(), values.max())
    return (values[:, None] + interval.span * steps).clamp(values.min(), values.max())


def _cancelling(terms: Tensor, slope: Tensor) -> list[int]:
    """The columns of ``terms [count, columns]`` whose sum is minus ``slope [count]``, by least squares, if some are."""
    rows = torch.cat([terms, slope[:, None]], 1)
    rows = rows[rows.isfinite().all(1) & (slope != 0)]
    if len(rows) < 2 * rows.shape[1]:
        return []
    # Columns are scaled for their units. Rows above the usual size are scaled down, so that none rules the fit.
    units = rows.abs().mean(0).clamp(min=1e-300)
    sizes = (rows / units).norm(dim=1, keepdim=True)
    rows = rows / sizes.clamp(min=sizes.mean())
    scaled = rows / units
    fitted = torch.linalg.lstsq(scaled[:, :-1], -scaled[:, -1:], driver="gelsd").solution[:, 0] * units[-1] / units[:-1]
    chosen = (fitted.round() == 1).nonzero()[:, 0]
    weights = rows[:, -1].abs()
    cancelled = (rows[:, chosen].sum(1) + rows[:, -1]).abs() < UNEXPLAINED * weights
    return chosen.tolist() if weights[cancelled].sum() > LEAST_CANCELLED * weights.sum() else []
