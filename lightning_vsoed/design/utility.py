"""What one design is worth to a posterior: the goal's expected gain, less the cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..emulation.likelihood import NUISANCE
from ..errors import SimulationError
from ..inference.likelihood import CHUNK
from ..inference.observations import ObservationDistribution
from ..inference.particles import Particles
from ..problem.distributions import draw_seed, unvalidated
from ..problem.trajectories import History
from ..seeding import torch_seeded
from .fantasies import repeated, shared_among
from .gain import information, model_information
from .groups import GROUPED, by_parameters, by_prediction

FEWEST_DRAWS = 32  # as many as the results that are simulated
PLAUSIBLE = 0.01  # the probability from which a model has a say in the design
COLUMNS_IN_ROW = 8  # of a result, that take about as long as one row of a simulator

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


class Utility:
    """For a batch of histories. ``particles`` may hold ``fantasies`` rows for each, whose mean counts."""

    def __init__(self, particles: Particles, weights: dict[str, float], fantasies: int = 1) -> None:
        self.particles, self.weights, self.fantasies = particles, weights, fantasies
        self.history, self.likelihoods = particles.history[::fantasies], particles.filter.likelihoods
        self.simulator, self.probabilities = particles.filter.simulator, particles.log_models.exp()

    @property
    def load(self) -> int:
        """The simulator's rows for each draw asked for."""
        each = {"model": 1, "prediction": GROUPED}
        models = (likelihood.model for likelihood in self.likelihoods)
        return sum(each.get(t, GROUPED if model.nuisance.variables else 1) for model in models for t in self.weights)

    def __call__(self, designs: Tensor, count: int) -> Tensor:
        """``[batch, candidates, design] -> [batch, candidates]``, from about ``count`` draws of each model."""
        draws = self._draws(max(FEWEST_DRAWS, shared_among(count, self.fantasies)))
        designs = designs.repeat_interleave(self.fantasies, 0)

        def worth(rows: slice, candidates: slice) -> Tensor:
            history, own = self.particles.history[rows], designs[rows, candidates]
            found = {
                key: self.likelihoods[key[1]].distribution(x[rows], own, history, False)
                for key, (x, _) in draws.items()
            }
            probabilities = self.probabilities[rows].repeat_interleave(own.shape[1], 0)
            return self._gain(found, draws, probabilities) - self.cost(own, history)

        weight = max(x.shape[1] for x, _ in draws.values()) * math.ceil(
            self.history.observations.shape[2] / COLUMNS_IN_ROW
        )
        values = in_chunks(worth, len(designs), designs.shape[1], weight + self.history.stage)
        return values.double().unflatten(0, (-1, self.fantasies)).mean(1).float().nan_to_num(-math.inf, -math.inf)

    def require_defined(self, designs: Tensor) -> None:
        """Refuse the best ``designs [batch, design]`` if their utility is NaN: the search then had nothing to go by."""
        designs, history = designs.repeat_interleave(self.fantasies, 0)[:, None], self.particles.history
        undefined = {"cost() returned NaN": torch.as_tensor(self.cost(designs, history)).isnan().expand(len(designs))}
        for model, likelihood in enumerate(self.likelihoods):
            found = likelihood.distribution(self.particles.draws(model, FEWEST_DRAWS), designs, history, False)
            if (table := found.probabilities()) is None:
                drawn = found.draw(strict=False)
                table = found.log_prob(drawn[None]).masked_fill(drawn.isnan().any(1), math.nan)
            of_model = f' of "{self.simulator.spec.models[model].name}"' * (len(self.likelihoods) > 1)
            cause = f"observe(){of_model} returned NaN, or invalid arguments, for all parameters that the results allow"
            undefined[cause] = table.isnan().any(0).all(-1) & (self.probabilities[:, model] > PLAUSIBLE)
        for cause, rows in undefined.items():
            for design in designs[rows, 0][:1].tolist():
                where = ", ".join(map("{}={:.6g}".format, self.simulator.problem.design.names, design))
                raise SimulationError(
                    f"No design can be chosen for experiment {history.stage + 1}: {cause}, even at the best design "
                    f"found ({where}). Mend it for this stage and these earlier results."
                )

    def _draws(self, count: int) -> Draws:
        draws: Draws = {}
        for model, spec in enumerate(self.simulator.spec.models):
            if "parameters" in self.weights and spec.parameters:
                # Long runs are summed up as normals, which misjudges a skewed result. An emulator's error is small
                # beside the noise, so two draws can stand for it.
                likelihood = self.likelihoods[model]
                paired = likelihood.form == "other" and likelihood.model.nuisance.names == [NUISANCE]
                draws["parameters", model] = by_parameters(self.particles, model, count, paired)
            if "prediction" in self.weights and spec.predictions:
                draws["prediction", model] = by_prediction(self.particles, model, count)
            if "model" in self.weights:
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
