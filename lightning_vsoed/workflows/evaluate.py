"""``evaluate``: an advisor beside its baselines."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..advisors.planner import Planner
from ..design.plans import reach
from ..errors import require
from ..evaluation.comparison import Comparison
from ..evaluation.misspecification import world_for
from ..evaluation.scoring import Measure, Precision, resolve_effort, score_designer, simulator_for, with_truth
from ..evaluation.stopping import Stops
from ..files import StrPath
from ..inference.likelihood import why_no_likelihood
from ..live.advisor import Advisor
from ..live.stopping import Until
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..simulation.designer import Designer
from .baselines import default_iterations, train_baseline
from .closing import BATCHES, affordable
from .optimize import optimize_protocol
from .refitting import refit_for_random

BASELINES = ("greedy", "fixed", "random")
NAMES = ("policy", "planner", "alone", *BASELINES)  # in the order of the table
DECISIONS = 2_000  # that each advisor makes by default, unless it is amortized
ITERATIONS_IN_CYCLE = 25  # of training take about as long as the first cycle of the search for a protocol


def evaluate(
    policy: Advisor,
    problem: Problem,
    *,
    baselines: Sequence[str | Advisor] = BASELINES,
    iterations: int | None = None,
    measure: Measure = "auto",
    trajectories: int | None = None,
    contrasts: int | None = None,
    seed: int = 0,
    bank_dir: StrPath | None = None,
    progress: bool = True,
    until: Mapping[str, float | str] | None = None,
    truth: Problem | None = None,
) -> Comparison:
    """Score an advisor and its baselines on fresh simulations, in total and by stage.

    A baseline is another advisor for the same problem, or one of the names below.
    With an explicit likelihood "greedy" is the planner with no policy, one step at a time. It brings
    "planner", the planner with this policy, and "alone" where the planner would look ahead by itself.
    Each gets as many trajectories as take it 2,000 decisions, or as bring its standard error to 0.1 nats.
    "fixed" is the protocol of ``optimize_protocol``.
    With an implicit likelihood both are trained: with the policy's settings, from its posterior networks, for
    ``iterations``. By default those hold as many trajectories as the policy had, but no more than it had in a
    minute. The search for the protocol gets about as long as that training would.

    ``until`` is a stopping rule, as for ``start``. Each method's scores then say, under "stopping", how
    many experiments it takes, and how often the posterior is right at the stop.

    ``truth`` is a world that differs from the model, as for ``score``. Every method runs in it too. The results of
    random and fixed designs are then analysed by the planner, where there is a likelihood.
    """
    require(iterations is None or iterations > 0, f"iterations is {iterations}; it must be 1 or more.")
    simulator = simulator_for(policy, problem, bank_dir)
    world = None if truth is None else world_for(policy, truth, bank_dir)
    named, given = _split(baselines, problem)
    rule = None if until is None else Until(policy.spec, until)
    implicit = why_no_likelihood(simulator)
    require(not implicit or "planner" not in named, f"The planner cannot be a baseline here: {implicit}.")
    effort = resolve_effort(simulator, policy, measure, trajectories, contrasts, seed)
    effort = replace(effort, by_stage=True)
    effort = affordable(effort.at_most(200 if effort.adaptive else 1_000)) if effort.contrasts else effort
    minutes = math.inf if iterations else 1.0  # of the search for the fixed design
    iterations = iterations or default_iterations(policy.policy, problem.horizon)
    goal, needs_posterior = Goal(**policy.weights), bool(rule or not effort.contrasts or (world and implicit))

    ready = {"policy": policy} | given | ({} if implicit else _planners(policy, problem, named, seed))
    to_make = [name for name in BASELINES if name in named and (implicit or name != "greedy")]
    scores = {}
    for name in [*ready, *to_make]:
        if progress:
            doing = f"Scoring the {policy.kind}" if name == "policy" else f"Preparing the {name} baseline"
            print(doing, file=sys.stderr)
        # The designer picks the designs, and the believer's posterior is scored on them.
        designer: Designer
        believer: Advisor | None
        if name in ready:
            designer, believer = ready[name].designer(), ready[name]
        elif name == "random":
            designer, believer = simulator.random, policy if needs_posterior else None
            if needs_posterior and not policy.exact_posterior and not implicit:
                believer = Planner(problem, goal=goal, seed=seed)
            elif needs_posterior and not policy.exact_posterior:
                believer = refit_for_random(policy.policy, simulator, BATCHES * iterations, seed)
        elif not implicit:
            cycles = max(1, (iterations // ITERATIONS_IN_CYCLE).bit_length())
            fixed = optimize_protocol(problem, minutes, goal=goal, cycles=cycles, seed=seed, progress=False)
            designer, believer = fixed.designer(), fixed
        else:
            trained = train_baseline(name, policy.policy, problem, goal, iterations, seed, bank_dir, progress)
            designer, believer = trained.designer(), policy if needs_posterior and policy.exact_posterior else trained
        stops = Stops(rule, believer) if rule and believer else None
        enough = Precision.enough_for(None if stops else believer)  # a stopping rule's shares need many runs
        own = replace(effort.affordable_for(believer, DECISIONS), enough=enough)
        scores[name] = score_designer(
            simulator, designer, believer, policy.weights, own, seed, stops.update if stops else None
        )
        scores[name] |= {"stopping": stops.compute()} if stops else {}
        if world:
            own_posterior = name in ready and ready[name].has_posterior(problem.horizon)
            analyst = believer if implicit or own_posterior else Planner(problem, seed=seed)
            assert analyst is not None
            scores[name] = with_truth(scores[name], world, designer, analyst, effort, seed)
    comparison = Comparison.of(scores, problem.horizon, iterations, policy.kind, not implicit, problem.batch)
    comparison["fixed_rows"] = fixed.rows if "fixed" in named and not implicit else None
    if policy.policy is None:
        comparison["labels"] = {"planner": "planner"}
    if not all(own.adapts for own in (policy, *given.values())):
        labels = {name: comparison.label(name) for name in ready}
        labels |= {} if policy.name in labels.values() else {"policy": policy.name}
        comparison.plans = {labels[name]: own for name, own in ready.items()}
    comparison["until"] = None if rule is None else str(rule)
    return comparison


def _split(baselines: Sequence[str | Advisor], problem: Problem) -> tuple[set[str], dict[str, Advisor]]:
    """The baselines that are names, and those that are advisors, each under a name of its own."""
    known = (*BASELINES, "planner")
    named: set[str] = set()
    given: dict[str, Advisor] = {}
    for baseline in [baselines] if isinstance(baselines, str | Advisor) else baselines:
        if isinstance(baseline, Advisor):
            simulator_for(baseline, problem)
            base = f"given {baseline.name}" if baseline.name in NAMES else baseline.name
            numbered = (f"{base} {number}" for number in range(2, len(given) + 2))
            given[next(name for name in (base, *numbered) if name not in given)] = baseline
        else:
            require(
                isinstance(baseline, str) and baseline in known,
                f"baselines holds {repr(baseline)[:80]}; choose among {', '.join(known)}, or give an advisor.",
            )
            named.add(baseline)
    return named, given


def _planners(advisor: Advisor, problem: Problem, named: set[str], seed: int) -> dict[str, Advisor]:
    """The baselines that are planners: with the advisor's policy, alone, and greedy. None repeats the advisor."""
    alone = "alone" if reach(problem) > 1 else "greedy"  # where nothing can be prepared, the planner is greedy
    wanted = {"planner", alone, "greedy"} if "greedy" in named else named & {"planner"}
    if advisor.policy is None:  # "planner" is then the planner alone, which is scored once
        wanted -= {alone} if "planner" in named else {"planner"}
    planners: dict[str, Advisor] = {}
    for name in (name for name in NAMES if name in wanted):
        planner = Planner(problem, advisor.policy if name == "planner" else None, goal=advisor.weights, seed=seed)
        planner.greedy = name == "greedy"
        if not advisor.duplicates(planner):
            planners[name] = planner
    return planners
