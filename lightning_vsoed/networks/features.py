"""What the networks see of an experiment, whatever its units."""

import itertools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..problem.candidates import Candidates
from ..problem.spec import ProblemSpec
from ..problem.trajectories import History, Trajectories
from ..problem.variables import Variable, width
from .layers import constant

ONE_HOT = 32  # a choice among more numbers than this is known by its rank alone
# A context is one of the actor's many inputs, and at their size its effect on the designs is learned slowly.
CONTEXT_GAIN = 4.0


class Features(nn.Module):
    """Columns: the design's position; the observation scaled, and its signed log; the ``settings``, which are choices
    one-hot and the columns of candidates; labelled results one-hot; the ``context``; and flags of ``lost`` readings."""

    reach: Tensor
    centre: Tensor
    scale: Tensor
    origin: Tensor
    grain: Tensor
    spread: Tensor
    lowest: Tensor
    highest: Tensor
    context_centre: Tensor
    context_scale: Tensor

    def __init__(self, problem: ProblemSpec, lost: bool) -> None:
        super().__init__()
        self.problem, self.space = problem, problem.design_space()
        self.positions, self.observed = self.space.action_size, width(problem.observations)
        choices = [(p.columns.start, c) for p, c in self.space.choices if not isinstance(c, Candidates)]
        self.one_hot = [(column, c) for column, c in choices if c.labelled or len(c.values) <= ONE_HOT]
        self.result_labels, self.context_labels = _labelled(problem.observations), _labelled(problem.context)
        for part, table in self.space.tables:
            constant(self, f"table_{part.columns.start}", table.features)
        sizes = [
            self.positions,
            self.observed,
            self.observed,
            sum(len(c.values) for _, c in self.one_hot) + sum(t.features.shape[1] for _, t in self.space.tables),
            sum(self.result_labels.values()),
            width(problem.context) + sum(self.context_labels.values()),
            lost * self.observed,
        ]
        ends = [0, *itertools.accumulate(sizes)]
        _, self.results, _, self.settings, _, self.context, self.lost = map(slice, ends, ends[1:])
        self.size = ends[-1]
        for name in ("context_centre", "context_scale") if problem.context else ():
            self.register_buffer(name, torch.ones(width(problem.context), dtype=torch.float64))
        # Positions run from -reach to reach: about one unit for the spread of interesting designs.
        self.register_buffer("reach", torch.tensor(2.0))
        for name in ("centre", "scale", "origin", "grain", "spread"):
            self.register_buffer(name, torch.ones(self.observed, dtype=torch.float64))
        self.register_buffer("lowest", torch.full((self.observed,), math.inf, dtype=torch.float64))
        self.register_buffer("highest", torch.full((self.observed,), -math.inf, dtype=torch.float64))

    def fit(self, pilot: Trajectories, parameters: list[Tensor]) -> None:
        """Scale observations by the pilot's, and positions by the prior spread of any places."""
        places = [
            self.space.position(values[:, block])
            for model, values in zip(self.problem.models, parameters, strict=True)
            for block in model.places
        ]
        if places:
            self.reach.copy_((1 / torch.cat(places).std(0).mean()).clamp(1.5, 16))
        for i, column in enumerate(pilot.observations.flatten(0, 1).unbind(-1)):
            ordered = column.sort().values
            low, median, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.001, 0.5, 0.999))
            typical = column.clamp(low, high)
            scale = float(max(typical.std(), (high - low) / 4)) or float(column.std()) or 1.0
            # Small differences matter near zero if the data come near it, else near their middle.
            origin = 0.0 if low - 0.05 * scale <= 0 <= high + 0.05 * scale else float(median)
            gaps = (column - origin).abs()
            gaps = gaps[gaps > 1e-6 * scale].sort().values
            grain = float(gaps[len(gaps) // 50]) if len(gaps) else scale
            self.centre[i], self.scale[i], self.origin[i], self.grain[i] = typical.mean(), scale, origin, grain
            self.spread[i] = ((column - origin) / grain).asinh().square().mean().sqrt().clamp(min=1) / 1.5
        self.note_range(pilot.observations)
        if self.problem.context:
            low, median, high = pilot.context.quantile(pilot.context.new_tensor([0.16, 0.5, 0.84]), dim=0)
            scale = ((high - low) / 2).where(high > low, pilot.context.std(0))
            self.context_centre.copy_(median)
            self.context_scale.copy_(scale.where(scale > 0, 1.0) / CONTEXT_GAIN)

    def note_range(self, observations: Tensor) -> None:
        """Widen the record of what training saw."""
        torch.minimum(self.lowest, observations.nan_to_num(math.inf).amin((0, 1)), out=self.lowest)
        torch.maximum(self.highest, observations.nan_to_num(-math.inf).amax((0, 1)), out=self.highest)

    def standardized(self, features: Tensor) -> Tensor:
        """The observations in ``features``, less ``centre`` and over ``scale``."""
        return (features[..., self.results] / 6).sinh() * 6

    def forward(self, history: History, start: int = 0) -> Tensor:
        """Of the experiments from ``start`` on, ``[batch, k, size]`` in float32."""
        designs, observations = history.designs[:, start:], history.observations[:, start:]
        parts = [
            self.space.position(designs) * self.reach,
            ((observations - self.centre) / (6 * self.scale)).asinh() * 6,
            ((observations - self.origin) / self.grain).asinh() / self.spread,
            *(F.one_hot(c.index(designs[..., column]), len(c.values)) for column, c in self.one_hot),
            *(
                self.get_buffer(f"table_{p.columns.start}")[designs[..., p.columns.start].long()]
                for p, _ in self.space.tables
            ),
            *_one_hot(observations, self.result_labels),
            *([self._context(history).expand(-1, designs.shape[1], -1)] if self.problem.context else []),
            observations.isnan()[..., : self.lost.stop - self.lost.start],
        ]
        # A simulator's NaN is reported when the rollout ends; until then designs stay valid.
        return torch.cat(parts, -1).float().nan_to_num(0.0, 0.0, 0.0)

    def at_start(self, history: History) -> Tensor:
        """What stands for the latest experiment before there is one: the context alone, ``[batch, 1, size]``."""
        features = self.reach.new_zeros(len(history), 1, self.size)
        if self.problem.context:
            features[..., self.context] = self._context(history)
        return features

    def latest_by_stage(self, features: Tensor) -> Tensor:
        """``[batch, k, size] -> [batch, k + 1, size]``, with what :meth:`at_start` gives in front."""
        latest = F.pad(features, (0, 0, 1, 0))
        latest[:, 0, self.context] = features[:, 0, self.context]
        return latest

    def _context(self, history: History) -> Tensor:
        scaled = ((history.context - self.context_centre) / (3 * self.context_scale)).asinh() * 3
        return torch.cat([scaled, *_one_hot(history.context, self.context_labels)], -1)[:, None]


def _labelled(variables: Sequence[Variable]) -> dict[int, int]:
    """The number of labels of each column that has some."""
    counts = [len(variable.labels) for variable in variables for _ in range(variable.size)]
    return {column: count for column, count in enumerate(counts) if count}


def _one_hot(values: Tensor, counts: dict[int, int]) -> list[Tensor]:
    return [values[..., column, None] == torch.arange(count, device=values.device) for column, count in counts.items()]
