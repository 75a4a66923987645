"""One served experiment at one moment: its file, its ledger, and what the advisor makes of them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..errors import InputError, SimulationError, require
from ..live.columns import Column
from ..live.experiment import Experiment
from ..live.status import status
from .ledger import Ledger, TrackedRun, digest
from .matching import SAME_DESIGN, alike
from .sheet import Sheet

Answer = dict[str, Any]


def is_bad_input(error: Exception) -> bool:
    """Whether the history is at fault, and not the simulator or the advisor."""
    return isinstance(error, InputError) and not isinstance(error, SimulationError)


def failure_text(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


class ExperimentState:
    """``ledger.runs`` are the rows of ``sheet``. Nothing here writes, and no failure is remembered."""

    def __init__(self, sheet: Sheet, ledger: Ledger, until: Mapping[str, float | str] | None) -> None:
        self.sheet, self.ledger, self.until = sheet, ledger, until
        self.name, self.advisor, self.stage = sheet.path.stem, sheet.advisor, sheet.stage

    @cached_property
    def experiment(self) -> Experiment:
        """To read, and not to change."""
        return self.start()

    def start(self) -> Experiment:
        require(
            not self.needs_context,
            f"{self.name} needs its context first: {', '.join(self.advisor.context_names)}. "
            "PUT it to /experiments/NAME/context, or give the file a column for each.",
        )
        return self.advisor.start(self.sheet.source, until=None if self.ledger.going_on else self.until)

    @property
    def needs_context(self) -> bool:
        return len(self.sheet.context) < len(self.advisor.context_names)

    @property
    def context(self) -> dict[str, Any]:
        """As a client sees it."""
        known = self.sheet.context
        return {
            column.name: column.show(known[column.name]) for column in self.columns("context") if column.name in known
        }

    @cached_property
    def planned(self) -> Experiment:
        """The experiment with its stored round, if it has one. Designs that it adds enter the ledger as offers."""
        try:
            experiment = self._with_stored_round()
            designs = experiment.upcoming()[len(experiment.pending) :]
        except Exception:
            self._forget()
            raise
        stored = len(experiment.runs) - len(self.ledger.runs)
        for design, number in zip(designs, self.ledger.free_numbers(stored + len(designs))[stored:], strict=True):
            self.offer([column.number(design[column.name]) for column in self.columns("design")], number)
        self.note(stopped=(experiment.stopped, stopping_key(self.sheet.content, self.until)))
        return experiment

    @property
    def upcoming(self) -> list[TrackedRun]:
        """What is to be done, as the advisor sees it now."""
        over = self.planned.stopped or self.planned.finished
        return self.ledger.pending + ([] if over else self.ledger.advised)

    def answer(self, **options: Any) -> Answer:
        """That of ``vsoed next --json``. ``options`` are the arguments of :func:`status`."""
        try:
            return status(self.planned, **options)
        except Exception:
            self._forget()
            raise

    def offer(self, design: list[float], number: int, advised: bool = True) -> TrackedRun:
        """Enter a design in the ledger, the advisor's or a client's own. One that was offered before keeps its id."""
        same = [run for run in self.ledger.offers if run.number == number and alike(run.design, design, SAME_DESIGN)]
        ledger, run = (self.ledger, same[-1]) if same else self.ledger.issue(design, number)
        run = replace(run, basis=self.basis(run), check=advised and self.advisor.is_check(number - 1))
        self.ledger = ledger.offering(run)
        return run

    def note(self, **fields: Any) -> None:
        self.ledger = replace(self.ledger, **fields)

    def basis(self, run: TrackedRun) -> str:
        """A digest of what the round of ``run`` would be planned on now. A single design always follows the history."""
        if self.ledger.batch == 1:
            return ""
        earlier = [own for own in self.ledger.done if self.ledger.round_of(own) < self.ledger.round_of(run)]
        rows = [own.design + (own.result or []) for own in earlier] + [list(self.sheet.context.values())]
        return digest(sorted([f"{number:.4g}" for number in row] for row in rows))  # a spreadsheet may round them

    def holding(self, ledger: Ledger, context: Mapping[str, float] | None = None) -> "ExperimentState":
        """The state with the runs of ``ledger`` in its file, less the pending ones that the others rule out."""
        ledger, context = ledger.without(self._ruled_out(ledger.runs)), context or self.sheet.context
        sheet = self.sheet.holding(self.ledger.runs, ledger.runs, context)
        same = len(sheet.rows) == len(ledger.runs) and all(
            alike(row.design, run.design) and alike(row.result, run.result)
            for row, run in zip(sheet.rows, ledger.runs, strict=True)
        )
        require(
            same and sheet.context == context,
            f"{sheet.path} is laid out so that the change would not read back rightly, and was left as it is. "
            "Save it as a plain CSV file.",
        )
        runs = tuple(replace(run, cells=row.cells) for run, row in zip(ledger.runs, sheet.rows, strict=True))
        return ExperimentState(sheet, replace(ledger, runs=runs), self.until)

    def columns(self, role: str) -> list[Column]:
        return [column for column in self.advisor.columns if column.role == role]

    def shown_design(self, design: Sequence[float]) -> dict[str, Any]:
        """As a client sees it, by name."""
        return {column.name: column.show(x) for column, x in zip(self.columns("design"), design, strict=True)}

    def shown_result(self, design: Sequence[float], result: Sequence[float]) -> dict[str, Any]:
        columns = self.sheet.result_columns(design)
        return {column.name: column.show(x) for column, x in zip(columns, result, strict=True)}

    def label(self, run: TrackedRun) -> str:
        """What the page and the messages call a run."""
        if self.ledger.batch == 1:
            return f"Experiment {run.number}"
        return f"Plate {self.ledger.round_of(run)}, well {self.well(run)}"

    def by_label(self, text: str) -> str:
        """With each run named as on the page, and not by its row in the file."""
        if str(self.sheet.path) not in text:
            return text
        for row, run in zip(self.sheet.rows, self.ledger.runs, strict=True):
            text = text.replace(f"{row.place}: ", f"{self.label(run)}: ").replace(
                f"({row.place})", f"({self.label(run)})"
            )
        return text

    def well(self, run: TrackedRun) -> int:
        return (run.number - 1) % self.ledger.batch + 1

    def _forget(self) -> None:
        """After a failure that may pass, the next request begins afresh."""
        for name in ("experiment", "planned"):
            vars(self).pop(name, None)

    def _with_stored_round(self) -> Experiment:
        """A round that was shown may have been prepared, so it stays when the advisor would now choose another."""
        stored = self.ledger.due if self.ledger.batch > 1 else []
        if not stored or self.experiment.stopped or self.experiment.finished:
            return self.experiment
        handed = self.ledger.handing_out(stored)
        if len(handed.runs) > self.advisor.horizon or self._ruled_out(handed.runs):
            self.ledger = self.ledger.without(stored)
            return self.experiment
        return self.holding(handed).experiment

    def _ruled_out(self, runs: Sequence[TrackedRun]) -> list[TrackedRun]:
        """The pending runs that what was done in place of an earlier one leaves no room for."""
        kept: list[list[float]] = []
        ruled_out = []
        for run in runs:
            if run.result is None and self.advisor.space.fault(run.design, kept):
                ruled_out.append(run)
            else:
                kept.append(run.design)
        return ruled_out


def stopping_key(content: bytes | None, until: Mapping[str, float | str] | None) -> str:
    return digest(hashlib.sha256(content or b"").hexdigest(), until) if until else ""
