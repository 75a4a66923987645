"""The emulator's own error, and the two ways in which it reaches the posterior and the choice of design.

The error is the same each time that an experiment is repeated, so it does not average out as noise does.

* As noise. The mean of ``n`` results with noise ``s`` and a shared error ``e`` has the variance ``s²/n + e²``, as if
  they were independent with the variance ``s² + n e²``. This keeps the problem as simple as it was. It needs results
  with a noise scale that says little about the parameters, since widening that scale would bias them.
* As a nuisance parameter, which adds to the outputs a random combination of the replicates' deviations.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.fitting import minimize
from ..problem.variables import Named
from .features import Feature, feature_matrix
from .heads import Head
from .network import NetworkEnsemble, basis, evaluate, ridge

#: The ratio of the error's variance to the posterior's from which it needs a nuisance parameter. Leaving out this
#: much makes a 90% interval hold the truth 87% of the time.
MATERIAL = 0.2
SCALE_SHARE = 0.25  # of a parameter's information that may come from the noise scale, if that is to be widened
STEPS = 300  # of the regression of the error's variance
MOST_ROWS = 8192  # that the error is estimated on


@dataclass
class ErrorModel:
    """Further rows for the last layer of the network, and what they mean."""

    log_variance: Tensor  # [widenable or 0, basis]: of the error to add to the noise
    deviations: Tensor  # [directions or 0, outputs, basis]: the change for a unit of each nuisance
    size: float  # the mean squared error of a prediction, in units of the noise


def repeats(horizon: int, parameters: int) -> float:
    """How many experiments share an error: between all of them, and an even share for each parameter."""
    return max(1.0, horizon / math.sqrt(max(parameters, 1)))


def error_model(
    head: Head, networks: NetworkEnsemble, x: Tensor, targets: Tensor, shared: float, can_widen: bool, factor: float
) -> ErrorModel:
    """From the replicates' deviations at ``x``, whose variance is multiplied by ``factor``.

    ``shared`` is the number of experiments that share an error.
    """
    x, targets = x[:, :MOST_ROWS], targets[..., 0, :MOST_ROWS]
    outputs, features = networks.predict(x), basis(networks.layers(0), x)
    deviations = (outputs[1:] - outputs[0]) * math.sqrt(factor)
    size = _mean_distance(head, outputs[0], deviations, targets)
    as_nuisance = not can_widen and shared * size > MATERIAL
    log_variance, directions = features.new_zeros(0, len(features)), features.new_zeros(0, head.size, len(features))
    if can_widen or (as_nuisance and head.widenable and size > 1):
        log_variance = _log_linear_fit(features, deviations[:, : head.widenable].square().mean(0))
        log_variance[:, -1] += math.log(shared if can_widen else 1.0)
    if as_nuisance:
        # The part of each deviation that the last layer can express, scaled up to the size of the whole.
        directions = torch.stack([ridge(features, own, 1e-3) for own in deviations])
        for _ in range(3):
            directions *= math.sqrt(size / max(_mean_distance(head, outputs[0], directions @ features, targets), 1e-12))
        directions /= math.sqrt(len(directions))
    return ErrorModel(log_variance, directions, size)


def noise_is_uninformative(head: Head, layers: list[Tensor], features: tuple[Feature, ...], inputs: Named) -> bool:
    """Whether each parameter acts on the results mostly through their location."""
    inputs = {name: x[:MOST_ROWS] for name, x in inputs.items()}

    def predicted(own: Named) -> tuple[Tensor, Tensor]:
        return head.location_and_noise(evaluate(layers, feature_matrix(features, own)), own)

    location, noise = predicted(inputs)
    for name in (name for name in inputs if name.startswith("p.") and len(noise)):
        other_location, other_noise = predicted(inputs | {name: inputs[name].roll(1, 0)})
        by_location = ((other_location - location).square() / (noise * other_noise)).sum(0).log1p().mean()
        by_scale = (2 * (other_noise / noise).log().square()).sum(0).log1p().mean()
        if by_scale > SCALE_SHARE * by_location + 0.01 * len(noise):
            return False
    return True


def _mean_distance(head: Head, outputs: Tensor, deviations: Tensor, targets: Tensor) -> float:
    distances = torch.stack([head.distance(outputs, outputs + own, targets) for own in deviations]).mean(0)
    # The worst few lie in corners of the widened prior, which say little of an experiment.
    return float(distances.clamp(max=distances.quantile(0.95)).mean())


def _log_linear_fit(features: Tensor, squares: Tensor) -> Tensor:
    """A gamma regression of ``squares [outputs, rows]`` on ``features``, whose last row is ones."""
    mean, spread = features[:-1].mean(1, keepdim=True), features[:-1].std(1, keepdim=True) + 1e-2
    white, level = (features[:-1] - mean) / spread, squares.mean(1, keepdim=True) + 1e-12
    # The floor keeps the fit from chasing places where the replicates happen to agree.
    ratios = squares / level + 0.05
    slopes, intercept = (
        torch.zeros(len(squares), len(white), requires_grad=True),
        torch.zeros_like(level).requires_grad_(),
    )

    def loss() -> Tensor:
        rows = torch.randint(white.shape[1], (512,))
        log_ratio = slopes @ white[:, rows] + intercept
        return (log_ratio + ratios[:, rows] * (-log_ratio).exp()).mean(1).sum() + 0.01 * slopes.square().sum()

    minimize([slopes, intercept], loss, STEPS, rate=0.02)
    unscaled = slopes.detach() / spread.T
    return torch.cat([unscaled, intercept.detach() + level.log() - unscaled @ mean], 1)
