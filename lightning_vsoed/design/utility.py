"""What a design is worth to a posterior: the goal's expected gain, less the cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..inference.likelihood import CHUNK
from ..inference.observations import ObservationDistribution, Output, joint_distribution
from ..inference.particles import Particles
from ..problem.design import DesignSpace
from ..problem.distributions import draw_seed, unvalidated
from ..problem.problem import Problem
from ..problem.spaces import Moves
from ..problem.times import Times
from ..problem.trajectories import History
from ..seeding import torch_seeded
from .fantasies import extended, repeated
from .gain import information, model_information
from .groups import GROUPED, by_parameters, by_prediction

AHEAD, FAR = 12, 128  # experiments that a plan counts; and that it spans, where time only runs on
# The extra weight of a plan's first result, which can steer the later designs. Times get none, as time
# that has passed cannot be had back.
PROMPT = 0.25

Draws = dict[tuple[str, int], tuple[Tensor, int]]  # by target and model: draws, and the length of their runs


def in_chunks(function: Callable[[slice, slice], Tensor], rows: int, candidates: int, weight: int) -> Tensor:
    """``function(rows, candidates)`` piece by piece, each with the same noise: ``[rows, candidates]``.

    One row and candidate take ``weight`` rows of the simulator.
    """
    across = min(candidates, max(1, CHUNK // weight))
    down, seed, lines = max(1, CHUNK // (weight * across)), draw_seed(), []
    with unvalidated():
        for row in range(0, rows, down):
            pieces = []
            for first in range(0, candidates, across):
                with torch_seeded(seed):
                    piece = function(slice(row, row + down), slice(first, first + across))
                pieces.append(piece.view(min(down, rows - row), -1))
            lines.append(torch.cat(pieces, 1))
    return torch.cat(lines)


def reach(problem: Problem) -> int:
    """How many experiments a plan spans: more than one where a design changes what later ones can do."""
    kinds = {type(part.space) for part in problem.design.parts}
    if any("history" in model.observe_wants for model in problem.models):
        return AHEAD
    return FAR if Times in kinds else AHEAD // 2 if Moves in kinds else 1


def planned(space: DesignSpace, action: Tensor, past: Tensor) -> Tensor:
    """The design for a plan's action. There a time is a place in its range, and not a share of what remains."""
    design = space.decode(action, past)
    if not (parts := [part for part in space.parts if isinstance(part.space, Times)]):
        return design
    action = action.clone()
    for part in parts:
        assert isinstance(part.space, Times)
        design[:, part.columns] = part.space.low + part.space.span * (action[:, part.actions] + 1) / 2
        action[:, part.actions] = space.encode(design, past)[:, part.actions]
    return space.decode(action, past)


