"""Scoring an advisor on fresh simulations, by the measure that is valid for its problem and goal."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch

from .. import limits
from ..errors import require, require_count
from ..files import StrPath
from ..live.advisor import Advisor
from ..live.contract import Judge
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.designer import Designer
from ..simulation.simulator import Simulator
from . import adaptive, misspecification
from .judges import DrawsJudge
from .metrics import Estimate, why_not_contrastive
from .scorer import Scorer, Scores

Measure = Literal["auto", "spce", "adaptive", "variational"]
LARGEST_BATCH = 500  # trajectories
BESIDE = 200  # trajectories of the adaptive bound that stands beside a capped sPCE
DECISIONS = 5_000  # that a planner makes for a score, by default
UPDATES_IN_DECISION = 4  # a protocol only updates its posterior, which takes about a quarter of a decision's time
# A score that may end early does so at this standard error, in nats and as a share of itself. With fewer runs than
# these, a rare large loss may not have come yet, and the error would look smaller than it is.
ENOUGH_ERROR, FEWEST_TO_END = 0.02, 1_000
# The same where every run needs particles, and so takes some hundred times as long as a policy's.
ENOUGH_WITH_PARTICLES, FEWEST_WITH_PARTICLES = 0.1, 100


class FreshBatches:
    """This rank's share of ``total`` test trajectories. Each batch has a random stream of its own."""

    def __init__(
        self,
        simulator: Simulator,
        designer: Designer,
        total: int,
        seed: int,
        rank: int = 0,
        ranks: int = 1,
        device: torch.device | str = "cpu",
        lost: float = 0.0,
        largest: int = LARGEST_BATCH,
    ) -> None:
        require_count(total, "The number of trajectories", 2 * ranks, limits.BATCH)
        self.simulator, self.designer, self.seed, self.device, self.lost = simulator, designer, seed, device, lost
        size = max(16, min(largest, 15_000 // simulator.problem.horizon))
        count = math.ceil(total / size / ranks) * ranks  # every rank gets as many
        self.spans = [(total * i // count, total * (i + 1) // count) for i in range(rank, count, ranks)]

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[tuple[int, Trajectories]]:
        for start, stop in self.spans:
            with seeded(self.seed, "test", start):
                batch = self.simulator.roll_out(self.designer, stop - start, "test", start, self.device, self.lost)
            yield start, batch


class Precision(NamedTuple):
    """When a score has enough runs: at a standard ``error`` in nats and as a share of itself, after the ``fewest``."""

    error: float
    fewest: int

    @classmethod
    def enough_for(cls, advisor: Advisor | None) -> "Precision":
        if advisor is None or advisor.amortized:
            return cls(ENOUGH_ERROR, FEWEST_TO_END)
        runs_in_same_time = 1 if advisor.adapts else UPDATES_IN_DECISION
        return cls(ENOUGH_WITH_PARTICLES / math.sqrt(runs_in_same_time), FEWEST_WITH_PARTICLES)

    def is_met(self, utility: Estimate) -> bool:
        return utility.samples >= self.fewest and float(utility.stderr) <= self.error * min(1, abs(float(utility.mean)))


@dataclass(frozen=True)
class Effort:
    """How a score is taken. Without ``contrasts`` it is variational."""

    trajectories: int
    contrasts: int | None = None
    adaptive: bool = False
    by_stage: bool = False
    asked: bool = False  # the user gave the number of trajectories
    brief: bool = False  # no particles where contrasts from the prior fall short
    enough: Precision | None = None  # at which the score ends before it has all its trajectories

    def at_most(self, trajectories: int) -> "Effort":
        return self if self.asked else replace(self, trajectories=max(2, min(self.trajectories, trajectories)))

    def affordable_for(self, advisor: Advisor | None, decisions: int = DECISIONS) -> "Effort":
        """With no more trajectories than ``decisions`` make, unless the advisor's cost next to nothing."""
        if advisor is None or advisor.amortized:
            return self
        decisions *= 1 if advisor.adapts else UPDATES_IN_DECISION
        return self.at_most(planner_trajectories(advisor.horizon, decisions))


def uses_contrasts(simulator: Simulator, weights: dict[str, float], measure: str) -> bool:
    """Whether the score has contrasts. Asking for one that is not valid is refused, with the reason."""
    names = {"auto": None, "spce": "sPCE", "adaptive": "The adaptive bound", "variational": None}
    require(measure in names, f'measure is "{measure}"; use auto, spce, adaptive or variational.')
    for target in weights:
        if why := why_not_contrastive(simulator, target):
            name = names[measure]
            require(not name, f"{name} is not valid for the {target} here: {why}. Use the variational bound.")
            return False
    return measure != "variational"


def enough_contrasts(bound: float) -> int:
    """A number of contrasts whose cap, log(L + 1), is well above a variational ``bound``."""
    return next((count for count in (10_000, 100_000) if math.log(count) > bound + 4), 1_000_000)


def planner_trajectories(horizon: int, decisions: int = DECISIONS) -> int:
    """As many as a planner can afford."""
    return min(max(32, decisions // horizon), decisions // 4)


def judge_of(advisor: Advisor | None, effort: Effort) -> Judge | None:
    """The advisor's own posterior. Fitting densities to draws takes time, so only the stages that are shown get one."""
    if advisor is None or not advisor.has_posterior(advisor.horizon):
        require(
            effort.contrasts,
            "The variational bound needs a posterior, and this advisor has none. Make it with posterior_from=.",
        )
        return None
    first = 1 if effort.by_stage and not effort.contrasts else advisor.horizon
    return advisor.judge() or DrawsJudge(advisor, list(advisor.weights), list(range(first, advisor.horizon + 1)))


def score_designer(
    simulator: Simulator,
    designer: Designer,
    believer: Advisor | None,
    weights: dict[str, float],
    effort: Effort,
    seed: int,
    on_batch: Callable[[Trajectories], None] | None = None,
) -> Scores:
    """Score ``designer`` in this process alone. The posterior of ``believer`` gives the variational bound."""
    judge, patient, kept = judge_of(believer, effort), not effort.brief, []
    stages, contrasts = judge.stages if judge else [], effort.contrasts
    scorer = Scorer(simulator, weights, stages, contrasts, effort.by_stage, "cpu", effort.adaptive, patient, believer)
    scorer.keep_to_this_rank()  # the other ranks of a finished run do not take part
    enough = None if effort.asked else effort.enough
    largest = enough.fewest // 2 if enough else LARGEST_BATCH
    for start, batch in FreshBatches(simulator, designer, effort.trajectories, seed, largest=largest):
        scorer.update(judge, batch, (seed, start))
        if on_batch:
            on_batch(batch)
        kept += [batch[: BESIDE - start]] if start < BESIDE else []
        if enough and enough.is_met(scorer.utility.compute()):
            break
    scores = scorer.compute()
    if patient and scorer.near_cap(scores["targets"]):
        beside = Scorer(simulator, weights, [], adaptive.CONTRASTS, adaptive=True, guide=believer).keep_to_this_rank()
        beside.update(None, Trajectories.join(kept), (seed, 0))
        found = beside.compute()
        scores["adaptive"] = {key: found[key] for key in ("trajectories", "utility", "information", "targets")}
    if not effort.contrasts and (why := next(filter(None, (why_not_contrastive(simulator, t) for t in weights)), None)):
        scores["notes"].append(f"The score is the variational bound, since {why}.")
    return scores


def score_advisor(simulator: Simulator, advisor: Advisor, effort: Effort, seed: int) -> Scores:
    effort = effort.affordable_for(advisor)
    return score_designer(simulator, advisor.designer(), advisor, advisor.weights, effort, seed)


def simulator_for(advisor: Advisor, problem: Problem, bank_dir: StrPath | None = None) -> Simulator:
    """The simulator of ``problem``, which must be the one that ``advisor`` was made for."""
    require(
        isinstance(advisor, Advisor), f"Expected a vsoed.Policy, a vsoed.Planner or another advisor, not {advisor!r}."
    )
    simulator = Simulator(problem, bank_dir)
    change = advisor.difference(simulator)
    mend = "Give that problem, and to try it in a world that differs, give the other as truth=."
    made = f"{advisor.kind} was {'trained' if advisor.amortized else 'made'}"
    require(not change, f"The problem is not the one that the {made} for: {change}. {mend}")
    return simulator


def resolve_effort(
    simulator: Simulator, advisor: Advisor, measure: str, trajectories: int | None, contrasts: int | None, seed: int
) -> Effort:
    """The numbers of trajectories and of contrasts, with defaults that suit the measure."""
    weights = advisor.weights
    if contrasts is not None:
        require_count(contrasts, "contrasts", 1, limits.CONTRASTS)
    if not uses_contrasts(simulator, weights, measure):
        effort = Effort(min(10_000, simulator.test_size or 10_000))
    elif measure == "adaptive":
        effort = Effort(1_000, contrasts or adaptive.CONTRASTS, adaptive=True)
    elif contrasts is None and advisor.amortized and "parameters" in weights:
        pilot = score_advisor(simulator, advisor, Effort(200), seed)
        effort = Effort(2_000, enough_contrasts(pilot["variational_bound"]["mean"]))
    else:
        effort = Effort(2_000, contrasts or 100_000)
    return effort if trajectories is None else replace(effort, trajectories=trajectories, asked=True)


def score(
    policy: Advisor,
    problem: Problem,
    *,
    measure: Measure = "auto",
    trajectories: int | None = None,
    contrasts: int | None = None,
    by_stage: bool = False,
    seed: int = 0,
    bank_dir: StrPath | None = None,
    truth: Problem | None = None,
) -> Scores:
    """Score an advisor alone on fresh simulations of ``problem``; ``evaluate`` adds baselines.

    By default that is sPCE on 2,000 trajectories where it is valid, else the variational bound on
    10,000; a planner gets as many as take it 5,000 decisions. ``measure="adaptive"`` has no cap, and
    stands under the key "adaptive" beside an sPCE that is near its own. ``by_stage`` gives the score
    after each experiment too, which takes several times as long.

    ``truth`` is a world that differs from the model. The advisor runs in it too, and the key "truth" then holds the
    bias and coverage of the ``parameters`` that both share, and the share of runs that ``check_fit`` has ``flagged``.
    """
    simulator = simulator_for(policy, problem, bank_dir)
    world = None if truth is None else misspecification.world_for(policy, truth, bank_dir)
    effort = resolve_effort(simulator, policy, measure, trajectories, contrasts, seed)
    scores = score_advisor(simulator, policy, replace(effort, by_stage=by_stage), seed)
    return scores if world is None else with_truth(scores, world, policy.designer(), policy, effort, seed)


def with_truth(
    scores: Scores, world: Simulator, designer: Designer, believer: Advisor, effort: Effort, seed: int
) -> Scores:
    """``scores``, with what becomes of the same method in another ``world``."""
    runs = min(
        effort.affordable_for(believer).at_most(misspecification.RUNS).trajectories, world.test_size or limits.BATCH
    )
    note = "The information is what the model itself expects. What happens in the other world stands apart."
    found = misspecification.score_in_world(world, designer, believer, runs, seed)
    return scores | {"truth": found, "notes": [*scores["notes"], note]}
