"""An advisor beside a real experiment: ask, tell, undo, save."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .. import limits
from ..errors import InputError, VsOEDWarning, require, require_count
from ..files import StrPath
from ..problem.trajectories import History
from ..tables.memory import as_mapping
from .checks import RefusedResult, require_possible
from .columns import by_column, in_experiment, observation_numbers
from .contract import AdvisorContract, Predictive
from .fit import FitCheck, check_fit, looks_at, misfit_warnings
from .fitted import fitted_results
from .history import Run, read_history, take_back, write_history
from .posterior import Posterior, reported
from .schedule import Schedule, nearest_design
from .stopping import Until, require_early_posterior


class Experiment:
    """The history of one live experiment. Get one from an advisor's ``start()``.

    Attributes:
        advisor: Who picks its designs.
        columns: Those of its table, each with a ``name``, a ``role``, a ``kind`` and ``labels``.
        context: What was known before the first experiment, by name.
        until: The stopping rule, if there is one.
        warnings: All that is unexpected in the history as it stands.
    """

    def __init__(
        self,
        advisor: AdvisorContract,
        history: Any = None,
        context: Mapping[str, Any] | None = None,
        until: Mapping[str, float | str] | None = None,
    ) -> None:
        self.advisor, self.columns, self._space = advisor, advisor.columns, advisor.space
        self.until = None if until is None else Until(advisor.spec, until)
        if until is not None:
            require_early_posterior(advisor)
        self._designs, self._results = ([c for c in self.columns if c.role == r] for r in ("design", "observation"))
        recorded, runs = (
            ({}, [])
            if history is None
            else read_history(history, self.columns, advisor.horizon, advisor.takes_missing, context)
        )
        self._schedule = Schedule(advisor, advisor.read_context(context, recorded))
        self.context = {c.name: c.show(x) for c, x in zip(self.columns, self._schedule.context, strict=False)}
        self.warnings: list[str] = []
        self._earlier: list[tuple[int, Run | None]] = []  # for each result told: its run, and what stood there
        self._runs: list[Run] = []
        self._diagnoses: list[str] = []
        self._misfit: list[str] = []
        self._met: bool | None = None
        self._accept(runs, 0, depth=4)
        if self.until:  # a rule that cannot be judged is refused now
            self.until.measures(advisor.believe(self._schedule.history([])), 2)

    @property
    def policy(self) -> AdvisorContract:
        """The earlier name of ``advisor``."""
        return self.advisor

    @property
    def stage(self) -> int:
        """The number of experiments done, failed ones included."""
        return sum(run.result is not None for run in self._runs)

    @property
    def stopped(self) -> bool:
        """Whether the stopping rule is met. In rounds, it is judged after each whole one."""
        if self._met is None:
            due = self.stage % self._schedule.batch == 0 or self.stage == self.advisor.horizon
            self._met = bool(self.until and due and self.until.met(reported(self._beliefs())[0])[0])
        return self._met

    @property
    def finished(self) -> bool:
        """Whether nothing is left to do: at the horizon, at the stopping rule, or with no time left."""
        return self.stage == len(self._runs) and (not self._schedule.room(self._runs) or self.stopped)

    @property
    def history(self) -> list[dict[str, Any]]:
        """One dict for each experiment done, with its design and its observation: ``None`` where that was lost."""
        return [self._row(run) for run in self._runs if run.result is not None]

    @property
    def pending(self) -> list[dict[str, Any]]:
        """The designs that ``ask(count)`` has handed out, and that have no result yet."""
        return [self._space.readable(run.design) for run in self._runs if run.result is None]

    @property
    def runs(self) -> tuple[Run, ...]:
        """The rows of its table as numbers, pending ones included."""
        return tuple(self._runs)

    def ask(self, count: int | None = None) -> Any:
        """The next design, or ``None`` when all are done. It depends on the history alone.

        With ``count``, a list of that many new designs, or of those left in the round or the horizon. They are
        pending until told. While a round that is all handed out waits for results, those designs come again.
        """
        if count is None:
            return next((self._space.readable(design) for design in self._upcoming(1)), None)
        require_count(count, "count", 1, limits.HORIZON)
        batch = self._schedule.batch
        require(
            count <= batch or self.advisor.plans_ahead,
            f"This {self.advisor.kind} chooses {batch} design{'s' * (batch > 1)} at a time, not {count}. "
            f"Train with Problem(batch={count}), or use a Planner.",
        )
        if not (room := self._schedule.room(self._runs)) or self.stopped:
            return self.pending[:count]
        with self._placed(self._runs):
            designs = self._schedule.following(self._runs, min(count, room))
        self._runs = self._runs + [Run(design, None) for design in designs]
        return [self._space.readable(design) for design in designs]

    def upcoming(self) -> list[dict[str, Any]]:
        """The pending designs and the rest of their round. Unlike ``ask(count)``, it hands nothing out."""
        return [self._space.readable(design) for design in self._upcoming(None)]

    def tell(self, observation: Mapping[str, Any] | None, design: Mapping[str, Any] | None = None) -> None:
        """Record a result; ``None``, for all of it or for one reading, says that it was lost.

        It belongs to the design that ``ask()`` gives. Give ``design``, or a part of it, if it belongs to another
        of those pending, or if what was done differs from what was asked; it then stands for the nearest one.
        If it raises, for whatever reason, the experiment is as it was.
        """
        horizon = self.advisor.horizon
        require(self.stage < horizon, f"All {horizon} experiments are done. undo() takes the last one back.")
        observation, design = as_mapping(observation), as_mapping(design)
        require(
            isinstance(observation, Mapping | None) and isinstance(design, Mapping | None),
            f'tell() takes dicts, such as {{"{self.columns[-1].name}": 0.4}}, or None for a run that failed.',
        )
        try:
            index, done = self._done(by_column(design or {}, self._designs, "design"))
            results = in_experiment(self.columns, self._schedule.context + done)[-len(self._results) :]
            run = Run(done, observation_numbers(results, observation, self.advisor.takes_missing))
        except InputError as error:
            raise InputError(f"history, row {self.stage + 1}: {error}") from None
        before = self._runs[index] if index < len(self._runs) else None
        self._accept([*self._runs[:index], run, *self._runs[index + 1 :]], index)
        self._earlier.append((index, before))

    def undo(self) -> dict[str, Any]:
        """Take back the last result, and return its row. If its design was pending, it is so again."""
        require(self.stage, "There is nothing to undo.")
        last = max(i for i, run in enumerate(self._runs) if run.result is not None)
        index, before = self._earlier[-1] if self._earlier else (last, None)
        run = self._runs[index]
        self._accept(take_back(self._runs, index, before or Run(run.design, None), bool(before)), len(self._runs))
        del self._earlier[-1:]
        return self._row(run)

    def posterior(self) -> Posterior:
        """What is known after the experiments so far. It repeats the warnings that bear on it."""
        for text in self._diagnoses:
            warnings.warn(text, VsOEDWarning, stacklevel=2)
        return Posterior(self.advisor.spec, self._beliefs(), single=True)

    def check_fit(self) -> FitCheck:
        """Whether the model fits all the results so far. A right model is flagged in about 5% of experiments.

        The dict has ``fits``; a ``summary``; ``findings``, a sentence for each misfit with its mend, and beside them
        their ``kinds`` and ``rows``; ``untested``, sentences on what the results cannot show; and a ``p_value``.
        """
        runs = self._complete()
        history, places = self._schedule.history(runs), [run.place for run in runs]
        return check_fit(self.advisor, history, self._predictive(history), self.advisor.diagnose(history), places)

    def fitted(self, level: float = 0.9) -> dict[str, Any]:
        """The results beside the fit, as plain lists with ``None`` for what is lost. ``plots.fit`` draws them.

        Each of ``results`` has a ``name``, and for each of ``rows``: ``measured``, ``fitted``, the ends ``low`` and
        ``high`` of the predictive interval, and ``residuals`` as normal scores. ``censored`` is -1 below a limit, 1
        above one, and else 0. If the results depend on one number alone, ``design`` has its ``name``, its ``values``
        and a ``grid``, over which each result has a ``curve``.
        """
        require(0 < level < 1, f"level is {level}; it must lie between 0 and 1, such as 0.9.")
        history = self._schedule.history(self._complete())
        return fitted_results(self.advisor, history, self._predictive(history), level)

    def is_check(self, design: Mapping[str, Any] | None = None) -> bool:
        """Whether a design that is due is meant to test the model. By default it is the one that ``ask()`` gives."""
        due = {i: self._space.readable(run.design) for i, run in enumerate(self._runs) if run.result is None}
        if design not in due.values():
            due |= dict(enumerate(self.upcoming()[len(due) :], len(self._runs)))
        return next((self.advisor.is_check(stage) for stage, own in due.items() if design in (None, own)), False)

    def save(self, path: StrPath) -> None:
        """Write the history as CSV, whole or not at all. ``start(path)`` resumes from it."""
        write_history(path, self.columns, self._schedule.context, self._runs)

    def _row(self, run: Run) -> dict[str, Any]:
        numbers = self._schedule.context + run.design + (run.result or [])
        columns = in_experiment(self.columns, self._schedule.context + run.design)
        return {column.name: column.show(number) for column, number in zip(columns, numbers, strict=True)}

    def _upcoming(self, count: int | None) -> list[list[float]]:
        runs, batch = self._runs, self._schedule.batch
        pending = [run.design for run in runs if run.result is None]
        wanted = count - len(pending) if count else -len(runs) % batch or (0 if pending else batch)
        if wanted <= 0 or self.stopped:
            return pending[:count]
        with self._placed(runs):
            return pending + self._schedule.following(runs, min(wanted, self._schedule.room(runs)))

    def _done(self, given: dict[str, Any]) -> tuple[int, list[float]]:
        """The run that a result belongs to, and its whole design."""
        part = [column.number(given[column.name]) if column.name in given else math.nan for column in self._designs]
        places = [i for i, run in enumerate(self._runs) if run.result is None]
        if not places and len(given) == len(part):
            return len(self._runs), part
        asked = [self._runs[i].design for i in places] or self._upcoming(None if given else 1)
        require(asked, "The experiment has finished, so no design was asked. To go on, give design= with the result.")
        nearest = nearest_design(self._space, part, asked)[0] if given else 0
        whole = [theirs if math.isnan(own) else own for own, theirs in zip(part, asked[nearest], strict=True)]
        return places[nearest] if places else len(self._runs), whole

    def _informative(self, runs: list[Run]) -> list[Run]:
        """Those with a result, and where the order matters the pending ones between them too."""
        last = max((i for i, run in enumerate(runs) if run.result is not None), default=-1)
        return [run for run in runs[: last + 1] if run.result is not None or self.advisor.spec.ordered]

    def _complete(self) -> list[Run]:
        """The informative runs, which the advisor must be able to read."""
        runs = self._informative(self._runs)
        require(
            self.advisor.takes_missing or all(run.result is not None for run in runs),
            "An earlier result is still pending, and this policy was trained with none missing. Tell that one first.",
        )
        return runs

    def _predictive(self, history: History) -> Predictive | None:
        return next(iter(self.advisor.predictives(history)), None) if history.stage else None

    def _beliefs(self) -> Any:
        runs = self._complete()
        with self._placed(runs):
            return self.advisor.believe(self._schedule.history(runs))

    @contextmanager
    def _placed(self, runs: list[Run]) -> Iterator[None]:
        """Say where the run came from that is refused."""
        try:
            yield
        except RefusedResult as refusal:
            place = runs[refusal.stage].place if refusal.stage < len(runs) else ""
            raise InputError(f"{place or f'history, row {refusal.stage + 1}'}: {refusal.text}") from None

    def _accept(self, runs: list[Run], first: int, depth: int = 3) -> None:
        """Make ``runs`` the history, if those from ``first`` on are allowed, and warn of what is newly unexpected."""
        kept = runs[:first]
        for run in runs[first:]:
            place = run.place or f"history, row {len(kept) + 1}"
            fault = self._space.fault(run.design, [earlier.design for earlier in kept])
            if fault and run.result is None and not run.place and all(x.result is None for x in runs[len(kept) :]):
                break  # a design that was handed out, and that the one done in place of an earlier one rules out
            require(not fault, f"{place}: {fault}")
            kept.append(run if run.result is None else run._replace(place=place))
        known = self._informative(kept)
        history, notes = self._schedule.history(known), [text for run in known if (text := self._lost(run))]
        notes += [f"{run.place}: {text}" for run in kept for text in run.doubts]
        with self._placed(known):
            require_possible(self.advisor.spec, self._space, history)
            whole = self.advisor.takes_missing or all(run.result is not None for run in known)
            diagnoses = self.advisor.all_diagnoses(history) if whole else []
        texts = [d.text if d.stage is None else f"{known[d.stage].place}: {d.text}" for d in diagnoses]
        # Once a single result has been called surprising, a warning of the whole history would only repeat that.
        misfit = [] if any(d.stage is not None for d in diagnoses) else self._misfit_warnings(history, known)
        for text in (text for text in texts + misfit + notes if text not in self.warnings):
            warnings.warn(text, VsOEDWarning, stacklevel=depth)
        # Nothing has changed up to here, since any step above may raise: a filter can turn a warning into an error.
        self._runs, self._met, self._misfit = kept, None, misfit
        self._diagnoses, self.warnings = texts + misfit, texts + misfit + notes

    def _misfit_warnings(self, history: History, runs: list[Run]) -> list[str]:
        if self._runs and not looks_at(history.stage, self.advisor.horizon):
            return self._misfit
        predictive = self._predictive(history) if self.advisor.exact_posterior else None
        return misfit_warnings(self.advisor, history, predictive, [run.place for run in runs]) if predictive else []

    def _lost(self, run: Run) -> str | None:
        """A warning of the readings that a run lacks."""
        places = [i for i, value in enumerate(run.result or ()) if math.isnan(value)]
        if not places:
            return None
        names = ", ".join(self._results[i].name for i in places[:8]) + ", ..." * (len(places) > 8)
        return f"{run.place}: no result for {names}. It counts as done, and adds no information."