class Utility:
    """For a batch of histories. ``particles`` may hold ``fantasies`` rows for each, whose mean counts."""

    def __init__(
        self,
        particles: Particles,
        weights: dict[str, float],
        space: DesignSpace,
        fantasies: int = 1,
        greedy: bool = False,
    ) -> None:
        self.particles, self.weights, self.space, self.fantasies = particles, weights, space, fantasies
        self.history, self.likelihoods = particles.history[::fantasies], particles.filter.likelihoods
        self.simulator, self.probabilities = particles.filter.simulator, particles.log_models.exp()
        self.reads_history = any(likelihood.reads_history for likelihood in self.likelihoods)
        self.steps = 1 if greedy else min(space.horizon - self.history.stage, reach(self.simulator.problem))
        self.prompt = 0.0 if any(isinstance(part.space, Times) for part in space.parts) else PROMPT

    def span_round(self, left: int) -> None:
        """Let a plan span the next few of the ``left`` designs of a round, none of which will see another's result."""
        self.steps, self.prompt = min(left, self.space.horizon - self.history.stage, 3), 0.0

    @property
    def load(self) -> int:
        """The simulator's rows for each draw asked for."""
        each = {"model": 1, "prediction": GROUPED}
        models = (likelihood.model for likelihood in self.likelihoods)
        return sum(each.get(t, GROUPED if model.nuisance.variables else 1) for model in models for t in self.weights)

    def __call__(self, designs: Tensor, count: int, later: Tensor | None = None) -> Tensor:
        """``[batch, candidates, design] -> [batch, candidates]``, from about ``count`` draws of each model.

        With the actions ``later [batch, candidates, steps - 1, action]`` it is the worth of the whole plan.
        """
        draws = self._draws(max(32, count // math.isqrt(2 * self.fantasies - 1)))
        designs = designs.repeat_interleave(self.fantasies, 0)
        later = None if later is None else later.repeat_interleave(self.fantasies, 0)

        def worth(rows: slice, candidates: slice) -> Tensor:
            own = {key: (x[rows], group) for key, (x, group) in draws.items()}
            history, probabilities, first = (
                self.particles.history[rows],
                self.probabilities[rows],
                designs[rows, candidates],
            )
            probabilities = probabilities.repeat_interleave(first.shape[1], 0)
            if later is not None:
                return self._plan(own, history, probabilities, first, later[rows, candidates])
            found = {
                key: self.likelihoods[key[1]].distribution(x, first, history, False) for key, (x, _) in own.items()
            }
            return self._gain(found, own, probabilities) - self.cost(first, history)

        columns = self.history.observations.shape[2] * (1 if later is None else min(self.steps, AHEAD))
        weight = max(x.shape[1] for x, _ in draws.values()) * math.ceil(columns / 8)
        values = in_chunks(worth, len(designs), designs.shape[1], weight + self.history.stage)
        return values.double().unflatten(0, (-1, self.fantasies)).mean(1).float().nan_to_num(-math.inf, -math.inf)

    def _draws(self, count: int) -> Draws:
        draws: Draws = {}
        for model, spec in enumerate(self.simulator.spec.models):
            if "parameters" in self.weights and spec.parameters:
                draws["parameters", model] = by_parameters(self.particles, model, count)
            if "prediction" in self.weights and spec.predictions:
                draws["prediction", model] = by_prediction(self.particles, model, count)
            if "model" in self.weights or (self.reads_history and len(self.likelihoods) > 1):
                draws["model", model] = self.particles.draws(model, count), 1
        return draws

    def _gain(
        self, found: dict[tuple[str, int], ObservationDistribution], draws: Draws, probabilities: Tensor
    ) -> Tensor:
        total = torch.zeros(len(probabilities))
        for (target, model), own in found.items():
            if target != "model":
                total += (
                    self.weights[target] * probabilities[:, model].float() * information(own, draws[target, model][1])
                )
        if "model" in self.weights:
            rivals = [found["model", model] for model in range(probabilities.shape[1])]
            total += self.weights["model"] * model_information(rivals, probabilities)
        return total

    def cost(self, designs: Tensor, history: History) -> Tensor | float:
        """``[batch * candidates]``."""
        if self.simulator.problem.cost is None:
            return 0.0
        return self.simulator.cost(designs.flatten(0, 1), repeated(history, designs.shape[1]))

    def _plan(self, draws: Draws, history: History, probabilities: Tensor, first: Tensor, later: Tensor) -> Tensor:
        """The joint gain of a plan's results. A simulator that reads earlier ones is given those of one draw."""
        candidates, design, later = first.shape[1], first.flatten(0, 1), later.flatten(0, 1)
        history = repeated(history, candidates)
        draws = {key: (x.repeat_interleave(candidates, 0), group) for key, (x, group) in draws.items()}
        readings: dict[tuple[str, int], list[Output]] = {key: [] for key in draws}
        result = history.observations.new_zeros(len(design), history.observations.shape[2])
        counted = set(torch.linspace(0, self.steps - 1, AHEAD).round().long().tolist())
        total = torch.zeros(len(design))
        for step in range(self.steps):
            design = planned(self.space, later[:, step - 1], history.designs) if step else design
            if step in counted:
                found = {}
                for key, (x, _) in draws.items():
                    own = self.likelihoods[key[1]].outputs(x, design[:, None], history, False)
                    found[key], readings[key] = joint_distribution(own, len(x), x.shape[1]), readings[key] + own
                total -= self.cost(design[:, None], history)
                if not step and self.prompt:
                    total = (1 + self.prompt) * total + self.prompt * self._gain(found, draws, probabilities)
                if self.reads_history or "history" in self.simulator.problem.cost_wants:
                    for (_, model), each in found.items():
                        result = each.draw()[..., 0].double().where((probabilities.argmax(1) == model)[:, None], result)
            history = extended(history, design, result)
        whole = {key: joint_distribution(readings[key], len(x), x.shape[1]) for key, (x, _) in draws.items()}
        return total + self._gain(whole, draws, probabilities)
