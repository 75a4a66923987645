"""Probing a problem before any time is spent on training."""

import copy
import dataclasses
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..errors import SimulationError, VsOEDWarning, require
from ..problem.distributions import unvalidated
from ..problem.goal import Goal
from ..problem.model import Model
from ..problem.precision import shown
from ..problem.problem import Problem
from ..problem.trajectories import History
from ..problem.variables import Named, Variable, columns, pack, unpack
from ..seeding import seeded
from .designer import Proposal
from .devices import place_simulator, usable_device
from .outputs import outcomes, realize, tensor_of
from .probe import MIXING_STAGES, Trace
from .simulator import Simulator
from .survey import PROBE
from .timing import can_emulate, fast_advice, slow_advice, time_simulator

SLOW = 200  # trajectories a second, below which the simulator takes most of a run's time
MOST_PROBED = 16  # parameters that are probed one by one


def check(problem: Problem, *, device: torch.device | str | None = None) -> str:
    """Probe shapes, the design bounds, speed, and whether observations depend on the parameters.

    Returns a description. What cannot work raises :class:`SimulationError`, and what is doubtful warns.
    A slow simulator is only timed, in a few calls, and the description says which way to go.
    The functions are also tried on the ``device`` of the run: by default a GPU, if there is one.
    """
    require(isinstance(problem, Problem), f"Expected a vsoed.Problem, not {repr(problem)[:80]}.")
    return slow_report(problem) or check_simulator(Simulator(problem), usable_device(device))


def slow_report(problem: Problem) -> str | None:
    """What to do with a simulator that is too slow to check in full, from a few calls; ``None`` if it is not."""
    timing = time_simulator(problem)
    if not timing.slow:
        return None
    rest = "Check the emulated problem for the rest." if can_emulate(problem) else "Check it again once it is faster."
    return "\n".join([*slow_advice(problem, timing), f"Only its speed was checked, in {timing.calls} calls. {rest}"])


