"""The columns of a history, and the values that people write in them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..errors import InputError, require, suggest
from ..problem.candidates import Candidates
from ..problem.choice import Choice
from ..problem.design import DesignSpace
from ..problem.possible import Censoring
from ..problem.spec import ProblemSpec
from ..problem.trajectories import History
from ..tables.cells import is_missing, parse_number, tidy, yes_or_no
from ..tables.memory import spread
from ..tables.spans import TimeSpan, seconds_per_unit
from .limit_marks import DetectionLimit, censored_number, detection_limits, read_mark


@dataclass(frozen=True)
class Column:
    name: str
    role: Literal["context", "design", "observation"]
    kind: str = "real"
    labels: tuple[Any, ...] = ()  # of the values 0, 1, ...
    choice: Choice | None = None
    unit: str = ""
    censoring: tuple[Censoring, ...] = ()
    inputs: tuple[tuple[str, float], ...] = ()  # the design and the context, where a limit follows them

    @functools.cached_property
    def indices(self) -> dict[str, int]:
        """Of the labels, by their tidy text."""
        return {tidy(str(label)): index for index, label in enumerate(self.labels)}

    @functools.cached_property
    def answers(self) -> dict[int | None, float]:
        """What no (0) and yes (1) stand for in this column, where they stand for anything."""
        if self.labels:
            by_answer = {yes_or_no(label): float(index) for index, label in enumerate(self.labels)}
            return by_answer if set(by_answer) == {0, 1} and len(self.labels) == 2 else {}
        two_valued = self.kind == "binary" or (self.choice and self.choice.values == (0, 1))
        return {0: 0.0, 1: 1.0} if two_valued else {}

    @functools.cached_property
    def limits(self) -> tuple[DetectionLimit, ...]:
        """Beyond which a result is censored. One that follows the design needs :func:`in_experiment` first."""
        return detection_limits(self.censoring, dict(self.inputs), self.kind == "integer")

    def number(self, value: Any, decimal: str = ".", takes_missing: bool = False) -> float:
        """How ``value`` stands in a history matrix. An observation with no result is NaN, where that is taken."""
        value = value / seconds_per_unit(self.name, self.unit) if isinstance(value, TimeSpan) else value
        text = tidy(str(value))
        if self.labels and value is not None:
            whole = isinstance(value, float) and value.is_integer()
            for spelling in (text, text.removeprefix("'"), str(int(value)) if whole else text):
                if spelling in self.indices:
                    return float(self.indices[spelling])
        if is_missing(value):
            require(self.role == "observation", f"{self.name} is missing. Fill it in, or leave this experiment out.")
            require(
                takes_missing,
                f"{self.name} is missing, and this policy was trained with no failed runs, so it cannot tell what "
                "that means. Fill it in, leave this experiment out, or train again with the default settings.",
            )
            return math.nan
        if self.role == "observation" and not self.labels and (mark := read_mark(text)):
            return censored_number(self.name, str(value).strip(), mark, self.limits)
        number = parse_number(text, decimal if isinstance(value, str) else ".")
        if number is None and yes_or_no(text) in self.answers:
            return self.answers[yes_or_no(text)]
        if number is None and text in ("true", "false") and self.kind == "integer" and not self.labels:
            return float(text == "true")
        # An index stands for a result's label, unless the labels are numbers themselves.
        indexed = not self.choice and number in range(len(self.labels)) and not any(map(str.isdigit, self.indices))
        if self.labels and not indexed:
            known = self.choice.listing() if self.choice else ", ".join(self.labels)
            raise InputError(f'{self.name} is "{str(value)[:40]}", which is not one of {known}.')
        if text.lstrip("+-") in ("nan", "inf", "infinity"):
            instead = "mark it as lost: an empty cell, or None" if self.role == "observation" else "leave the row out"
            raise InputError(f"{self.name} is {value}. Enter the measured value, or {instead}.")
        if number is None or not math.isfinite(number):
            raise InputError(
                f'{self.name} is "{str(value)[:40]}", which is not a number. Write it plainly, with no unit.'
            )
        if self.kind == "binary" and number not in (0, 1):
            raise InputError(f"{self.name} is {number:g}; it must be yes or no (1 or 0).")
        if self.kind == "integer" and not number.is_integer():
            raise InputError(f"{self.name} is {number:.15g}; it must be a whole number.")
        for limit in self.limits:
            if limit.holds(number):
                return float(limit.stand_in)
            require(
                not limit.excludes(number),
                f'{self.name} is {number:.15g}, beyond the limit of what can be measured. Enter "{limit.text}", or '
                "change the limit in Censored.",
            )
        if self.choice and not self.choice.range_fault((self.name,), [number]):
            return self.choice.numbers[self.choice.nearest(number)]
        return number

    def show(self, number: float) -> int | float | str | None:
        if math.isnan(number):
            return None
        if self.labels:
            return self.labels[int(number)]
        for limit in (limit for limit in self.limits if limit.holds(number)):
            return limit.text
        if self.choice:
            return self.choice.values[self.choice.nearest(number)]
        return number if self.kind in ("real", "simplex") else int(number)


def history_columns(spec: ProblemSpec, space: DesignSpace) -> list[Column]:
    """The context's columns, then the designs', then the observations'."""
    found = []
    for variable in spec.context:
        binary = variable.discrete and set(variable.low) == {0} and set(variable.high) == {1}
        found += [
            Column(name, "context", "binary" if binary else variable.kind, variable.labels) for name in variable.columns
        ]
    for part in space.parts:
        choice = part.space if isinstance(part.space, Choice) else None
        labels = choice.values if choice and choice.labelled else ()
        found += [Column(name, "design", labels=labels, choice=choice) for name in part.names]
    for variable in spec.observations:
        for name in variable.columns:
            censoring = tuple(own for own in spec.censoring if own.name == name)
            found.append(Column(name, "observation", variable.kind, variable.labels, censoring=censoring))
    return [replace(column, unit=spec.unit(column.name)) for column in found]


