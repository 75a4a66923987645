"""The short comparison with which a run ends, and the fixed design that takes the place of a policy that loses it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .. import limits
from ..advisors.policy import Policy
from ..evaluation.comparison import Comparison, best_bound, clearly_above, plus_minus
from ..evaluation.scorer import Scores
from ..evaluation.scoring import Effort, resolve_effort, score_advisor, score_designer, uses_contrasts
from ..seeding import seeded
from ..simulation.designer import replay
from ..simulation.simulator import Simulator
from ..training.record import RunRecord
from .quick_design import quick_design
from .refitting import refit_for_random, with_fixed_design

BATCHES = 4  # in an iteration of a baseline
# Below these the comparison would be too large a share of the run: seconds, or else simulated experiments.
CHECKED_AFTER_SECONDS, CHECKED_AFTER_EXPERIMENTS = 10.0, 100_000
RANDOM_SEQUENCES = 8  # at most are tried. One is as good as random designs on average, so about half would do.
FAR_BEHIND = 1.5  # nats by which a rough score can fall short of a good design's
REFIT_STEPS = 200  # a policy that has lost may know little about the posteriors under the design that beat it
# Of the comparison with a protocol, by whether it has contrasts. The most give standard errors of about 0.02 nats.
FEWEST_RUNS, MOST_RUNS, ADAPTIVE_CONTRASTS = 128, {True: 2_048, False: 8_192}, 500
FOLLOWS = "The policy that is kept gives the rows of {}, whatever the results: see policy.fixed_design."


class Outcome(NamedTuple):
    policy: Policy  # the one to keep
    scores: Scores  # of its designs
    note: str | None = None  # why it is not the trained one


def is_checked(record: RunRecord, horizon: int) -> bool:
    """Whether a run is long enough for the comparison. The clock counts only where it was the budget."""
    if record.progress < 1:
        return False
    if record.max_seconds:
        return record.seconds >= CHECKED_AFTER_SECONDS
    return record.trajectories * horizon >= CHECKED_AFTER_EXPERIMENTS


def affordable(effort: Effort) -> Effort:
    """A weak baseline lets few contrasts be dropped, so a million of them get only 200 trajectories."""
    return effort.at_most(200_000_000 // effort.contrasts) if effort.contrasts else effort


class ClosingCheck:
    """A finished policy beside random designs and a quickly found fixed design, which has a row only if it wins."""

    def __init__(self, policy: Policy, simulator: Simulator, effort: Effort, iterations: int, seed: int) -> None:
        self.policy, self.simulator, self.effort, self.seed = policy, simulator, effort, seed
        own = score_advisor(simulator, policy, effort, seed)
        believer = None if effort.contrasts else refit_for_random(policy, simulator, BATCHES * iterations, seed)
        random = score_designer(simulator, simulator.random, believer, policy.weights, effort, seed)
        scores = {"policy": own, "random": random}
        self._sequence, rough = quick_design(policy, simulator, seed)
        if rough > own["variational_bound"]["mean"] - (own["cost"] or {"mean": 0})["mean"] - FAR_BEHIND:
            fixed = score_designer(simulator, replay(self._sequence), policy, policy.weights, effort, seed)
            scores |= {"fixed": fixed} if _beats(fixed, own) else {}
        self.comparison = Comparison.of(scores, policy.horizon, iterations)

    @classmethod
    def brief(cls, policy: Policy, simulator: Simulator) -> "ClosingCheck":
        """That of ``train``, whose effort follows the training's."""
        past = policy.provenance
        count = min(max(64, past.trajectories // 500), 400, simulator.test_size or 400)
        contrastive = uses_contrasts(simulator, policy.weights, "auto")
        effort = Effort(max(2, count), 2_000 if contrastive else None, brief=True)
        return cls(policy, simulator, effort, past.iterations // 50, past.seed)

    @classmethod
    def printed(
        cls, policy: Policy, simulator: Simulator, measure: str, trajectories: int, contrasts: int | None, seed: int
    ) -> "ClosingCheck":
        """That of ``vsoed fit``."""
        effort = resolve_effort(simulator, policy, measure, None, contrasts, seed)
        count = trajectories if effort.contrasts else min(4 * trajectories, simulator.test_size or 4 * trajectories)
        effort = affordable(replace(effort, trajectories=count))
        return cls(policy, simulator, effort, min(50, policy.provenance.iterations), seed)

    def better(self) -> Outcome:
        """The policy, or if a baseline clearly beats it, one that follows a fixed design which none does."""
        scores, simulator = self.comparison["scores"], self.simulator
        trained = Outcome(self.policy, scores["policy"])
        if not self.comparison["behind"]:
            return trained
        with seeded(self.seed, "random sequences"):
            sequences = simulator.roll_out(simulator.random, RANDOM_SEQUENCES, "train").designs
        tried = []
        for designs in (self._sequence, *sequences):
            candidate = _FixedDesign(designs, self.policy, simulator)
            tried.append((candidate, found := candidate.score(self.effort, self.seed)))
            if not _beats(scores["random"], found):
                break
        best, found = max(tried, key=lambda pair: best_bound(pair[1])["mean"])
        if best_bound(found)["mean"] <= best_bound(trained.scores)["mean"]:
            return trained
        note = FOLLOWS.format(f"a fixed design of {plus_minus(best_bound(found))} nats")
        return Outcome(best.kept(), score_advisor(simulator, best.follower, self.effort, self.seed), note)


def no_worse_than(designs: Tensor, policy: Policy, simulator: Simulator) -> Outcome:
    """The policy if it is clearly above the protocol ``designs``, and else one that follows them.

    The bound has no cap. While neither is clearly ahead, the runs grow fourfold, up to a tenth of the training's.
    """
    past, contrastive = policy.provenance, uses_contrasts(simulator, policy.weights, "auto")
    most = min(max(FEWEST_RUNS, past.trajectories // 10), MOST_RUNS[contrastive], simulator.test_size or limits.BATCH)
    effort = Effort(min(FEWEST_RUNS, most), ADAPTIVE_CONTRASTS if contrastive else None, adaptive=contrastive)
    protocol = _FixedDesign(designs, policy, simulator)
    while True:
        own, theirs = score_advisor(simulator, policy, effort, past.seed), protocol.score(effort, past.seed)
        if _beats(own, theirs):
            return Outcome(policy, own)
        if _beats(theirs, own) or effort.trajectories == most:
            break
        effort = replace(effort, trajectories=min(4 * effort.trajectories, most))
    note = (
        f"Training did not clearly improve on the protocol: {plus_minus(best_bound(own))} against its "
        f"{plus_minus(best_bound(theirs))} nats. {FOLLOWS.format('the protocol')}"
    )
    return Outcome(protocol.kept(), theirs, note)


@dataclass
class _FixedDesign:
    """``designs [horizon, design]`` that may take the place of a policy's actor."""

    designs: Tensor
    policy: Policy
    simulator: Simulator

    @cached_property
    def follower(self) -> Policy:
        past = self.policy.provenance
        trained = BATCHES * max(1, past.iterations)
        steps = min(trained, max(REFIT_STEPS, trained // 10))
        return with_fixed_design(self.policy, self.simulator, self.designs, steps, past.seed)

    def score(self, effort: Effort, seed: int) -> Scores:
        """Without contrasts, a fair score needs a posterior that was trained on these designs."""
        believer = self.policy if effort.contrasts else self.follower
        return score_designer(self.simulator, replay(self.designs), believer, believer.weights, effort, seed)

    def kept(self) -> Policy:
        return self.follower.with_predictive_check(self.simulator)


def _beats(first: Scores, second: Scores) -> bool:
    return clearly_above(best_bound(first), best_bound(second))
