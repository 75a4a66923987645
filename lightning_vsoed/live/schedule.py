"""Which designs come next, when some are chosen before earlier ones have their results."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ..problem.design import DesignSpace
from ..problem.trajectories import History
from .contract import AdvisorContract
from .history import Run

SAME = 5e-3  # of its range: a design that is this near a planned one is that one, rounded


def nearest_design(space: DesignSpace, design: list[float], among: Sequence[list[float]]) -> tuple[int, float]:
    """The index of the nearest design, and how far it is. A NaN in ``design`` matches anything."""
    given, others = (torch.tensor(x, dtype=torch.float64) for x in ([design], among))
    apart = space.apart(given.where(~given.isnan(), others), others)
    index = int(apart.square().sum(1).argmin())
    return index, float(apart[index].max())


class Schedule:
    """The designs depend on the runs alone. The last ones are kept, since a planner's take time."""

    def __init__(self, advisor: AdvisorContract, context: list[float]) -> None:
        self.advisor, self.context, self.batch = advisor, context, advisor.spec.batch
        self._made: dict[bytes, list[float]] = {}
        self._latest: tuple[list[Run], int, History] | None = None

    def history(self, runs: Sequence[Run], pending: int = 0) -> History:
        """The last ``pending`` results are hidden. An earlier one that is still to come counts as lost."""
        if self._latest is None or self._latest[:2] != (runs, pending):
            size, width = self.advisor.space.size, len(self.advisor.observation_names)
            known = len(runs) - pending
            rows = [run.design + ((i < known and run.result) or [math.nan] * width) for i, run in enumerate(runs)]
            table = np.array(rows, float).reshape(1, len(runs), size + width)
            parts = table[..., :size], table[..., size:], np.array([self.context], float)
            designs, results, context = map(torch.from_numpy, parts)
            self._latest = list(runs), pending, History(designs, results, context, pending)
        return self._latest[2]

    def room(self, runs: Sequence[Run]) -> int:
        """How many more designs can be chosen before the results of ``runs`` are in."""
        left = self.advisor.horizon - len(runs)
        if self._exhausted(runs):
            return 0
        if self.advisor.plans_ahead and self.batch == 1:
            return left
        waiting = any(run.result is None for run in runs[: len(runs) - len(runs) % self.batch])
        return 0 if waiting else left if self.advisor.plans_ahead else min(left, self.batch - len(runs) % self.batch)

    def following(self, runs: Sequence[Run], count: int) -> list[list[float]]:
        """The next ``count`` designs, each chosen with those before it pending."""
        designs = self._rest_of_round(runs)[:count] if count else []
        while len(designs) < count:
            longer = [*runs, *(Run(design, None) for design in designs)]
            if self._exhausted(longer):
                break
            designs.append(self._propose(longer))
        return designs

    def _exhausted(self, runs: Sequence[Run]) -> bool:
        space = self.advisor.space
        return space.rising and space.exhausted(self.history(runs[-1:]).designs)

    def _rest_of_round(self, runs: Sequence[Run]) -> list[list[float]]:
        """What is left of the round as it was planned, if its runs so far are planned ones in any order."""
        start = len(runs) - len(runs) % self.batch
        if start == len(runs) or self.advisor.spec.ordered or any(run.result is None for run in runs[:start]):
            return []
        planned = self.following(runs[:start], min(self.batch, self.advisor.horizon - start))
        for run in runs[start:]:
            index, distance = nearest_design(self.advisor.space, run.design, planned)
            if distance > SAME:
                return []
            planned.pop(index)
        return planned

    def _propose(self, runs: Sequence[Run]) -> list[float]:
        if self.batch == 1 and not self.advisor.spec.ordered:
            runs = sorted(runs, key=lambda run: run.result is None)
        done = max((i + 1 for i, run in enumerate(runs) if run.result is not None), default=0)
        history = self.history(runs, max(len(runs) - done, len(runs) % self.batch))
        key = history.key()
        if key not in self._made:
            self._made = dict(list(self._made.items())[-2 * self.batch :])
            self._made[key] = self.advisor.checked_design(history)[0].tolist()
        return list(self._made[key])
