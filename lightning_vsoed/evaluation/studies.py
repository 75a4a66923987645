"""Precision against the number of runs, in simulated studies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..advisors.planner import Planner
from ..errors import require
from ..inference.likelihood import why_no_likelihood
from ..live.contract import AdvisorContract, why_no_posterior
from ..live.posterior import Beliefs
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.simulator import Simulator

#: From a number of runs to the measures of each study after them, ``[studies, measures]``.
Curve = dict[int, Tensor]
#: Whether the measures at one number of runs are good enough.
Test = Callable[[Tensor], bool]

RESOLUTION = 50  # beyond so many runs the posterior is measured in steps of 2%, since each measure takes longer
REPLANNED_FACTOR = 4  # times the horizon: the longest study that is planned afresh, by default


@dataclass
class Studies:
    """Those of one advisor. Under one seed, the same number of studies has the same truths for any advisor."""

    advisor: AdvisorContract
    problem: Problem
    measure: Callable[[Beliefs, Trajectories], Tensor]
    seed: int = 0
    bank_dir: str | None = None
    on_step: Callable[[int, int], None] = field(default=lambda studies, runs: None)

    @property
    def replanned(self) -> bool:
        """Whether each number of runs gets a plan of its own: the first of many rising times make a poor schedule."""
        return self.advisor.replans and self.advisor.space.rising

    def longest(self, most: int) -> int:
        """The runs that a study can have, up to ``most``."""
        # A simulator that reads the stage or keeps a state may know nothing beyond its horizon.
        bound = any(model.ordered for model in self.problem.models) or "stage" in self.problem.cost_wants
        return min(most, self.problem.horizon if bound else self.advisor.longest())

    def curve(
        self,
        count: int,
        most: int,
        tests: Sequence[Test],
        give_up: Callable[[Curve], bool] = lambda curve: False,
        known: Curve | None = None,
    ) -> Curve:
        """At enough numbers of runs to show where each of ``tests`` begins to hold, unless ``give_up`` says so.

        ``known`` holds what ``whole`` has already given.
        """
        most, curve = self.longest(most), Curve()
        if self.replanned:
            curve |= known or {}
            self._bisect(curve, count, most, tests, give_up)
            return dict(sorted(curve.items()))

        def enough() -> bool:
            return max(curve) >= most or all(test(curve[max(curve)]) for test in tests) or give_up(curve)

        stages = [0]
        while stages[-1] < most:
            stages.append(min(most, stages[-1] + 1 + stages[-1] // RESOLUTION))
        self._simulate(curve, count, max(most, self.problem.horizon), stages, enough)
        return curve

    def whole(self, count: int, runs: int) -> Tensor:
        """The measures at the end of studies that are planned for so many ``runs``."""
        curve = Curve()
        self._simulate(curve, count, runs or self.problem.horizon, [runs], lambda: True)
        return curve[runs]

    def _bisect(
        self, curve: Curve, count: int, most: int, tests: Sequence[Test], give_up: Callable[[Curve], bool]
    ) -> None:
        for runs in {0, min(most, self.problem.horizon)} - set(curve):
            curve[runs] = self.whole(count, runs)
        for test in tests:
            while not test(curve[max(curve)]) and max(curve) < most and not give_up(curve):
                runs = min(most, 2 * max(curve))
                curve[runs] = self.whole(count, runs)
            while (high := first_enough(curve, test)) and high - (low := max(x for x in curve if x < high)) > 1:
                curve[(low + high) // 2] = self.whole(count, (low + high) // 2)

    def _simulate(self, curve: Curve, count: int, horizon: int, stages: list[int], enough: Callable[[], bool]) -> None:
        """Add ``stages`` to ``curve`` in turn, until there are ``enough``."""
        advisor, problem, due = self.advisor, self.problem, list(stages)
        if horizon != problem.horizon:
            advisor, problem = advisor.with_horizon(horizon), problem.with_horizon(horizon)
        simulator = Simulator(problem, self.bank_dir)
        believer = _believer(advisor, simulator)

        def finished(runs: Trajectories, done: int) -> bool:
            while due and due[0] <= done:
                stage = due.pop(0)
                with seeded(self.seed, stage, "measure"):
                    curve[stage] = self.measure(believer.believe(runs.history(stage)), runs)
                self.on_step(count, stage)
                if enough():
                    return True
            return False

        with seeded(self.seed, count, "studies"):
            simulator.roll_out(advisor.designer(), count, "test", finished=finished)


def first_enough(curve: Curve, test: Test) -> int | None:
    """The number of runs from which on ``test`` holds, if it holds at the last."""
    found = None
    for runs in sorted(curve, reverse=True):
        if not test(curve[runs]):
            break
        found = runs
    return found


def interval(curve: Curve, perhaps: Test, surely: Test) -> tuple[int, int | None]:
    """The numbers of runs between those that are clearly too few and those that are clearly enough."""
    too_few = [runs for runs, measures in curve.items() if not perhaps(measures)]
    return max(too_few, default=-1) + 1, first_enough(curve, surely)


def _believer(advisor: AdvisorContract, simulator: Simulator) -> AdvisorContract:
    """Whose posterior is measured: the advisor's own, if it has one after every run."""
    if advisor.has_posterior(0):
        return advisor
    why = why_no_likelihood(simulator)
    require(not why, f"{why_no_posterior(advisor)}, and {why}. vsoed.emulate(problem) learns a likelihood.")
    return Planner(simulator.problem)
