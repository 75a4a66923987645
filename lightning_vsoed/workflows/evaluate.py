"""``evaluate``: a policy or a planner beside its baselines."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..advisors.planner import Planner
from ..advisors.policy import Policy
from ..design.utility import reach
from ..errors import require
from ..evaluation.comparison import Comparison
from ..evaluation.scoring import (
    Measure,
    designer_of,
    goal_weights,
    planner_trajectories,
    resolve_effort,
    score_designer,
    simulator_for,
)
from ..evaluation.stopping import Stops
from ..files import StrPath
from ..inference.likelihood import why_no_likelihood
from ..live.advisor import Advisor
from ..live.stopping import Until
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..simulation.designer import Designer
from .baselines import default_iterations, train_baseline
from .closing import BATCHES, affordable, refit_for_random

BASELINES = ("greedy", "fixed", "random")
ORDER = ("planner", "alone", *BASELINES)
DECISIONS = 2_000  # that each planner makes, by default


def evaluate(
    policy: Policy | Planner,
    problem: Problem,
    *,
    baselines: Sequence[str] = BASELINES,
    iterations: int | None = None,
    measure: Measure = "auto",
    trajectories: int | None = None,
    contrasts: int | None = None,
    seed: int = 0,
    bank_dir: StrPath | None = None,
    progress: bool = True,
    until: Mapping[str, float] | None = None,
) -> Comparison:
    """Score a policy or a planner, and its baselines, on fresh simulations, in total and by stage.

    With an explicit likelihood "greedy" is the planner with no policy, one step at a time. It brings
    "planner", the planner with this policy, and "alone" where the planner would look ahead by itself.
    Each gets as many trajectories as take it 2,000 decisions. With an implicit one "greedy" is trained,
    as "fixed" is: with the policy's settings, from its posterior networks, for ``iterations``. By
    default those hold as many trajectories as the policy had, but no more than it had in a minute.

    ``until`` is a stopping rule, as for ``start``. Each method's scores then say, under "stopping", how
    many experiments it takes, and how often the posterior is right at the stop.
    """
    known = (*BASELINES, "planner")
    require(set(baselines) <= set(known), f"baselines is {list(baselines)}; choose among {', '.join(known)}.")
    require(iterations is None or iterations > 0, f"iterations is {iterations}; it must be 1 or more.")
    simulator, weights = simulator_for(policy, problem, bank_dir), goal_weights(policy)
    trained, goal = policy if isinstance(policy, Policy) else policy.policy, Goal(**weights)
    rule = None if until is None else Until(policy.spec, until)
    implicit = why_no_likelihood(simulator)
    require(not implicit or "planner" not in baselines, f"The planner cannot be a baseline here: {implicit}.")
    alone = "alone" if reach(problem) > 1 else "greedy"  # the name of the planner with no policy
    wanted = {*baselines, *(["planner", alone] if "greedy" in baselines and not implicit else [])}
    if isinstance(policy, Planner):  # it is not its own baseline
        wanted -= {"planner"} if trained else {"planner", alone}
    effort = replace(resolve_effort(simulator, policy, measure, trajectories, contrasts, seed), by_stage=True)
    effort = affordable(effort.at_most(200 if effort.adaptive else 1_000)) if effort.contrasts else effort
    iterations = iterations or default_iterations(trained, problem.horizon)

    scores = {}
    for name in ("policy", *(name for name in ORDER if name in wanted)):
        if progress:
            subject = f"Scoring the {type(policy).__name__.lower()}"
            print(subject if name == "policy" else f"Preparing the {name} baseline", file=sys.stderr)
        # Who picks the designs, and whose posterior is scored on them.
        designer: Designer
        believer: Advisor | None
        if name == "random":
            designer, believer = simulator.random, None if effort.contrasts and not rule else policy
            if isinstance(believer, Policy):
                believer = refit_for_random(believer, simulator, BATCHES * iterations, seed)
        else:
            if name == "policy":
                believer = policy
            elif name == "fixed" or implicit:
                believer = train_baseline(name, trained, problem, goal, iterations, seed, bank_dir, progress)
            else:
                believer = Planner(problem, trained if name == "planner" else None, goal=goal, seed=seed)
                believer.greedy = name == "greedy"
            designer = designer_of(believer)
            if name == "fixed" and isinstance(policy, Planner) and (rule or not effort.contrasts):
                believer = policy
        slow = isinstance(believer, Planner)
        own = effort.at_most(planner_trajectories(problem.horizon, DECISIONS)) if slow else effort
        stops = Stops(rule, believer) if rule and believer else None
        scores[name] = score_designer(
            simulator, designer, believer, weights, own, seed, stops.update if stops else None
        )
        scores[name] |= {"stopping": stops.compute()} if stops else {}
    subject = "policy" if isinstance(policy, Policy) else "planner"
    comparison = Comparison.of(scores, problem.horizon, iterations, subject, not implicit, problem.batch)
    comparison["until"] = None if rule is None else str(rule)
    return comparison
