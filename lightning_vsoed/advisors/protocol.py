"""A protocol: a table of designs that is fixed before the first result."""

import csv
import io
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..design.following import next_row
from ..design.protocol_search import SEARCH_CONTRASTS, USEFUL, gains, mismatch
from ..design.rounding import ranges, windows
from ..errors import InputError, require
from ..files import StrPath, write_whole
from ..inference.likelihood import why_no_likelihood
from ..live.advisor import Advisor
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..problem.trajectories import History
from ..seeding import seeded
from ..simulation.simulator import Simulator
from ..tables.cells import aligned, cell_text
from .planner import Planner, checked_goal
from .protocol_table import read_designs, require_allowed, require_horizon, shown, table_name


class Protocol(Advisor):
    """Gives the rows of a table in turn, whatever the results. Its posterior is the planner's, given a likelihood.

    Args:
        problem: What it is a plan for.
        table: A row for each experiment and a column for each design: a file, a DataFrame, a list of dicts, or
            the bare values; or another protocol, with its goal. A column "replicates" repeats its row.
        goal: What a score measures: a :class:`Goal`, or its weights as a dict.
        name: What comparisons call it. By default it is the file's name, or "protocol".

    Attributes:
        rows: One dict for each experiment, in the order of running.
        checks: The indices of the rows that are there to test the model.
    """

    kind = "protocol"
    plans_ahead = True
    adapts, users_own = False, True

    def __init__(
        self, problem: Problem, table: Any, *, goal: Goal | Mapping[str, float] | None = None, name: str | None = None
    ) -> None:
        if isinstance(table, Protocol):
            table, goal, name = table.rows, table.goal if goal is None else goal, name or table.name
        simulator = Simulator(problem)
        self.problem, self.goal, self._why_no_likelihood = problem, checked_goal(goal), why_no_likelihood(simulator)
        self._planner = None if self._why_no_likelihood else Planner(problem, goal=self.goal)
        super().__init__(simulator.spec, posterior_from=self._planner)
        self.spec.weights(self.goal)  # a goal that the problem lacks is refused now
        self._name = name or table_name(table)
        runs = read_designs(table, self.columns, self.space)
        require_allowed(runs, self.space)
        require_horizon(runs, self.space, "The protocol" if table_name(table) == "protocol" else str(table))
        self.designs = torch.tensor([run.design for run in runs], dtype=torch.float64)  # [horizon, design]
        self.checks: tuple[int, ...] = ()
        #: The results that it was planned after, if any. Its first rows are their designs.
        self.known: History | None = None
        #: The search that found it, if that can find one for another horizon.
        self.search: Callable[[Problem], Protocol] | None = None

    @property
    def name(self) -> str:
        return self._name

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [self.space.readable(design) for design in self.designs.tolist()]

    @property
    def replans(self) -> bool:  # type: ignore[override]
        return self.search is not None and not self._repeatable

    @property
    def _repeatable(self) -> bool:
        return not self.space.ordered and all(choice.repeats for _, choice in self.space.choices)

    def longest(self) -> int:
        return self.space.longest if self._repeatable else super().longest()

    def with_horizon(self, horizon: int) -> "Protocol":
        """Its rows over and over; or where they cannot be repeated, what its search finds."""
        problem = self.problem.with_horizon(horizon)
        if self.search and self.replans:
            return self.search(problem)
        return Protocol(problem, list(islice(cycle(self.rows), horizon)), goal=self.goal, name=self.name)

    def is_check(self, stage: int) -> bool:
        return stage in self.checks

    def believe(self, history: History) -> Any:
        if self._planner is None:
            raise InputError(f"This protocol has no posterior, since {self._why_no_likelihood}. Try vsoed.emulate().")
        return super().believe(history)

    def has_posterior(self, stage: int) -> bool:
        return self._planner is not None

    def propose(self, history: History) -> Tensor:
        return next_row(self.space, self.designs, history.designs, self.spec.ordered)

    def save(self, path: StrPath) -> None:
        """Write the table as CSV, with a row for each experiment, whole or not at all."""
        require(
            Path(path).suffix.lower() not in (".xlsx", ".xls"), f"A protocol is saved as CSV. Name it so, not {path}."
        )
        text = io.StringIO()
        lines = [self.design_names, *(row.values() for row in self.rows)]
        csv.writer(text, lineterminator="\n").writerows(map(cell_text, line) for line in lines)
        # Excel needs a byte-order mark to read anything but ASCII.
        write_whole(path, text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))

    @cached_property
    def windows(self) -> list[dict[str, tuple[float, float]]]:
        """For each row, the least and the most that each continuous design may be before 1% of the information is lost.

        A window holds for one value at a time, with all others as planned. It takes some seconds to compute.
        """
        require(self._planner, f"Windows need a likelihood, but {self._why_no_likelihood}. Try vsoed.emulate().")
        assert self._planner is not None
        stage = self.known.stage if self.known else 0
        ahead, rows = self.designs[stage:], self.designs[stage:].tolist()
        first = list(range(len(rows))) if self.spec.ordered else [rows.index(row) for row in rows]
        distinct, edges = sorted(set(first)), self.designs[..., None].repeat(1, 1, 2)
        if rows and ranges(self.space):
            with seeded("windows"):
                joint = self._planner.joint_utility(self.known)
                laplace, gain = gains(joint, ahead[None, None])
                contrasts = 0 if mismatch(laplace, gain) <= USEFUL else SEARCH_CONTRASTS
                utility = replace(joint, contrasts=contrasts, with_cost=False)
                edges[stage:] = windows(utility, self.space, ahead, distinct, gain)[[distinct.index(i) for i in first]]
        return [{self.design_names[i]: tuple(row[i]) for i in ranges(self.space)} for row in edges.tolist()]

    def table(self) -> list[list[str]]:
        """A header, and a line for each distinct design with its replicates and its windows."""
        return shown(self.rows, self.windows if self._planner else [], not self.spec.ordered)

    def __str__(self) -> str:
        return "\n".join(aligned(self.table()))
