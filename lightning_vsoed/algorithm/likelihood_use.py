"""Whether training may use a problem's likelihood, and whether it can afford to."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..emulation.likelihood import NUISANCE
from ..errors import require
from ..inference.likelihood import ModelLikelihood, likelihoods_of, why_no_likelihood
from ..problem.distributions import unvalidated
from ..problem.priors import Prior
from ..seeding import seeded
from ..simulation.simulator import Simulator
from .settings import Settings

MOST_WORK = 2_000  # numbers computed for one simulated experiment; the rewards call the simulator dozens of times more
CALL_OVERHEAD = 64  # a torch call costs at least as much as this many numbers


class LikelihoodUse:
    """The one likelihood of a run, which the grid and the rewards share."""

    def __init__(self, simulator: Simulator, settings: Settings) -> None:
        self.simulator, self.obstacle = simulator, _obstacle(simulator, settings)

    @cached_property
    def likelihood(self) -> ModelLikelihood:
        """An emulator's is its best fit. Its error stays in the simulations, from which the posterior learns it."""
        likelihood = likelihoods_of(self.simulator)[0]
        if likelihood.model.nuisance.variables:
            likelihood.model = model = copy.copy(likelihood.model)
            model.nuisance = Prior({}, "nuisance")
            likelihood.variables, likelihood.dtypes = model.prior.variables, model.prior.dtypes
        return likelihood

    @cached_property
    def why_unused(self) -> str | None:
        """Why the likelihood is left alone unless a setting asks for it, if it is."""
        if self.obstacle or _work(self.simulator) <= MOST_WORK:
            return self.obstacle
        return "the likelihood is costly, or is computed outside torch"

    def allows(self, given: bool | None, name: str) -> bool:
        """Whether to try the part that the setting ``name`` controls: as ``given``, or else if that is cheap."""
        require(not (given and self.obstacle), f"model.{name} cannot be used here: {self.obstacle}. Leave it out.")
        return not self.why_unused if given is None else given


def _obstacle(simulator: Simulator, settings: Settings) -> str | None:
    models = simulator.problem.models
    if why := why_no_likelihood(simulator):
        return why
    nuisance = [v for v in models[0].nuisance.variables if not (simulator.problem.emulation and v.name == NUISANCE)]
    if len(models) > 1 or nuisance or list(simulator.spec.weights(settings.goal)) != ["parameters"]:
        return "training uses a likelihood only for one model whose parameters are all the goal"
    if not settings.standardized:
        return "training uses a likelihood only with the attention encoder, and a mixture or flow posterior"
    return None


def _work(simulator: Simulator) -> float:
    """The numbers that torch computes for one simulated experiment; infinite if the simulator leaves torch."""
    model, pilot = simulator.problem.models[0], simulator.pilot()[:64]
    stage = pilot.designs.shape[1] - 1
    with seeded("work"), unvalidated(), torch.no_grad():
        values, design = model.sample(len(pilot)), pilot.designs[:, stage].clone()
        history = simulator.history(pilot.designs[:, :stage].clone(), pilot.observations[:, :stage], model.dtype)
        with _WorkCounter() as counter:
            simulator.outcomes(model, values, design, stage, history, {}, pilot.context)
    return counter.numbers / len(pilot)


class _WorkCounter(TorchFunctionMode):
    numbers = 0.0

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "__iter__"):
            self.numbers = math.inf
        elif isinstance(result, Tensor):
            self.numbers += max(result.numel(), CALL_OVERHEAD)
        return result
