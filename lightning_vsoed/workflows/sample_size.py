"""``sample_size``: how many runs a target takes."""

import math
import sys
from collections.abc import Mapping
from numbers import Real

from .. import limits
from ..advisors.planner import Planner
from ..errors import require, require_count
from ..evaluation.assurance import Target
from ..evaluation.runs_needed import SampleSize
from ..evaluation.scoring import simulator_for
from ..evaluation.studies import REPLANNED_FACTOR, Curve, Studies, first_enough
from ..live.advisor import Advisor
from ..live.stopping import Until
from ..problem.problem import Problem
from .optimize import optimize_protocol

MOST_RUNS = 500
DECISIONS, MOST_STUDIES = 5_000, 400  # by default: the runs of all studies together, and the studies
FIXED_FACTOR = 2  # a fixed plan makes no decisions, so it affords so many times the runs
UPPER_FACTOR = 3  # times the answer: how far the interval's upper end is sought
FAILURES = 5  # the studies are so many that this number is expected to miss the target
PILOT = 16  # studies that show how long the others will be
SETTLED = 64  # runs; a shorter study is carried on, however flat its curve


def sample_size(
    problem: Problem,
    until: Mapping[str, float | str],
    assurance: float = 0.9,
    *,
    advisor: Advisor | str | None = None,
    most: int | None = None,
    studies: int | None = None,
    seed: int = 0,
    bank_dir: str | None = None,
    progress: bool = True,
) -> SampleSize:
    """The number of runs after which ``until`` holds in the share ``assurance`` of studies simulated from the prior.

    Args:
        problem: What to plan for. The answer may lie beyond its horizon.
        until: The target, as for ``start``: ``{"rate": 0.05}``, ``{"rate": "20%"}`` or ``{"model": 0.99}``.
        assurance: The share of the studies that must meet it.
        advisor: Who picks the designs: any advisor, "planner", or "protocol" for the best fixed plan. By default it
            is the planner, or the best fixed plan where the designs are ``Times``.
        most: The most runs to try. By default 500, or four times the horizon where each number needs its own plan.
        studies: How many to simulate. By default up to 400, and fewer if they are long.
        seed: Of the simulations.
        bank_dir: Where the problem's banks are.
        progress: Whether to say how far the simulations have come.
    """
    require(
        isinstance(assurance, Real) and 0 < assurance < 1,
        f"assurance is {assurance!r}; it must lie between 0 and 1, such as 0.9.",
    )
    fewest = math.ceil(FAILURES / min(assurance, 1 - assurance) - 1e-9)
    if most is not None:
        require_count(most, "most", 1, limits.HORIZON)
    if studies is not None:
        require_count(studies, f"With an assurance of {assurance:g}, studies", fewest, limits.BATCH)
    own = Planner(problem, seed=seed) if advisor is None or isinstance(advisor, str) else advisor
    simulator = simulator_for(own, problem, bank_dir)
    target = Target(Until(own.spec, until), float(assurance))
    if _wants_protocol(advisor, problem):
        own = optimize_protocol(problem, cycles=1, seed=seed, progress=False)

    def report(count: int, runs: int) -> None:
        if progress and runs and (simulated.replanned or (runs >= 8 and runs.bit_count() <= 2)):
            print(f"Simulated {count} studies of {runs} runs", file=sys.stderr)

    def give_up(curve: Curve) -> bool:
        if max(curve) > UPPER_FACTOR * (first_enough(curve, target.enough) or math.inf):
            return True
        trends = target.trends(curve).values() if max(curve) >= SETTLED else ()
        return not target.perhaps(curve[max(curve)]) and any(trend.levelled for trend in trends)

    simulated = Studies(own, problem, target.measure, seed, bank_dir, report)
    most = most or (REPLANNED_FACTOR * problem.horizon if simulated.replanned else max(MOST_RUNS, problem.horizon))
    subject, limit = (
        f"the {own.name}" if own.kind in own.name else f'the {own.kind} "{own.name}"',
        _why_no_more(simulated, most),
    )
    subject += "" if own.exact_posterior or not own.has_posterior(0) else " (by its network's posterior)"
    length = REPLANNED_FACTOR * problem.horizon  # of all the plans that are tried
    if studies is None and not simulated.replanned:
        pilot = simulated.curve(PILOT, most, [target.enough], give_up)
        if first_enough(pilot, target.perhaps) is None:
            return SampleSize(target, pilot, subject, limit)
        length = max(1, *pilot)
    affordable = DECISIONS * (1 if own.adapts else FIXED_FACTOR) // length
    count = studies or max(fewest, MOST_STUDIES if own.amortized else min(MOST_STUDIES, affordable))
    count = min(count, simulator.test_size or count)
    curve = simulated.curve(count, most, [target.enough, target.surely, target.perhaps], give_up)
    return SampleSize(target, curve, subject, limit)


def _wants_protocol(advisor: Advisor | str | None, problem: Problem) -> bool:
    if advisor is None:
        return problem.design.rising
    require(
        not isinstance(advisor, str) or advisor in ("planner", "protocol"),
        f'advisor is {advisor!r}; give "planner", "protocol", or an advisor such as vsoed.Protocol(problem, table).',
    )
    return advisor == "protocol"


def _why_no_more(studies: Studies, most: int) -> str:
    longest = studies.longest(most)
    if longest == most:
        return "Give most= to try more."
    if longest == studies.problem.design.longest:
        return "The design space has no room for more."
    return f"To try more, give the problem a longer horizon, and make the {studies.advisor.kind} for that."
