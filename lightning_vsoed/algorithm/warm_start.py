"""The first designs of a run: from a problem's rule, applied to a sample of the posterior, or from a protocol."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import SimulationError
from ..networks.agent import Agent
from ..networks.heads import Posteriors
from ..networks.settings import DetectedHints
from ..problem.problem import Problem
from ..problem.variables import Named, unpack
from ..simulation.outputs import outcomes, realize

JITTER = 0.02  # in the actor's units; it keeps the imitated distribution from collapsing
PROTOCOL_JITTER = 0.2  # a protocol is the same in every run, so this is all the exploration that the actor is left with


def has_rule(problem: Problem) -> bool:
    return any(model.warm_start and model.prior.variables for model in problem.models)


def has_place_rule(detected: tuple[DetectedHints, ...]) -> bool:
    """Whether measuring at a guess of some place was found to be informative."""
    return any(hints.places for hints in detected)


def can_warm_start(agent: Agent) -> bool:
    """Whether there is a posterior at every stage to draw guesses from, and an actor that can follow them."""
    spec = agent.spec
    return spec.encoder.kind == "attention" and spec.actor.adaptive and "parameters" in spec.targets


def guess_models(agent: Agent, posteriors: Posteriors, count: int) -> Tensor:
    """``[count, 1]``, from the posterior over models if there is one."""
    log_models = posteriors.log_models if posteriors.log_models is not None else agent.belief.log_model_prior
    return torch.multinomial(log_models.exp().expand(count, -1), 1)


def warm_action(problem: Problem, agent: Agent, posteriors: Posteriors, past: Tensor) -> Tensor:
    """``[batch, action]``. The rule is a model's own, or else to measure at one of its places, or else random."""
    guessed = guess_models(agent, posteriors, len(past))
    design = agent.space.random(past)
    for quantity, density in zip(agent.belief.wanted, posteriors.densities, strict=True):
        model = problem.models[quantity.index]
        if quantity.target == "parameters" and model.warm_start:
            guess = unpack(quantity.variables, quantity.sample(density, 1)[:, 0].to(model.dtype))
            found = outcomes(_ruled(model.warm_start, guess), len(past), "warm_start")
            values = {name: realize(value) for name, value in found.items()}
            if {name: value.dim() for name, value in values.items()} != dict.fromkeys(agent.space.names, 1):
                raise SimulationError(f"warm_start() must return one number a row for each of {agent.space.names}.")
            ruled = torch.stack([values[name].to(design) for name in agent.space.names], -1)
            design = ruled.where(guessed == quantity.index, design)
        elif quantity.places and has_place_rule(agent.spec.detected):
            blocks = torch.tensor(quantity.places)[torch.randint(len(quantity.places), (len(past),))]
            place = quantity.sample(density, 1)[:, 0].gather(1, blocks.to(past.device))
            design = place.to(design).where(guessed == quantity.index, design)
    return agent.encode(design, past)


def _ruled(rule: Callable[[Named], Any], guess: Named) -> Any:
    """A rule that fails on a GPU, as with a constant made on the CPU, is run on the CPU."""
    try:
        return rule(dict(guess))
    except (RuntimeError, TypeError):
        if all(x.is_cpu for x in guess.values()):
            raise
        return rule({name: x.cpu() for name, x in guess.items()})


def protocol_action(agent: Agent, designs: Tensor, past: Tensor) -> Tensor:
    """``[batch, action]``, near the next row of ``designs [horizon, design]``."""
    row = designs[past.shape[1]].to(past).expand(len(past), -1)
    return jittered(agent, agent.encode(row, past), PROTOCOL_JITTER)


def jittered(agent: Agent, action: Tensor, scale: float = JITTER) -> Tensor:
    return action + scale * torch.randn_like(action) * getattr(agent.actor, "continuous", 1.0)
