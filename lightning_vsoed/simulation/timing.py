"""How long a simulator takes, from a few calls, and what that means for the planner and for training."""

import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import torch
from torch.distributions import Distribution

from ..errors import VsOEDWarning
from ..problem.distributions import unvalidated
from ..problem.model import Model
from ..problem.problem import Problem
from ..seeding import seeded
from .functions import Functions, copies

SLOW_CALL = 1e-3  # seconds, from which even checking a problem in full takes more than a few seconds
PLANNER_CALLS = 64_000  # rows for one design, roughly
TRAINING_RUNS = 100_000  # whole histories that a policy needs, at the least
EMULATOR_CALLS = 5_000  # a usual budget
PATIENCE = 5.0  # seconds; after a batch that takes so long, no larger one is timed
HOUR = 3600.0


class Timing(NamedTuple):
    """Of a problem's slowest model. A call is one row."""

    seconds: float  # for one call, with its share of a batch's overhead
    calls: int  # that the timing took
    distributions: bool  # whether observe returns them

    @property
    def slow(self) -> bool:
        return self.seconds > SLOW_CALL


def time_simulator(problem: Problem) -> Timing:
    """A model with a bank counts as fast, since its slow part is run ahead."""
    with seeded("timing"), unvalidated(), torch.no_grad():
        each = [_time_model(Functions(problem), model) for model in problem.models if not model.bank]
    seconds = max((own.seconds for own in each), default=0.0)
    return Timing(seconds, sum(own.calls for own in each), all(own.distributions for own in each))


def warn_if_hours(problem: Problem, timing: Timing) -> None:
    """Say before it starts that a planner or a training run would take very long."""
    if timing.slow and timing.seconds * TRAINING_RUNS * problem.horizon > HOUR:
        warnings.warn(" ".join(slow_advice(problem, timing)), VsOEDWarning, stacklevel=5)


def slow_advice(problem: Problem, timing: Timing) -> list[str]:
    """Sentences on what a slow simulator would cost, and the way to go."""
    seconds = timing.seconds
    training = f"a training run {duration(seconds * TRAINING_RUNS * problem.horizon)}"
    design, run = (duration(seconds * PLANNER_CALLS * count) for count in (1, problem.horizon))
    planner = f"the planner would take about {design} for each design ({run} in all), and " * timing.distributions
    lines = [f"The simulator takes {duration(seconds)} a call.", f"At that speed {planner}{training} or more."]
    if not can_emulate(problem):
        return [*lines, "Its hidden state rules out an emulator. Run its slow part ahead, in a Bank or a Surrogate."]
    cost = duration(seconds * EMULATOR_CALLS)
    return [
        *lines,
        f"Emulate it first: vsoed.emulate(problem, calls={EMULATOR_CALLS}), or `vsoed emulate`, takes {cost}.",
    ]


def fast_advice(problem: Problem, has_likelihood: bool) -> str:
    if has_likelihood:
        return "use it as it is, with Planner(problem) or train(problem)"
    if can_emulate(problem):
        return (
            "train(problem) works as it is; emulate(problem, calls=20000) learns a likelihood, which the planner needs"
        )
    return "use train(problem); the planner and the emulator cannot follow a hidden state or a bank"


def can_emulate(problem: Problem) -> bool:
    return not any(model.bank or "state" in model.observe_wants for model in problem.models)


def duration(seconds: float) -> str:
    for unit, size in (("days", 24 * HOUR), ("hours", HOUR), ("minutes", 60.0)):
        if seconds >= 1.5 * size:
            return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
    return f"{seconds:.2g} s" if seconds >= 0.1 else f"{1000 * seconds:.2g} ms"


def _time_model(functions: Functions, model: Model) -> Timing:
    """Batches grow until the time grows with them, so that a fixed overhead is not taken for a slow call."""
    size = calls = 3
    seconds, distributions = _time_batch(functions, model, size)
    if seconds / size > SLOW_CALL and seconds < 3 * PATIENCE:  # the first call may have started a pool, or compiled
        seconds, calls = min(seconds, _time_batch(functions, model, size)[0]), calls + size
    overhead = seconds
    while seconds / size > SLOW_CALL and seconds < min(PATIENCE, 2 * overhead):
        size *= 3
        seconds, calls = _time_batch(functions, model, size)[0], calls + size
    return Timing(seconds / size, calls, distributions)


def _time_batch(functions: Functions, model: Model, size: int) -> tuple[float, bool]:
    problem = functions.problem
    values, context = model.sample(size), functions.draw_context(size)
    past = torch.zeros(size, 0, problem.design.size, dtype=torch.float64)
    history = defaultdict(past[..., 0].to(model.dtype).clone, problem.design.named(past, model.dtype))
    design, start = problem.design.random(past), time.perf_counter()
    found = functions.outcomes(model, copies(values), design, 0, history, {}, context)
    return time.perf_counter() - start, all(isinstance(outcome, Distribution) for outcome in found.values())
