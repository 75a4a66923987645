"""What the networks see of an experiment, whatever its units."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..problem.spec import ProblemSpec
from ..problem.trajectories import Trajectories
from ..problem.variables import width

ONE_HOT = 32  # a choice among more numbers than this is known by its rank alone


class Features(nn.Module):
    """Columns: the design's position, the observation scaled, its signed log, choices one-hot."""

    reach: Tensor
    centre: Tensor
    scale: Tensor
    origin: Tensor
    grain: Tensor
    spread: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(self, problem: ProblemSpec) -> None:
        super().__init__()
        self.problem, self.space = problem, problem.design_space()
        self.positions, self.observed = self.space.action_size, width(problem.observations)
        self.one_hot = [(p, c) for p, c in self.space.choices if c.labelled or len(c.values) <= ONE_HOT]
        self.size = self.positions + 2 * self.observed + sum(len(c.values) for _, c in self.one_hot)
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

    def note_range(self, observations: Tensor) -> None:
        """Widen the record of what training saw."""
        torch.minimum(self.lowest, observations.amin((0, 1)), out=self.lowest)
        torch.maximum(self.highest, observations.amax((0, 1)), out=self.highest)

    def forward(self, designs: Tensor, observations: Tensor) -> Tensor:
        """``[..., design], [..., observation] -> [..., size]`` in float32."""
        parts = [
            self.space.position(designs) * self.reach,
            ((observations - self.centre) / (6 * self.scale)).asinh() * 6,
            ((observations - self.origin) / self.grain).asinh() / self.spread,
            *(F.one_hot(c.index(designs[..., p.columns.start]), len(c.values)) for p, c in self.one_hot),
        ]
        # A simulator's NaN is reported when the rollout ends; until then designs stay valid.
        return torch.cat(parts, -1).float().nan_to_num(0.0, 0.0, 0.0)
