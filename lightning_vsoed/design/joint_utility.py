"""What several designs are worth together, when none of them sees another's result: their gain less their cost."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..inference.observations import ObservationDistribution, Output, joint_distribution
from ..inference.particles import Particles
from . import laplace
from .fantasies import drawn_models, extended, repeated, shared_among
from .gain import model_information, summed_information
from .groups import by_parameters, by_prediction
from .nested import nested_gain, truth_indices
from .utility import in_chunks

TRUTHS_IN_SCENARIO = 32  # where they share contrasts, which each scenario has to simulate again
MODEL_DRAWS = 128  # the fewest of each model that the gain about the model is estimated from
# A chunk of candidates is made smaller once it holds more results than this for each draw, to bound the memory.
COLUMNS_IN_CHUNK = 64


@dataclass
class _Draws:
    """One model's draws for one target: ``contrasts`` in runs of ``group``, then the truths with their neighbours."""

    target: str
    model: int
    values: Tensor  # [rows * candidates * scenarios, count, width]
    contrasts: int = 0
    group: int = 1
    truths: Tensor | None = None  # their indices among the contrasts
    outputs: list[Output] = field(default_factory=list)  # of the designs so far

    def distribution(self) -> ObservationDistribution:
        return joint_distribution(self.outputs, *self.values.shape[:2])

    def result(self, outputs: list[Output], scenarios: int) -> Tensor:
        """A result of each scenario's first truth, ``[groups, columns]``. Only the scenarios differ in their noise."""
        count = self.values.shape[1]
        drawn = joint_distribution(outputs, len(self.values) // scenarios, scenarios * count).draw()
        return drawn[..., self.contrasts :: count].mT.flatten(0, 1).double()


@dataclass(frozen=True)
class JointUtility:
    """For a batch of posteriors. It is averaged over scenarios, each a context and a path of simulated results.

    One scenario is enough, unless the context is not known or the simulator or the cost reads earlier results.

    Attributes:
        particles: The posteriors, with ``fantasies`` rows for each history, whose mean counts.
        weights: The goal's, by target.
        contrasts: Draws for nested Monte Carlo. With none, the Laplace approximation stands alone.
        any_context: Whether the designs serve contexts drawn from their prior, and not the history's own.
        with_cost: Whether the cost is taken off the gain.
        pending: Designs ``[batch, k, design]`` that come first, and whose results the posteriors do not hold.
    """

    particles: Particles
    weights: dict[str, float]
    contrasts: int = 0
    fantasies: int = 1
    any_context: bool = False
    with_cost: bool = True
    pending: Tensor | None = None

    @torch.no_grad()
    def __call__(self, designs: Tensor, truths: int) -> Tensor:
        """``[batch, candidates, steps, design] -> [batch, candidates]``, all from the same simulated ``truths``."""
        if self.pending is not None:
            designs = torch.cat([self.pending[:, None].expand(-1, designs.shape[1], -1, -1), designs], 2)
        truths = shared_among(truths, self.fantasies)
        designs = designs.repeat_interleave(self.fantasies, 0)
        varied, shared = self.follows_paths or self.any_context, self.contrasts or "model" in self.weights
        scenarios = (
            math.ceil(truths / (TRUTHS_IN_SCENARIO if shared else 1)) if varied or "model" in self.weights else 1
        )

        def worth(rows: slice, candidates: slice) -> Tensor:
            return self._worth(self.particles[rows], designs[rows, candidates], scenarios, truths // scenarios)

        values = in_chunks(worth, len(designs), designs.shape[1], self._load(designs.shape[2], scenarios, truths))
        return values.double().unflatten(0, (-1, self.fantasies)).mean(1).nan_to_num(-math.inf, -math.inf)

    @property
    def past(self) -> Tensor:
        """The designs that are done or pending, ``[batch, k, design]``."""
        done = self.particles.history.designs[:: self.fantasies]
        return done if self.pending is None else torch.cat([done, self.pending], 1)

    @property
    def follows_paths(self) -> bool:
        """Whether the simulator or the cost reads earlier results, so that those must be simulated."""
        problem = self.particles.filter.simulator.problem
        return any("history" in wants for wants in (problem.cost_wants, *(m.observe_wants for m in problem.models)))

    def _load(self, steps: int, scenarios: int, truths: int) -> int:
        """About how many rows of the simulator one candidate takes, or their equal in memory."""
        size = max(coordinates.size for coordinates in self.particles.filter.coordinates)
        rows = truths * (1 + size) + scenarios * max(self.contrasts, MODEL_DRAWS * ("model" in self.weights))
        columns = steps * self.particles.history.observations.shape[2] + bool(self.contrasts) * truths // scenarios
        return rows * math.ceil(columns / COLUMNS_IN_CHUNK)

    def _worth(self, particles: Particles, designs: Tensor, scenarios: int, truths: int) -> Tensor:
        """``[rows, candidates]``. Inside, the flat batch runs over rows, then candidates, then scenarios."""
        simulator, rows, candidates = particles.filter.simulator, len(designs), designs.shape[1]
        history = repeated(particles.history, candidates * scenarios)
        if self.any_context:
            history = replace(history, context=simulator.draw_context(scenarios).repeat(rows * candidates, 1))
        probabilities = particles.log_models.exp().repeat_interleave(candidates * scenarios, 0)
        true_model = drawn_models(particles, scenarios).repeat_interleave(candidates, 0).flatten()
        all_draws = [self._draws(particles, *key, candidates, scenarios, truths) for key in self._targets()]

        total = torch.zeros(len(history), dtype=torch.float64)
        result = history.observations.new_zeros(len(history), history.observations.shape[2])
        for design in designs.flatten(0, 1).repeat_interleave(scenarios, 0).unbind(1):
            total -= simulator.cost(design, history) if self.with_cost else 0
            for draws in all_draws:
                outputs = particles.filter.likelihoods[draws.model].outputs(
                    draws.values, design[:, None], history, False
                )
                draws.outputs += outputs
                if self.follows_paths:
                    result = draws.result(outputs, scenarios).where((true_model == draws.model)[:, None], result)
            history = extended(history, design, result)

        for draws in (draws for draws in all_draws if draws.target != "model"):
            gain = _gain(particles, draws, history.context)
            total += self.weights[draws.target] * probabilities[:, draws.model] * gain
        if "model" in self.weights:
            rivals = [draws.distribution() for draws in all_draws if draws.target == "model"]
            total += self.weights["model"] * model_information(rivals, probabilities)
        return total.view(rows, candidates, scenarios).mean(2)

    def _targets(self) -> list[tuple[str, int]]:
        """The targets and models that need draws. A model with no target of its own still has to give paths."""
        found = []
        for model, spec in enumerate(self.particles.filter.simulator.spec.models):
            own = [target for target in self.weights if target == "model" or spec.variables(target)]
            found += [(target, model) for target in own or ["model"]]
        return found

    def _draws(
        self, particles: Particles, target: str, model: int, candidates: int, scenarios: int, truths: int
    ) -> _Draws:
        draws, rows = _Draws(target, model, torch.empty(0)), len(particles.history)
        if target == "model":
            values = torch.stack(
                [particles.draws(model, max(self.contrasts, MODEL_DRAWS)) for _ in range(scenarios)], 1
            )
        elif self.contrasts:
            grouped = by_parameters if target == "parameters" else by_prediction
            each = [grouped(particles, model, self.contrasts) for _ in range(scenarios)]
            values = torch.stack([contrasts for contrasts, _ in each], 1)
            draws.contrasts, draws.group = values.shape[2], each[0][1]
            draws.truths = truth_indices(min(truths, draws.contrasts), draws.contrasts, draws.group)
            near = laplace.with_neighbours(particles, model, values[:, :, draws.truths].flatten(1, 2))
            values = torch.cat([values, near.reshape(rows, scenarios, -1, near.shape[-1])], 2)
        else:
            near = laplace.with_neighbours(particles, model, particles.draws(model, scenarios * truths))
            values = near.reshape(rows, scenarios, -1, near.shape[-1])
        draws.values = values[:, None].expand(-1, candidates, -1, -1, -1).flatten(0, 2)
        return draws


def _gain(particles: Particles, draws: _Draws, context: Tensor) -> Tensor:
    """About one model's parameters or predictions, ``[groups]``."""
    coordinates, found = particles.filter.coordinates[draws.model], draws.distribution()
    if draws.contrasts and (table := found.probabilities()) is not None:  # few outcomes are summed over exactly
        return summed_information(table[..., : draws.contrasts], draws.group)
    precision = laplace.precision(found, coordinates.size, draws.contrasts)
    if draws.target == "parameters":
        gain = laplace.parameter_gain(precision, coordinates.of_interest)
    else:
        near = draws.values[:, draws.contrasts :].unflatten(1, (-1, 1 + coordinates.size))
        gain = laplace.prediction_gain(precision, *laplace.prediction_slopes(particles, draws.model, near, context))
    if draws.truths is not None:
        hidden = laplace.half_log_det(precision) - gain
        gain = nested_gain(found, draws.truths, draws.contrasts, draws.group, gain, hidden)
    return gain.mean(1)
