"""The settings that a user leaves open, chosen from what can be measured of the problem.

Nothing here reads a clock, so the same problem always gets the same choices.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import require
from ..inference.likelihood import why_no_likelihood
from ..problem.distributions import unvalidated
from ..problem.variables import width
from ..seeding import seeded
from ..simulation.simulator import Simulator
from .contrasts import Contrasts
from .settings import Settings
from .warm_start import has_rule

MOST_WORK = 2_000  # numbers computed for one simulated experiment, up to which dozens more for each are affordable
CONTRASTS, FAINT = 255, 1.5  # they suffice where random designs teach fewer nats than this
MOST_EXPERTS = 16  # parameters whose full precision is added up
NONE_MEANS_OFF = ("clip", "huber", "decay", "chunk", "mean_range", "scale_range")
#: What checkpoints of versions 1 and 2 were made with, wherever they do not say.
AS_RELEASED: dict[str, Any] = {
    "encoder": {"second_look": True, "transitions": False, "grid": False},
    "critic": {"trace": 0.5},
    "rewards": {"expected": False, "contrasts": 0},
    "warm_start": 0.25,
    "lost": 0.0,
    "noise_correlation": 0.0,
}


def filled(settings: Any, values: dict[str, Any]) -> Any:
    """``settings`` with each one that is open taken from the nested ``values``."""
    changes = {}
    for name, value in values.items():
        own = getattr(settings, name, ...)
        if dataclasses.is_dataclass(own) and isinstance(value, dict):
            changes[name] = own if name == "goal" else filled(own, value)
        elif own is None and name not in NONE_MEANS_OFF:
            changes[name] = value
    return dataclasses.replace(settings, **changes)


def why_no_teacher(simulator: Simulator, settings: Settings) -> str | None:
    """Why training cannot use the likelihood, if it cannot."""
    models = simulator.problem.models
    if why := why_no_likelihood(simulator):
        return why
    if len(models) > 1 or models[0].nuisance.variables or list(simulator.spec.weights(settings.goal)) != ["parameters"]:
        return "it serves one model whose parameters are all the goal"
    if settings.encoder.kind != "attention" or settings.posterior.kind == "bounded-mixture":
        return "it needs the attention encoder, and a mixture or flow posterior"
    return None


def wants_likelihood(simulator: Simulator, settings: Settings, given: bool | None, name: str) -> bool:
    """Whether to try a part that rests on the likelihood: as ``given``, or else if that is cheap."""
    why = why_no_teacher(simulator, settings)
    require(not (given and why), f"model.{name} cannot be used here: {why}. Leave it out.")
    return not why and work(simulator) <= MOST_WORK if given is None else given


def choose(simulator: Simulator, settings: Settings, grid: bool) -> Settings:
    """Fill in all that is open. ``grid`` says whether the likelihood fits a table."""
    spec, space, models = simulator.spec, simulator.problem.design, simulator.problem.models
    shared, stochastic = settings.encoder.kind == "attention", settings.actor.kind == "stochastic"
    # A bank's state is a path that was run ahead, and that no design drives.
    remembers = any("history" in m.observe_wants or ("state" in m.observe_wants and not m.bank) for m in models)
    sizes = [width(variables) for model in spec.models for variables in (model.parameters, model.predictions)]
    discrete = any(variable.discrete for model in spec.models for variable in model.parameters)
    framed = shared and settings.posterior.kind != "bounded-mixture" and max(sizes) <= MOST_EXPERTS and not discrete
    lost = 0.02 if shared and stochastic else 0.0  # the deterministic actor learned less well with them
    settings = filled(settings, {"encoder": {"grid": grid, "transitions": remembers and framed}, "lost": lost})
    driven, incremental = bool(settings.encoder.transitions), settings.rewards.kind == "incremental"
    expected = wants_likelihood(simulator, settings, settings.rewards.expected, "rewards.expected")
    expected = expected and incremental and (settings.rewards.expected or driven or grid)
    contrasts = _contrasts(simulator, settings, incremental and not expected)
    searches = not (spec.ordered or grid) and any(part.space.absolute for part in space.parts)
    quiet = driven and expected  # without a result's noise in the rewards, a long trace and a fast actor cost little
    if driven or spec.batch > 1:
        discount = 1.0
    elif contrasts and not simulator.problem.cost:  # later gains are mostly luck here, and would drown the next one
        discount = 0.8
    else:
        discount = 1.0 if spec.horizon <= 12 else 0.9
    if stochastic:  # with few experiments each one matters more, and the actor's scale would collapse too early
        entropy = 0.005 if driven or grid else 0.02 * max(1, 30 / spec.horizon) ** 0.5
        rate = 1.5e-3 if quiet else 7e-4
    else:  # any faster, it runs into a corner before the critic knows better
        entropy, rate = 0.05, 3e-4
    steps = sum(part.actions.stop - part.actions.start for part in space.parts if part.space.absolute)
    fans = not (driven or grid) and shared and stochastic and settings.actor.adaptive and 1 < steps < 2 * spec.horizon
    ruled = has_rule(simulator.problem)
    chosen = {
        "encoder": {"second_look": searches},
        "rewards": {"expected": bool(expected), "contrasts": contrasts},
        "critic": {"discount": discount, "trace": 0.95 if quiet else 0.5},
        "optimizer": {"actor_lr": rate},
        "warm_start": 0.25 if ruled else 0.0 if driven or grid else 0.1 if contrasts else 0.25,
        "entropy": entropy,
        "noise_correlation": 0.95 if fans else 0.0,
    }
    return filled(settings, chosen)


def describe(settings: Settings) -> str:
    """The choices in a line."""
    encoder, rewards = settings.encoder, settings.rewards
    parts = {
        "a grid": encoder.grid,
        "transitions": encoder.transitions,
        "a second look": encoder.second_look and encoder.kind == "attention",
        "a fan": settings.noise_correlation,
        "expected rewards": rewards.expected,
        f"{rewards.contrasts} contrasts": rewards.contrasts,
        f"discount {settings.critic.discount:g}": True,
        f"entropy {settings.entropy:.2g}": True,
        f"warm start {settings.warm_start:g}": True,
    }
    return ", ".join(name for name, chosen in parts.items() if chosen)


def _contrasts(simulator: Simulator, settings: Settings, fitting: bool) -> int:
    given, ordered = settings.rewards.contrasts, simulator.problem.models[0].ordered
    require(
        not (given and ordered), "model.rewards.contrasts needs a simulator without stage or history. Leave it out."
    )
    wanted = None if given is None else given > 0
    if not wants_likelihood(simulator, settings, wanted, "rewards.contrasts") or ordered or not fitting:
        return 0
    with seeded("contrasts"):
        return CONTRASTS if Contrasts(simulator, CONTRASTS).gains(simulator.pilot()[:128]).sum(1).mean() < FAINT else 0


def work(simulator: Simulator) -> float:
    """The numbers that torch computes for one simulated experiment; infinite if the simulator leaves torch."""
    model, pilot = simulator.problem.models[0], simulator.pilot()[:64]
    stage = pilot.designs.shape[1] - 1
    with seeded("work"), unvalidated(), torch.no_grad():
        values, design = model.sample(len(pilot)), pilot.designs[:, stage].clone()
        history = simulator.history(pilot.designs[:, :stage].clone(), pilot.observations[:, :stage], model.dtype)
        with _Counter() as counter:
            simulator.outcomes(model, values, design, stage, history, {}, pilot.context)
    return counter.numbers / len(pilot)


class _Counter(TorchFunctionMode):
    numbers = 0.0

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "__iter__"):
            self.numbers = math.inf
        elif isinstance(result, Tensor):
            self.numbers += max(result.numel(), 64)
        return result
