"""``optimize_protocol``: the best table of designs, fixed in advance."""

import math
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..advisors.planner import Planner
from ..advisors.protocol import Protocol
from ..advisors.protocol_table import as_table, read_designs, require_allowed
from ..design.checks import is_check, require_share
from ..design.kept import KeptRows, sole_times
from ..design.protocol_checks import with_checks
from ..design.protocol_search import ProtocolSearch
from ..design.rounding import rounded, to_digits, with_replicates
from ..design.sequence_search import Clock
from ..errors import require, require_count
from ..inference.likelihood import why_no_likelihood
from ..live.history import Run
from ..live.schedule import Schedule
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..problem.trajectories import History
from ..seeding import seeded
from ..simulation.simulator import Simulator
from ..tables.reader import read_table

PARTICLES = 8192  # so many that the protocol is fitted to the prior, and not to one sample of it
SURE_DIGITS = 15  # of float64; rounding to them writes 0.1 + 0.2 as 0.3
SEARCH_SHARE = 0.88  # of the time; the rest is left for the last comparisons and the rounding


def optimize_protocol(
    problem: Problem,
    minutes: float = 1.0,
    *,
    goal: Goal | Mapping[str, float] | None = None,
    start: Any = None,
    keep: Any = None,
    checks: float = 0.0,
    cycles: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Protocol:
    """The protocol of the highest expected gain, less its cost. It needs a likelihood, which may be an emulator's.

    Args:
        problem: What to plan for. With a context, the one table serves all contexts.
        minutes: The wall time allowed. A search that has converged stops sooner.
        goal: A :class:`Goal`, or its weights as a dict.
        start: A protocol or its table. It is returned as it is, unless another is better on fresh simulations.
        keep: A table of rows that the protocol must hold, or their indices in ``start``. Rows with results are
            experiments already done, and the rest is planned from their posterior.
        checks: The share of the experiments that go where a wrong model would show, such as 0.25.
        cycles: The most cycles of the search, each twice as long as the last. With it and time to spare, or
            when the search converges, the seed alone fixes the protocol.
        seed: Of the search.
        progress: Whether to print a line after each cycle.
    """
    require(isinstance(minutes, Real) and minutes > 0, f"minutes is {minutes!r}; give a number above 0.")
    clock = Clock(SEARCH_SHARE * 60 * minutes)
    if cycles is not None:
        require_count(cycles, "cycles", 1, 30)
    require_share(checks)
    why = why_no_likelihood(Simulator(problem))
    require(not why, f"The search for a protocol needs a likelihood, but {why}. vsoed.emulate(problem) learns one.")
    given = None if start is None else Protocol(problem, start, goal=goal)
    planner = Planner(problem, goal=given.goal if given else goal, particles=PARTICLES, seed=seed)
    known, kept = _read_keep(keep, given, planner)

    def report(stage: str) -> None:
        if progress:
            print(f"Searched {stage} for {time.monotonic() - clock.start:.0f} s", file=sys.stderr)

    with seeded(seed, "protocol"):
        count = min(sum(is_check(stage, problem.horizon, checks) for stage in range(problem.horizon)), kept.free)
        search = ProtocolSearch(planner.joint_utility(known), kept.sequences(kept.free - count), kept.around)
        free = _search(search, kept, given, clock, cycles, report)
        added = free.new_zeros(0, free.shape[1])
        if count:
            free, added = with_checks(search.joint.particles, kept, free, count)
    rows, allowed = kept.merged(free[None, None])
    require(allowed, "No times were found that keep min_gap from the kept rows. Keep fewer, or shorten min_gap.")
    designs = torch.cat([kept.done, to_digits(rows[0, 0], planner.space, SURE_DIGITS)])

    table = [planner.space.readable(design) for design in designs.tolist()]
    protocol = Protocol(problem, table, goal=planner.goal, name="best protocol")
    protocol.known, protocol.users_own = known, False
    if keep is None:
        options = {"goal": planner.goal, "checks": checks, "cycles": 1, "seed": seed, "progress": False}
        protocol.search = partial(optimize_protocol, **options)  # type: ignore[arg-type]
    protocol.checks = tuple(sorted(int(planner.space.apart(x[None], designs).sum(1).argmin()) for x in added))
    return protocol


def _search(
    search: ProtocolSearch,
    kept: KeptRows,
    given: Protocol | None,
    clock: Clock,
    cycles: int | None,
    report: Callable[[str], None],
) -> Tensor:
    """The free rows, ``[steps, design]``, as people would write them."""
    sequences, space = search.sequences, kept.space
    if not sequences.steps:
        return kept.rows[:0]
    theirs = kept.rows.new_zeros(1, 0, sequences.steps, space.size)
    if given is not None:
        free = kept.without(given.designs)
        theirs = free[torch.linspace(0, len(free) - 1, sequences.steps).round().long()][None, None]
        theirs = sequences.allowed(theirs) if len(free) < len(given.designs) or len(free) > sequences.steps else theirs
    actions = search.run(sequences.encode(theirs), clock, cycles, report)
    problem = search.joint.particles.filter.simulator.problem
    ordered = any(model.ordered for model in problem.models) or bool({"stage", "history"} & set(problem.cost_wants))
    if not ordered:
        actions = with_replicates(search.utility, sequences, actions)
    ours = rounded(search.utility, sequences, sequences.decode(actions))
    if given is not None and not search.is_better(ours, theirs):
        return theirs[0, 0]
    return ours[0, 0] if ordered or space.ordered else _in_blocks(ours[0, 0])


def _in_blocks(rows: Tensor) -> Tensor:
    """The distinct designs in rising order, over and over: a study that stops early then has some of each."""
    distinct, counts = rows.unique(dim=0, return_counts=True)
    # The j-th of a design's n replicates belongs at the share j / n of the study.
    places = torch.cat([torch.arange(count) / count for count in counts.tolist()])
    return distinct.repeat_interleave(counts, 0)[places.argsort(stable=True)]


def _read_keep(keep: Any, given: Protocol | None, planner: Planner) -> tuple[History | None, KeptRows]:
    """The results in hand, and the rows that are held fixed after them."""
    space, known = planner.space, None
    done: list[Run] = []
    held: list[Run] = []
    if given is not None and isinstance(keep, list | tuple | range) and all(isinstance(x, Integral) for x in keep):
        for index in keep:
            require_count(index, "An index in keep", -space.horizon, space.horizon - 1)
        indices = sorted({index % space.horizon for index in keep})
        held = [Run(given.designs[index].tolist(), None, f"start, row {index + 1}") for index in indices]
    elif keep is not None and _has_results(keep := as_table(keep, space), planner):
        experiment = planner.start(keep)  # which checks the rows, and warns of those that do not fit
        runs = list(experiment.runs)
        last = max((i + 1 for i, run in enumerate(runs) if not all(map(math.isnan, run.result or ()))), default=0)
        done, held = runs[:last], runs[last:]
        known = Schedule(planner, planner.read_context(experiment.context, {})).history(done)
    elif keep is not None:
        held = read_designs(keep, planner.columns, space)
    count = len(done) + len(held)
    require(count <= space.horizon, f"keep has {count} rows, but the problem's horizon is {space.horizon}.")
    if times := sole_times(space):
        held.sort(key=lambda run: run.design[times[0]])
    require_allowed(held, space, [run.design for run in done])
    as_rows = (
        torch.tensor([run.design for run in runs], dtype=torch.float64).view(-1, space.size) for runs in (done, held)
    )
    return known, KeptRows(space, *as_rows)


def _has_results(table: Any, planner: Planner) -> bool:
    labels = {column.name: column.indices for column in planner.columns if column.labels}
    places = read_table(table, "table of kept rows", planner.design_names, planner.observation_names, labels).places
    return any(name in places for name in planner.observation_names)
