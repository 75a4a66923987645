"""All that experiments, scores, reports and the server may ask of an advisor."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ..errors import InputError, require
from ..problem.difference import spec_difference
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..problem.spec import ProblemSpec
from ..problem.trajectories import History, Trajectories
from ..problem.variables import columns
from ..simulation.designer import Designer, Proposal
from ..simulation.problem_fingerprint import Fingerprint, declared_fingerprint, measured_fingerprint, problem_changes
from ..simulation.simulator import Simulator
from .checks import Diagnosis, unusual_context
from .columns import context_numbers, history_columns
from .emulator_checks import beyond_the_emulator
from .posterior import Beliefs


class Judge(Protocol):
    """The posterior densities by which a variational bound is taken, after each of ``stages``."""

    stages: list[int]

    def assess(self, batch: Trajectories) -> Any:
        """An object whose ``log_q`` holds, by target, the log posterior of the truth: ``[batch, stages]``."""

    def log_priors(self, batch: Trajectories) -> dict[str, Tensor]:
        """By target, the log prior of the truth: ``[batch]``."""


class Predictive(Protocol):
    """The results that the model would give after one history, as ``[draws, repeats, designs, columns]``."""

    from_likelihood: bool  # or else from a network, which predicts each result from the earlier ones

    def replicates(self, draws: int, repeats: int, first: int = 0) -> Tensor:
        """Of the history's own experiments, from the stage ``first`` on. NaN where it cannot tell."""

    def curve(self, designs: Tensor, draws: int, repeats: int) -> Tensor | None:
        """At each of ``designs [count, design]``, unless a result depends on more than its design."""

    def plainly_fits(self) -> bool:
        """Whether it can tell, with no replicates, that the residuals are too ordinary for any test to flag them."""


