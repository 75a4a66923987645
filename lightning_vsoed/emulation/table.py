"""Calls that are made elsewhere, as tables: the inputs to run, and the same with the results beside them."""

import csv
import io
import math
import re
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, require
from ..files import StrPath, write_whole
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.variables import Variable, columns
from ..tables.cells import is_missing, is_number, parse_number, tidy
from ..tables.reader import Row, Table, read_table
from .calls import Calls
from .results import Returned

MODEL, STAGE, NUMBER = "model", "stage", "call"
LAST = "last "  # starts the headings of the experiment before a run
FAILED = ("nan", "inf", "-inf", "infinity", "-infinity")
_ELEMENT = re.compile(r"(.*?)((?:\[\d+\])*)")


def write_inputs(path: StrPath, problem: Problem, inputs: list[dict[str, Tensor]]) -> None:
    """A CSV file with a row for each call. ``inputs`` are by model."""
    rows: list[dict[str, Any]] = []
    for name, model, own in zip(problem.model_names, problem.models, inputs, strict=True):
        unknowns, context = problem.labelled(model.prior.variables + model.nuisance.variables), _context(problem)
        for p, design, known, stage in zip(
            *(own[k].tolist() for k in ("parameters", "design", "context", STAGE)), strict=True
        ):
            row: dict[str, Any] = {NUMBER: len(rows) + 1} | ({MODEL: name} if len(problem.models) > 1 else {})
            row |= _shown(unknowns, p) | problem.design.readable(design) | _shown(context, known)
            for part, table in problem.design.tables:
                row |= {key: column[int(design[part.columns.start])] for key, column in table.columns.items()}
            rows.append(row | ({STAGE: int(stage)} if model.ordered else {}))
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    write_whole(path, text.getvalue())


def require_distinct_names(problem: Problem) -> None:
    for model in problem.models:
        shared = set(model.prior.names + model.nuisance.names) & {*problem.design.keys, *problem.context.names}
        require(not shared, f"A table needs a column for each name, but {', '.join(sorted(shared))} is used twice.")


def reads_history(problem: Problem) -> bool:
    return any("history" in model.observe_wants for model in problem.models)


def read_runs(source: Any, problem: Problem, shapes: dict[str, tuple[int, ...]] | None) -> list[list[Calls]]:
    """The batches of each model. Without the ``shapes`` of the results, every column that is no input is a result.

    For a simulator that reads its history, the experiment before each run is in columns such as ``last time``.
    """
    require_distinct_names(problem)
    unknowns = [problem.labelled(model.prior.variables + model.nuisance.variables) for model in problem.models]
    given = [*(c for own in unknowns for c in columns(own)), *problem.design.names, *columns(_context(problem))]
    given += [MODEL] * (len(unknowns) > 1) + [STAGE] * any(model.ordered for model in problem.models)
    if shapes is None:
        shapes = _Cells(read_table(source, "table of runs", list(dict.fromkeys(given)))).result_shapes(problem)
    results = problem.labelled(tuple(Variable(*pair) for pair in shapes.items()))
    given += columns(results)
    given += [LAST + name for name in (*problem.design.names, *columns(results)) if reads_history(problem)]
    table = read_table(source, "table of runs", list(dict.fromkeys(given)))
    require(table.rows, f"{table.name} has no rows.")
    reader, batches = _Cells(table), []
    models = [reader.label(row, MODEL, problem.model_names) if len(unknowns) > 1 else 0 for row in table.rows]
    for index, model in enumerate(problem.models):
        rows = [row for row, own in zip(table.rows, models, strict=True) if own == index]
        later = [row for row in rows if "history" in model.observe_wants and reader.stage(row)]
        first = [row for row in rows if "history" not in model.observe_wants or not reader.stage(row)]
        parts = [reader.calls(first, problem, model, results), reader.calls(later, problem, model, results, True)]
        batches.append([batch for part in parts for batch in part if len(batch)])
    return batches


