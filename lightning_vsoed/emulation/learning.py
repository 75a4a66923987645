"""From one model's calls to its learned likelihood and its accuracy."""

import torch

from ..errors import require
from ..problem.model import Model
from ..problem.precision import coarse
from ..problem.problem import Problem
from ..problem.variables import width
from .accuracy import ModelAccuracy
from .calls import Calls
from .features import choose_features, feature_matrix, inputs_of
from .fitting import Examples, fit_sampler, fit_solver
from .heads import Head, ResultName
from .likelihood import LearnedLikelihood, LikelihoodSpec
from .limits import limit_rules
from .mixture import MixtureForm, ResultColumn
from .network import NetworkEnsemble
from .results import FAMILIES
from .sampler import SamplerHead
from .scales import Scale
from .solver import SolverHead, solver_head
from .uncertainty import MATERIAL, error_model, noise_is_uninformative, repeats
from .validation import measure

HELD_OUT, MOST_HELD_OUT = 0.1, 2000  # the share and the number of calls that measure the accuracy


def fit_likelihood(
    problem: Problem, model: Model, calls: Calls, choices: list[list[ResultColumn]], label: str | None
) -> tuple[LearnedLikelihood, ModelAccuracy]:
    """Learn from ``calls``, some of which are held out. ``choices`` describe the columns of sampled results."""
    inputs = inputs_of(problem, model, calls.inputs)
    features = choose_features(problem, model, inputs)
    examples = Examples(inputs, feature_matrix(features, inputs), calls.results)
    train, test = examples.split(min(MOST_HELD_OUT, max(8, round(HELD_OUT * len(examples)))))
    shared = repeats(problem.horizon, width(model.prior.variables))
    wide = model.dtype == torch.float64 or any(_is_coarse(own[0].scale) for own in choices)

    limits = limit_rules(calls.inputs, inputs)
    head: Head
    if solver := solver_head(calls.results, inputs, wide, shared**-0.5):
        head, networks = fit_solver(solver, train, label)
    else:
        names = tuple(ResultName(name, own.shape) for name, own in calls.results.items())
        require(
            not limits or len(choices) == 1,
            f"emulate() learns several results with a Censored among them only if all are {', '.join(FAMILIES)}, and "
            "observe() draws no noise of its own. Use one of those, or return plain values that stop at the limit.",
        )
        head, networks = fit_sampler(SamplerHead(names, wide, MixtureForm(())), choices, train, label)
    layers = networks.layers(0)

    can_widen = bool(head.widenable) and noise_is_uninformative(head, layers, features, inputs)
    factor = _calibration(head, networks, test) if solver else 1.0
    error = error_model(head, networks, train.x, head.targets(train.results), shared, can_widen, factor)
    counts = solver and any(argument.family == "Poisson" for argument in solver.arguments)
    if counts and shared * error.size < MATERIAL / 2:  # the planner is much faster with a plain Poisson
        error.log_variance = error.log_variance[:0]
    layers[-1] = torch.cat([layers[-1], error.log_variance, error.deviations.flatten(0, 1)])
    sampled, solved = head if isinstance(head, SamplerHead) else None, head if isinstance(head, SolverHead) else None
    spec = LikelihoodSpec(features, sampled, solved, len(error.log_variance), len(error.deviations), limits)
    likelihood = LearnedLikelihood(model, spec, layers)
    return likelihood, measure(likelihood, networks, test, error.size, shared)


def _is_coarse(scale: Scale) -> bool:
    return coarse(scale.centre, scale.spread)


def _calibration(head: Head, networks: NetworkEnsemble, test: Examples) -> float:
    """A solver's error is seen directly: the ratio of its square to that of the replicates' deviations."""
    outputs, targets = networks.predict(test.x), head.targets(test.results)[..., 0, :]
    # The logarithm keeps a few wild calls from deciding it.
    seen = head.distance(outputs[0], targets[0], targets).log1p().mean()
    deviations = torch.stack([head.distance(outputs[0], own, targets) for own in outputs[1:]])
    factors = torch.logspace(-1.5, 3, 91)
    return float(factors[((factors[:, None, None] * deviations).log1p().mean((1, 2)) - seen).abs().argmin()])