class AdvisorContract(ABC):
    """What differs between advisors. Only ``propose`` has no default; :class:`Advisor` adds what users call."""

    #: What sentences call it, as in "this planner".
    kind = "advisor"
    #: What its designs are meant to teach, and so what a score measures.
    goal = Goal()
    #: The ``Problem`` that it was made from, unless it has only its description, as a policy has.
    problem: Any = None
    #: The trained ``Policy`` that it is or that it uses, if any.
    policy: Any = None
    #: Whether a history may have readings that were lost.
    takes_missing = True
    #: Whether any number of designs may be pending, and not only those of one round.
    plans_ahead = False
    #: Whether its designs depend on the results.
    adapts = True
    #: Whether it is a plan that the user wrote, and so the one that a comparison holds the others against.
    users_own = False
    #: Whether ``with_horizon`` plans afresh for any number of experiments, and does not just go on for longer.
    replans = False
    #: Whether designs and posteriors cost a pass through a network, so that scores can afford many runs.
    amortized = False
    #: Whether its posterior holds for any designs, and not only for those that it was trained on.
    exact_posterior = True

    def __init__(self, problem: Problem | ProblemSpec, *, posterior_from: "AdvisorContract | None" = None) -> None:
        if not isinstance(problem, ProblemSpec):
            self.problem = problem
        spec = problem if isinstance(problem, ProblemSpec) else Simulator(problem).spec
        self.spec, self.space, self.horizon = spec, spec.design_space(), spec.horizon
        self.columns = history_columns(spec, self.space)
        self.design_names = list(self.space.names)
        self.observation_names = columns(spec.observations)
        self.context_names = columns(spec.context)
        self.model_names = [model.name for model in spec.models]
        self.posterior_from = posterior_from
        if posterior_from is not None:
            require(
                isinstance(posterior_from, AdvisorContract) and posterior_from.columns == self.columns,
                f"posterior_from is {posterior_from!r}. Give an advisor for the same problem: vsoed.Planner(problem).",
            )
            self.takes_missing = self.takes_missing and posterior_from.takes_missing
            self.exact_posterior, self.policy = posterior_from.exact_posterior, posterior_from.policy

    @property
    def name(self) -> str:
        """Its row in a comparison, where it is a baseline."""
        return type(self).__name__ if self.kind == "advisor" else self.kind

    @property
    def weights(self) -> dict[str, float]:
        """The goal's weights above 0, by target."""
        return self.spec.weights(self.goal)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """Of the problem that it was made for, as plain data that ``problem_changes`` compares."""
        if self.problem is not None:
            measured = measured_fingerprint(Simulator(self.problem))
        else:
            measured = {} if self.policy is None else self.policy.provenance.fingerprint
        return measured | declared_fingerprint(self.spec)

    def difference(self, simulator: Simulator) -> str | None:
        """How the problem of ``simulator`` differs from the one that it was made for, if it does."""
        if (change := spec_difference(self.spec, simulator.spec)) or simulator.problem is self.problem:
            return change
        if "prior" not in self.fingerprint:  # an older policy, which cannot tell
            return None
        return next(
            (change.text for change in problem_changes(self.fingerprint, measured_fingerprint(simulator))), None
        )

    @abstractmethod
    def propose(self, history: History) -> Tensor:
        """The next design after each of a batch of checked histories, ``[batch, design]``."""

    def believe(self, history: History) -> Beliefs:
        """The posteriors after a batch of checked histories."""
        if self.posterior_from is None:
            raise InputError(f"This {self.kind} has no posterior. Make it with posterior_from=vsoed.Planner(problem).")
        return self.posterior_from.believe(history)

    def has_posterior(self, stage: int) -> bool:
        """Whether ``believe`` answers after this many experiments."""
        if self.posterior_from is None:
            return type(self).believe is not AdvisorContract.believe
        return self.posterior_from.has_posterior(stage)

    def diagnose(self, history: History) -> list[Diagnosis]:
        """What is possible in the histories, but unlike what was expected. It may raise a ``RefusedResult``."""
        return [] if self.posterior_from is None else self.posterior_from.diagnose(history)

    def predictives(self, history: History) -> Sequence[Predictive]:
        """What the fit of each history is checked against. The list is empty if it cannot simulate results."""
        return [] if self.posterior_from is None else self.posterior_from.predictives(history)

    def is_check(self, stage: int) -> bool:
        """Whether this experiment, counted from 0, is meant to test the model and not to learn most."""
        return False

    def judge(self) -> Judge | None:
        """Its posterior's own densities, if it has some. Without them, a score fits densities to its draws."""
        return None if self.posterior_from is None else self.posterior_from.judge()

    def designer(self) -> Designer:
        """``propose``, for one simulated batch at a time."""
        return lambda history: Proposal(self.checked_design(history))

    def longest(self) -> int:
        """The most experiments that it can advise on."""
        return self.space.longest if self.replans else self.horizon

    def with_horizon(self, horizon: int) -> "AdvisorContract":
        """The same method for another number of experiments, up to ``longest()``."""
        raise InputError(f"This {self.kind} is for {self.horizon} experiments, not {horizon}.")

    def duplicates(self, other: "AdvisorContract") -> bool:
        """Whether ``other`` is the same method, so that one is no baseline for the other."""
        return other is self

    def checked_design(self, history: History) -> Tensor:
        """What ``propose`` gives, in float64, if it is a design of this problem for each history."""
        design, where = self.propose(history), f"{type(self).__name__}.propose()"
        expected = (len(history), self.space.size)
        if not isinstance(design, Tensor) or design.shape != expected:
            found = f"shape {tuple(design.shape)}" if isinstance(design, Tensor) else f"a {type(design).__name__}"
            names = ", ".join(self.design_names)
            raise InputError(f"{where} returned {found}; expected a tensor {expected}, with the columns {names}.")
        design = design.detach().cpu().double()
        finite = np.isfinite(design.numpy()).all()
        require(finite, f"{where} returned a design that is not finite at stage {history.stage}.")
        if fault := self.space.first_fault(design[:, None]):
            raise InputError(f"{where} at stage {history.stage}: {fault}")
        return design

    def all_diagnoses(self, history: History) -> list[Diagnosis]:
        """Those that hold for any advisor, and then its own."""
        found = unusual_context(self.spec, history.context) + self.diagnose(history)
        # A batch of histories is a simulation, whose parameters come from the prior that the emulator learned.
        if self.spec.emulation and len(history) == 1 and history.stage and self.has_posterior(history.stage):
            found += beyond_the_emulator(self.spec, self.believe(history), history)
        return list(dict.fromkeys(found))

    def read_context(self, given: Mapping[str, Any] | None, recorded: Mapping[str, float]) -> list[float]:
        """The context's numbers, from a user's dict and from those that a history holds."""
        return context_numbers(self.columns, given, recorded)


def why_no_posterior(advisor: AdvisorContract) -> str:
    """For an advisor that lacks one at some stage."""
    if advisor.has_posterior(advisor.horizon):
        return f"This {advisor.kind} has a posterior only after the last experiment"
    return f"This {advisor.kind} has no posterior"