def in_experiment(columns: Sequence[Column], known: Sequence[float]) -> list[Column]:
    """All of a history's ``columns``, with the limits that hold for the context and the design ``known``."""
    if not any(own.limit and own.limit.slopes for column in columns for own in column.censoring):
        return list(columns)
    inputs = {}
    for column, number in zip(columns, known, strict=False):
        inputs[column.name] = number
        if isinstance(column.choice, Candidates):
            inputs |= dict(zip(column.choice.columns, column.choice.matrix[int(number)].tolist(), strict=True))
    return [replace(column, inputs=tuple(inputs.items())) if column.censoring else column for column in columns]


def as_recorded(columns: Sequence[Column], history: History, results: np.ndarray, first: int) -> np.ndarray:
    """``results [..., stages, observation]`` of one history from ``first`` on, with censored ones equal to the bit.

    A test by ranks must see them as ties, though a simulation in float32 rounds the limit, and a network ignores it.
    """
    if not any(column.censoring for column in columns):
        return results
    results = results.copy()
    for stage, design in enumerate(history.designs[0, first:].tolist()):
        observed = in_experiment(columns, history.context[0].tolist() + design)[-results.shape[-1] :]
        for i, limit in ((i, limit) for i, column in enumerate(observed) for limit in column.limits):
            results[..., stage, i] = limit.applied(results[..., stage, i])
    return results


def by_column(given: Mapping[str, Any], wanted: Sequence[Column], role: str) -> dict[str, Any]:
    """A user's dict by the names of ``wanted``. An array stands for its columns ``name[0]``, ``name[1]``, ..."""
    flat: dict[str, Any] = {}
    names = [column.name for column in wanted]
    for name, value in given.items():
        cells = spread(str(name), value)
        elements = [other for other in names if other.startswith(f"{name}[")] if value is None else []
        flat |= {name: cells.popitem()[1]} if name in names and len(cells) == 1 else dict.fromkeys(elements) or cells
    for name in flat:
        if name not in names:
            raise InputError(f'The {role} has no "{name}", only {", ".join(names)}.{suggest(name, names)}')
    return flat


def observation_numbers(columns: Sequence[Column], given: Mapping[str, Any] | None, takes_missing: bool) -> list[float]:
    """A result's numbers, from a user's dict, or from ``None`` for a run that failed."""
    seen = {column.name: None for column in columns} if given is None else by_column(given, columns, "observation")
    for column in columns:
        require(column.name in seen, f"{column.name} is missing. Give its value, or None if that reading was lost.")
    return [column.number(seen[column.name], ".", takes_missing) for column in columns]


def context_numbers(
    columns: Sequence[Column], given: Mapping[str, Any] | None, recorded: Mapping[str, float]
) -> list[float]:
    """The context's numbers, from a user's dict and from those that a history holds."""
    wanted = [column for column in columns if column.role == "context"]
    require(isinstance(given, Mapping | None), f"context is {given!r}. Give a dict of its values by name.")
    require(wanted or not given, "context is given, but this problem has none. Leave it out.")
    values, numbers = by_column(given or {}, wanted, "context"), []
    for column in wanted:
        name = column.name
        require(
            name in values or name in recorded,
            f'The context "{name}" is needed. Give context={{"{name}": ...}} or --context {name}=..., '
            "or a column in the history.",
        )
        numbers.append(column.number(values[name]) if name in values else recorded[name])
        if recorded.get(name, numbers[-1]) != numbers[-1]:
            raise InputError(f"The context {name} is {values[name]}, but {column.show(recorded[name])} in the history.")
    return numbers