def check_simulator(simulator: Simulator, device: torch.device | None = None) -> str:
    problem = simulator.problem
    count = max(16, 512 // problem.horizon)
    simulator.spec.weights(Goal())
    with seeded("check"):
        for model in problem.models:
            _check_hints(model, problem.design.names)
        simulator.roll_out(partial(_at_bounds, simulator), count)
    if not simulator.explicit:  # the survey has done this for the others, and spares a slow simulator of plain values
        with unvalidated(), torch.no_grad():
            for index in range(len(problem.models)):
                trace = Trace(simulator, index, 63, MIXING_STAGES)
                trace.require_separate_rows(noisy=True)
                trace.require_separate_predictions_and_costs()
    start = time.perf_counter()
    pilot = simulator.pilot()
    rate = len(pilot) / max(time.perf_counter() - start, 1e-9)
    if rate < SLOW and not simulator.banks:
        _warn(f"The simulator gives {rate:.3g} trajectories a second, and training wants 100,000 or so. "
              "Consider vsoed.emulate, a Bank or a Surrogate, or reuse them with data.buffer_size.")  # fmt: skip
    for index in range(len(problem.models)):
        _check_dependence(simulator, index, count)
    _check_labels(simulator, pilot.observations)
    asked = problem.cost_wants + [
        name for model in problem.models for name in model.observe_wants + model.predict_wants
    ]
    if simulator.context and "context" not in asked:
        _warn("No function uses the context. To get it, name an argument `context`: observe(p, design, context).")

    lines = [f"{problem.horizon} experiments" + (f" in rounds of {problem.batch}" if problem.batch > 1 else "")]
    lines += [f"design {', '.join(part.names)}: {part.space}" for part in problem.design.parts]
    lines += [f"constraint {text}" for text in problem.design.constraints]
    for name, (low, high) in list(zip(columns(simulator.context), simulator.spec.context_range, strict=True))[:12]:
        lines.append(f"context {name}: {_range(low, high)}")
    labels = {column: v.labels for v in simulator.observations for column in v.columns}
    lowest, highest = (x.tolist() for x in pilot.observations.flatten(0, 1).aminmax(dim=0))
    for name, low, high in list(zip(columns(simulator.observations), lowest, highest, strict=True))[:12]:
        lines.append(f"observation {name}: {', '.join(labels[name]) or _range(low, high) + ' at random designs'}")
    for model, spec in zip(problem.models, simulator.spec.models, strict=True):
        groups = {"parameters": spec.parameters, "nuisance": model.nuisance.variables, "predictions": spec.predictions}
        listed = [f"{role} {', '.join(map(_named, group))}" for role, group in groups.items() if group]
        lines.append(f"{spec.name}: {'; '.join(listed) or 'no parameters'}")
    lines.append(f"likelihood: {'explicit' if simulator.explicit else f'implicit ({simulator.why_implicit})'}")
    if all(model.dtype == torch.float64 for model in problem.models):
        lines.append("precision: float64")
    if device is not None and device.type != "cpu":
        place_simulator(simulator, device)
        lines.append(f"device: {device}" + (", but simulated on the CPU" if simulator.on_cpu else ""))
    lines.append(f"speed: {rate:,.0f} trajectories a second{' without the bank' if simulator.banks else ''}")
    if problem.emulation:
        lines.append(f"emulated: by {problem.emulation}")
    lines.append(f"advice: {fast_advice(problem, simulator.explicit and can_emulate(problem))}")
    return "\n".join(lines)


def _range(low: float, high: float) -> str:
    return f"{shown(low, high - low, 4)} to {shown(high, high - low, 4)}"


def _named(variable: Variable) -> str:
    return variable.name + (" (an angle)" if variable.period else " (discrete)" if variable.discrete else "")


def _check_hints(model: Model, designs: list[str]) -> None:
    if model.warm_start is not None:
        found = outcomes(model.warm_start(model.prior.sample(PROBE)), PROBE, "warm_start")
        if {name: realize(value).dim() for name, value in found.items()} != dict.fromkeys(designs, 1):
            raise SimulationError(f"warm_start() must return one number a row for each of {designs}.")
    if model.log_likelihood_bound is not None:
        bound = tensor_of(model.log_likelihood_bound(model.sample(PROBE)), "log_likelihood_bound", "a number a row")
        if bound.shape not in ((), (1,), (PROBE,)):
            raise SimulationError(f"log_likelihood_bound() returned shape {tuple(bound.shape)}; expected ({PROBE},).")


def _check_labels(simulator: Simulator, observations: Tensor) -> None:
    for variable, values in zip(
        simulator.observations, unpack(simulator.observations, observations).values(), strict=True
    ):
        stray = values[(values != values.round()) | (values < 0) | (values >= len(variable.labels))]
        if variable.labels and len(stray):
            raise SimulationError(
                f'observe() returned {stray[0]:g} for "{variable.name}", whose {len(variable.labels)} labels stand for '
                f"0 to {len(variable.labels) - 1}. Return a label's index, or add the missing labels."
            )


def _warn(message: str) -> None:
    warnings.warn(message, VsOEDWarning, stacklevel=4)


def _at_bounds(simulator: Simulator, history: History) -> Proposal:
    """Corners of the design space: the lowest, the highest, and random ones."""
    space, designs = simulator.problem.design, history.designs
    upper = torch.rand(len(designs), space.size) < 0.5
    upper[0], upper[1] = False, True
    return Proposal(space.corner(upper.to(designs.device), designs))


def _check_dependence(simulator: Simulator, index: int, count: int) -> None:
    """With the same noise, other parameters must give other observations."""
    model, spec = simulator.problem.models[index], simulator.spec.models[index]
    names = [variable.name for variable in spec.parameters]
    observed = partial(_observed, simulator, index, count)
    of_model = f' of "{spec.name}"' if len(simulator.spec.models) > 1 else ""
    reference = observed(dict)
    if not reference.equal(observed(dict)):
        _warn(
            f"The simulator{of_model} has randomness that no seed controls, so runs cannot be repeated, and whether "
            "it uses its parameters was not checked. Draw from torch, numpy.random, or the rng argument."
        )
        return

    def ignores(chosen: list[str]) -> bool:
        return reference.equal(observed(lambda p: p | {name: p[name].roll(1, 0) for name in chosen}))

    if names and ignores(names) and len(simulator.spec.models) == 1:
        raise SimulationError(
            f"The observations do not depend on the parameters ({', '.join(names)}), so no design can teach "
            "anything about them. Check that observe() uses p, and that the design range is one where they matter."
        )
    if ignored := [name for name in names[:MOST_PROBED] if ignores([name])]:
        _warn(f"The observations{of_model} did not change with {', '.join(ignored)}, which cannot be learned then.")

    def rotated(p: Named) -> Named:
        values, blocks = pack(spec.parameters, p, p[names[0]]), torch.tensor(spec.exchangeable)
        values[:, blocks] = values[:, blocks.roll(1, 0)]
        return p | {name: x.to(p[name]) for name, x in unpack(spec.parameters, values).items()}

    swappable = len(spec.exchangeable) > 1 and simulator.explicit and not model.bank
    if swappable and ((observed(rotated) - reference).abs() > 1e-2 * reference.std((0, 1))).double().mean() > 0.05:
        _warn(f"Swapping the exchangeable blocks{of_model} changes the observations. Are they really exchangeable?")


def _observed(simulator: Simulator, index: int, count: int, alter: Callable[[Named], Named]) -> Tensor:
    """One model's observations at fixed designs and noise, with ``alter`` applied to its parameters."""
    original = simulator.problem.models[index]
    model, probe = copy.copy(original), copy.copy(simulator)
    model.observe = lambda p, design, **extras: original.observe(alter(p), design, **extras)
    if (bank := original.bank) is not None:
        model.bank = dataclasses.replace(bank, simulate=lambda p: bank.simulate(alter(p)), keep=None)
    probe.problem = copy.copy(simulator.problem)
    probe.problem.models, probe.problem.probabilities = [model], [1.0]
    probe.spec = dataclasses.replace(simulator.spec, models=(simulator.spec.models[index],))
    with seeded("designs"):
        designs = torch.zeros(count, 0, probe.problem.design.size, dtype=torch.float64)
        for _ in range(probe.problem.horizon):
            designs = torch.cat([designs, probe.problem.design.random(designs)[:, None]], 1)

    def designer(history: History) -> Proposal:
        torch.manual_seed(history.stage)  # a sampler that rejects would shift the noise of later stages
        return Proposal(designs[:, history.stage])

    with seeded("dependence"):
        return probe.roll_out(designer, count).observations
