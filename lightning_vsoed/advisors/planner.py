"""The planner: designs and posteriors from the likelihood itself, with or without a trained policy."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..design.checks import check_designs, is_check, require_share
from ..design.fantasies import Fantasies
from ..design.hints import hinted_designs
from ..design.joint_utility import JointUtility
from ..design.plans import (
    is_near_linear,
    needs_protocol,
    plan_utility,
    planned_designs,
    reach,
    starting_protocol,
    steps_in_round,
)
from ..design.search import best_designs
from ..design.table import CellPosterior, DesignTable, tabulate
from ..design.utility import Utility
from ..errors import require, require_count
from ..inference.cache import ParticleCache
from ..inference.likelihood import CHUNK, likelihoods_of, why_no_likelihood
from ..inference.particle_set import MISSED, SURPRISING, UNEXPLAINED, UNREACHED
from ..inference.particles import PARTICLES, ParticleFilter, Particles
from ..inference.predictive import ParticlePredictive
from ..live.advisor import Advisor
from ..live.checks import Diagnosis, RefusedResult
from ..live.contract import AdvisorContract, Predictive
from ..live.experiment import Experiment
from ..problem.distributions import unvalidated
from ..problem.goal import TARGETS, Goal
from ..problem.problem import Problem
from ..problem.trajectories import History
from ..seeding import seeded
from ..settings import plain
from ..simulation.simulator import Simulator
from ..simulation.timing import can_emulate
from .planner_beliefs import ParticleBeliefs
from .planner_proposal import PolicyProposal
from .planner_rollouts import lead
from .planner_table import TablePredictive
from .policy import Policy

# In standard errors. Where a design prepares later ones, the policy's foresight stands unless it is clearly beaten.
LEAD_IF_ORDERED = 1.5
# A result about a nuisance gains nothing at once and pays later. That is rare, so the policy must show it clearly.
LEAD_WITH_NUISANCE = -2.0

CHECK = "Check its value and its unit; if they are right, widen the prior or the noise."
VERDICTS = {
    SURPRISING: f"the model can hardly explain this result, so the posterior may mislead. {CHECK}",
    MISSED: "this result favours a mode that the particles cannot find, so the posterior may lack it.",
    UNREACHED: f"the particles cannot explain this result, so the posterior is not reliable from here on. {CHECK}",
    UNEXPLAINED: f"the particles cannot explain this result: no parameters give it and the earlier ones. {CHECK}",
}


class Planner(Advisor):
    """Picks each next design by its expected gain under a particle posterior. It needs a likelihood, and no training.

    Args:
        problem: A problem whose ``observe`` returns distributions.
        policy: A policy trained for it, which then guides the particles and the search, and lends its foresight.
        goal: A :class:`Goal`, or its weights as a dict. By default the policy's, or else the default goal.
        particles: How many for each model. Time and memory grow in proportion.
        seed: With the history, it fixes the design.
        checks: The share of the experiments that go where a wrong model would show, such as 0.25.
    """

    kind = "planner"
    plans_ahead = replans = _warns_in_design = True
    greedy = False  # whether it counts the next result alone, even where moves can be prepared: for the baseline

    def __init__(
        self,
        problem: Problem,
        policy: Policy | None = None,
        *,
        goal: Goal | Mapping[str, float] | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
        checks: float = 0.0,
    ) -> None:
        simulator = Simulator(problem)
        why = why_no_likelihood(simulator)
        emulate = " Or learn one, with vsoed.emulate(problem, calls=20000)." * can_emulate(problem)
        require(
            not why,
            f"The planner needs a likelihood, but {why}. Use vsoed.train(), which needs only simulations.{emulate}",
        )
        require(isinstance(policy, Policy | None), f"policy is {policy!r}; give a Policy, such as Policy.load(path).")
        require_count(particles, "particles", 64, limits.BATCH)
        require_count(seed, "seed", 0, 2**63 - 1)
        require_share(checks)
        super().__init__(simulator.spec)
        self.problem, self.policy, self.seed, self.checks = problem, policy, int(seed), float(checks)
        self.goal = checked_goal(goal, policy)
        self._weights = self.spec.weights(self.goal)
        if policy is not None:
            _require_same(policy, simulator)
        simulator.pilot()  # a simulator that gives NaN is refused here, with the inputs that made it
        self._proposal = None if policy is None else PolicyProposal(policy)
        self._fantasies = Fantasies(self.seed)
        self._protocols: dict[int, Tensor] = {}  # by horizon
        self._cache = ParticleCache(
            ParticleFilter(likelihoods_of(simulator), int(particles), self.seed, self._proposal)
        )

    def start(self, history: Any = None, *, horizon: int | None = None, **options: Any) -> Experiment:
        """Begin a live experiment, or go on from earlier results.

        ``horizon`` counts those too, and may lie past the problem's own.
        """
        return Advisor.start(self if horizon is None else self.with_horizon(horizon), history, **options)

    def with_horizon(self, horizon: int) -> "Planner":
        """The same planner for another number of experiments."""
        require_count(horizon, "horizon", 1, limits.HORIZON)
        other = copy.copy(self)
        Advisor.__init__(other, replace(self.spec, horizon=int(horizon), batch=min(self.spec.batch, int(horizon))))
        return other

    def diagnose(self, history: History) -> list[Diagnosis]:
        """For each history, its first few surprises and the first result that was too far to follow."""
        if all(self._tabulated(history)):  # the table takes no result that could be a surprise
            return []
        verdicts = self._particles(history).verdicts
        surprising, unreached = (verdicts == SURPRISING) | (verdicts == MISSED), verdicts == UNREACHED
        named = surprising & (surprising.cumsum(1) <= 3) | unreached & (unreached.cumsum(1) == 1)
        places = named.nonzero().tolist()
        return [Diagnosis(row, stage, VERDICTS[int(verdicts[row, stage])]) for row, stage in places]

    def duplicates(self, other: AdvisorContract) -> bool:
        if not isinstance(other, Planner) or other.policy is not self.policy or other.checks != self.checks:
            return False
        return other.greedy == self.greedy or reach(self.problem) == 1

    def believe(self, history: History) -> ParticleBeliefs:
        return ParticleBeliefs(self._particles(history))

    def predictives(self, history: History) -> list[Predictive]:
        tabulated = self._tabulated(history)
        if len(history) == 1 and self._table and tabulated[0]:
            return [TablePredictive(self._table, history, tabulated[0])]
        if any(tabulated):
            return [self.predictives(history[row : row + 1])[0] for row in range(len(history))]
        particles = self._particles(history)
        return [ParticlePredictive(particles[row : row + 1]) for row in range(len(history))]

    def is_check(self, stage: int) -> bool:
        return is_check(stage, self.horizon, self.checks)

    def propose(self, history: History) -> Tensor:
        if self.is_check(history.stage):
            with seeded(self.seed, history.stage, "check"):
                return check_designs(self._particles(history), history, self.space)
        tabulated, designs = self._tabulated(history), np.empty((len(history), self.space.size))
        if rest := [row for row, own in enumerate(tabulated) if own is None]:
            particles = self._particles(history)
            with torch.no_grad(), unvalidated():
                for rows in torch.tensor(rest).split(max(1, 2 * CHUNK // particles.filter.count)):
                    designs[rows.numpy()] = self._decide(particles[rows], history[rows]).numpy()
        for row, own in enumerate(tabulated):
            if own:
                designs[row] = own.best
        return torch.from_numpy(designs)

    def _tabulated(self, history: History) -> list[CellPosterior | None]:
        """The posterior of each history that the table serves. It serves none while a design is pending."""
        return self._table.posteriors(history) if self._table and not history.pending else [None] * len(history)

    @cached_property
    def _table(self) -> DesignTable | None:
        if self.policy is not None or list(self._weights) != ["parameters"]:
            return None
        with seeded(self.seed, "table"):
            return tabulate(self._cache.filter)

    def _particles(self, history: History) -> Particles:
        particles = self._cache.particles(history.before(history.stage - history.pending))
        for row, stage in (particles.verdicts == UNEXPLAINED).nonzero()[:1].tolist():
            raise RefusedResult(stage, VERDICTS[UNEXPLAINED], row)
        return particles

    def _decide(self, particles: Particles, history: History) -> Tensor:
        """From the updated particles to the utility, and from the search over actions to the decoded design."""
        readable = self._proposal.reads(history) if self._proposal else torch.zeros(len(history), dtype=torch.bool)
        if readable.any() != readable.all():  # the policy helps only with the histories that it can read
            designs = history.designs.new_empty(len(history), self.space.size)
            for rows in (readable, ~readable):
                designs[rows] = self._decide(particles[rows], history[rows])
            return designs
        posteriors, fantasies = self._fantasies(particles, history)
        utility = Utility(posteriors, self._weights, fantasies)
        with seeded(self.seed, history.stage, "search"):
            suggested, hints = self._starts(particles, history, bool(readable.all()))
            plan = self._search(particles, utility, suggested, hints)
            utility.require_defined(plan[:, 0])
        ours = plan[:, 0]
        if suggested is None or (needed := self._needed_lead(history.stage)) is None:
            return ours
        with seeded(self.seed, history.stage, "foresight"):
            theirs = suggested[:, 0].where(suggested[:, 0].isfinite().all(1, keepdim=True), ours)
            return ours.where(lead(self.policy, utility, plan, theirs)[:, None] > needed, theirs)

    def _search(self, particles: Particles, utility: Utility, suggested: Tensor | None, hints: Tensor) -> Tensor:
        """The next design, and any that are planned after it: ``[batch, steps, design]``."""
        stage, batch, finite = utility.history.stage, self.spec.batch, utility.likelihoods[0].form == "finite"
        left, near_linear = self.horizon - stage, lambda: self._near_linear
        protocol = self._starting_protocol()
        ahead = reach(self.problem) if protocol is None else len(protocol)
        steps = 1 if self.greedy else min(ahead, left)
        if steps == 1:
            in_round = min(batch - stage % batch, left)
            steps = steps_in_round(in_round, batch, self.space, finite, near_linear)
        if not steps:
            return best_designs(utility, self.space, suggested, hints)[:, None]
        joint = plan_utility(particles, utility, steps, near_linear)
        return planned_designs(joint, self.space, steps, suggested, hints, protocol)

    def _starting_protocol(self) -> Tensor | None:
        """Fixed designs that lend their foresight, where there is no policy to lend its own."""
        if self.greedy or self.policy or not needs_protocol(self.problem, self.horizon) or not self._near_linear:
            return None
        if self.horizon not in self._protocols:
            with seeded(self.seed, "protocol"):
                self._protocols[self.horizon] = starting_protocol(self.joint_utility(), self.space, self.horizon)
        return self._protocols[self.horizon]

    @cached_property
    def _near_linear(self) -> bool:
        """It is judged once, under the prior."""
        with seeded(self.seed, "near linear"):
            return is_near_linear(self.joint_utility())

    def joint_utility(self, known: History | None = None) -> JointUtility:
        """What several designs are worth after the results ``known``; or before any, for any context from the prior."""
        history, simulator = known, self._cache.filter.simulator
        if history is None:
            designs, results = (
                torch.zeros(1, 0, len(names)).double() for names in (self.design_names, self.observation_names)
            )
            history = History(designs, results, simulator.draw_context(1))
        any_context = known is None and bool(self.context_names)
        return JointUtility(self._cache.filter.run(history), self._weights, any_context=any_context)

    def _starts(self, particles: Particles, history: History, readable: bool) -> tuple[Tensor | None, Tensor]:
        """Designs for the search to start from: the policy's, which are allowed, and hints, which may not be."""
        hints = hinted_designs(particles, self.space)
        if self._proposal is None or not readable or history.stage >= self.policy.horizon:
            return None, hints
        suggested = self._proposal.suggestions(history)
        if self.horizon != self.policy.horizon:  # its designs may not be allowed under another horizon
            return None, torch.cat([suggested, hints], 1)
        return suggested, hints

    def _needed_lead(self, stage: int) -> float | None:
        """The standard errors by which rollouts must favour the planner's design, where one step ahead can mislead."""
        if stage + 1 == self.horizon or self.policy.weights != self._weights:
            return None
        if self.spec.ordered or "history" in self.problem.cost_wants:
            return LEAD_IF_ORDERED
        nuisance = any(model.nuisance.variables for model in self.problem.models)
        return LEAD_WITH_NUISANCE if nuisance or "parameters" not in self._weights else None


def checked_goal(goal: Goal | Mapping[str, float] | None, policy: Policy | None = None) -> Goal:
    goal = plain(goal)
    if goal is None:
        return Goal() if policy is None else policy.provenance.goal
    known = isinstance(goal, Mapping) and all(
        k in TARGETS and isinstance(x, int | float | None) for k, x in goal.items()
    )
    require(
        known or isinstance(goal, Goal),
        f'goal is {goal!r}; give weights for some of {", ".join(TARGETS)}, such as {{"prediction": 1}}.',
    )
    return goal if isinstance(goal, Goal) else Goal(**goal)


def _require_same(policy: Policy, simulator: Simulator) -> None:
    change, mend = policy.difference(simulator), "Train again, or plan without the policy"
    require(not change, f"The problem is not the one that the policy was trained for: {change}. {mend}.")