class _Cells:
    """The cells of a table of runs, by column name."""

    def __init__(self, table: Table) -> None:
        self.table, self.places = table, dict(table.places)
        numeric = [place for place in range(len(table.heading)) if table.numeric(place)]
        self.decimal = table.decimal_mark(numeric)

    def result_shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """The columns that are no inputs. ``y[0]``, ``y[1]`` and so on make up an array."""
        table, inputs = self.table, {tidy(name) for name in (NUMBER, *problem.design.keys)}
        indices: dict[str, list[tuple[int, ...]]] = {}
        for place, heading in enumerate(table.heading):
            if (
                place in table.places.values()
                or not heading
                or tidy(heading) in inputs
                or heading.startswith("Unnamed: ")
                or (reads_history(problem) and re.match("last[ _]", heading, re.IGNORECASE))
            ):
                continue
            require(heading not in self.places, f'{table.name}: "{heading}" heads two columns. Keep one.')
            name, index = _ELEMENT.fullmatch(heading).groups()  # type: ignore[union-attr]
            indices.setdefault(name, []).append(tuple(map(int, re.findall(r"\d+", index))))
            self.places[heading] = place
        require(indices, f"{table.name} has inputs but no results. Add a column for each result of the simulator.")
        variables = tuple(
            Variable(name, tuple(max(x) + 1 for x in zip(*own, strict=False))) for name, own in indices.items()
        )
        lacking = [column for column in columns(variables) if column not in self.places]
        require(
            not lacking, f"{table.name} has no column for {', '.join(lacking[:5])}. An array's columns count from 0."
        )
        return {variable.name: variable.shape for variable in variables}

    def calls(
        self, rows: list[Row], problem: Problem, model: Model, results: tuple[Variable, ...], follow: bool = False
    ) -> tuple[Calls, Calls]:
        """Those that gave a result, and those that did not. With ``follow``, each has an experiment before it."""
        inputs = {
            "number": -torch.arange(len(rows), 0, -1, dtype=torch.float64),
            "parameters": self.matrix(rows, problem.labelled(model.prior.variables + model.nuisance.variables)),
            "design": self.designs(rows, problem),
            "context": self.matrix(rows, _context(problem)),
            STAGE: torch.tensor([self.stage(row) if model.ordered else 0 for row in rows], dtype=torch.float64),
        }
        if follow:
            inputs["last design"] = self.designs(rows, problem, LAST)
            for v in results:
                last = self.matrix(rows, (replace(v, name=LAST + v.name),))
                inputs[f"last.{v.name}"] = last.view(len(rows), *v.shape)
        values = {v.name: self.matrix(rows, (v,), may_fail=True).view(len(rows), 1, *v.shape) for v in results}
        calls = Calls(inputs, {name: Returned("", {"draws": x}) for name, x in values.items()})
        valid = torch.cat([x.flatten(1) for x in values.values()], 1).isfinite().all(1)
        return calls[valid], Calls(calls[~valid].inputs, {}, "had no finite result in the table")

    def stage(self, row: Row) -> int:
        stage = self._value(row, STAGE, Variable(STAGE))
        if stage < 0 or stage != int(stage):
            raise self._error(row, STAGE, "which is not the number of earlier experiments: 0, 1, 2 and so on")
        return int(stage)

    def matrix(self, rows: list[Row], variables: tuple[Variable, ...], may_fail: bool = False) -> Tensor:
        """``[rows, columns]``. With ``may_fail``, a missing value is NaN."""
        found = [[self._value(row, name, v, may_fail) for v in variables for name in v.columns] for row in rows]
        return torch.tensor(found, dtype=torch.float64).view(len(rows), len(columns(variables)))

    def designs(self, rows: list[Row], problem: Problem, prefix: str = "") -> Tensor:
        labels = {part.names[0]: choice.values for part, choice in problem.design.choices if choice.labelled}
        indices = {name: {tidy(str(x)): i for i, x in enumerate(own)} for name, own in labels.items()}
        found = [
            [
                self._index(row, prefix + x, indices[x]) if x in labels else self._value(row, prefix + x, Variable(x))
                for x in problem.design.names
            ]
            for row in rows
        ]
        return torch.tensor(found, dtype=torch.float64).view(len(rows), problem.design.size)

    def label(self, row: Row, name: str, labels: Any) -> int:
        return self._index(row, name, {tidy(str(label)): i for i, label in enumerate(labels)})

    def _index(self, row: Row, name: str, indices: dict[str, int]) -> int:
        cell = row.cells[self.places[name]]
        text = tidy(str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell))
        if text not in indices:
            raise self._error(row, name, f"which is not one of {', '.join(list(indices)[:8])}")
        return indices[text]

    def _value(self, row: Row, name: str, variable: Variable, may_fail: bool = False) -> float:
        cell = row.cells[self.places[name]]
        if may_fail and (is_missing(cell) or str(cell).strip().lower() in FAILED):
            return math.nan
        if variable.labels and (not is_number(cell) or tidy(str(cell)) in map(tidy, variable.labels)):
            return self.label(row, name, variable.labels)
        if str(cell).strip().lower() in ("true", "false"):
            return float(str(cell).strip().lower() == "true")
        number = parse_number(cell, self.decimal) if isinstance(cell, str) else cell if is_number(cell) else None
        if number is None or not math.isfinite(number):
            mend = " If this column is no result of the simulator, remove it" * may_fail
            raise self._error(row, name, f"which is not a finite number{'.' * may_fail}{mend}")
        return float(number)

    def _error(self, row: Row, name: str, why: str) -> InputError:
        place = self.places[name]
        return InputError(f'{self.table.where(row, place)}: {name} is "{str(row.cells[place])[:40]}", {why}.')


def _context(problem: Problem) -> tuple[Variable, ...]:
    return problem.labelled(problem.context.variables)


def _shown(variables: tuple[Variable, ...], numbers: list[float]) -> dict[str, Any]:
    each = zip((v for v in variables for _ in v.columns), columns(variables), numbers, strict=True)
    return {name: v.labels[int(x)] if v.labels else int(x) if v.discrete and not v.values else x for v, name, x in each}
