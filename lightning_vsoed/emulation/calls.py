"""Calls of a simulator, and the file that keeps each as it ends.

The file has one JSON object a line, so a kill can damage only the last. A line holds a batch of calls, or the outcome
of one of the emulator's checks of the simulator.
"""

import json
import math
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.variables import Named, unpack
from .results import Returned, joined

SYNC_SECONDS = 1.0  # a power cut loses at most the calls of so long


@dataclass
class Calls:
    """Some calls, which all gave ``results`` or all ended in the same ``failure``.

    ``inputs`` has, in float64, a ``number`` and a ``stage`` for each call, and the matrices ``parameters`` (with the
    nuisance), ``design`` and ``context``. After the first stage, a simulator that reads its history also has
    ``last design``, and ``last.NAME`` for each observation. Censored results add ``below.NAME`` or ``above.NAME``.
    """

    inputs: Named
    results: dict[str, Returned] = field(default_factory=dict)
    failure: str = ""

    def __len__(self) -> int:
        return len(self.inputs["number"])

    def __getitem__(self, rows: Any) -> "Calls":
        return Calls(select(self.inputs, rows), {name: own[rows] for name, own in self.results.items()}, self.failure)


def select(inputs: Named, rows: Any) -> Named:
    return {name: values[rows] for name, values in inputs.items()}


def concatenated(parts: list[Calls]) -> Calls:
    """All the calls, with NaN for an input that some lack."""
    shapes = {name: x.shape[1:] for part in parts for name, x in part.inputs.items()}

    def filled(part: Calls, name: str) -> Tensor:
        return part.inputs[name] if name in part.inputs else torch.full((len(part), *shapes[name]), math.nan).double()

    inputs = {name: torch.cat([filled(part, name) for part in parts]) for name in shapes}
    return Calls(inputs, {name: joined([part.results[name] for part in parts]) for name in parts[0].results})


def arguments_of(problem: Problem, model: Model, inputs: Named) -> tuple[Named, Named, Named, Named]:
    """The parameters, the design, the context and the last experiment of some calls, as ``observe`` gets them."""
    dtypes = model.prior.dtypes | model.nuisance.dtypes
    p = unpack(model.prior.variables + model.nuisance.variables, inputs["parameters"])
    context = unpack(problem.context.variables, inputs["context"])
    whole = {name for name, dtype in problem.context.dtypes.items() if not dtype.is_floating_point}
    last = {name.removeprefix("last."): x.to(model.dtype) for name, x in inputs.items() if name.startswith("last.")}
    if "last design" in inputs:
        first = inputs["last design"][:, 0].isnan()
        named = problem.design.named(inputs["last design"].nan_to_num(), model.dtype)
        last |= {
            name: x.to(model.dtype).masked_fill(first, torch.nan) if first.any() else x for name, x in named.items()
        }
    return (
        {name: x.to(dtypes[name], copy=True) for name, x in p.items()},
        problem.design.named(inputs["design"].clone(), model.dtype),
        {name: x.to(torch.long if name in whole else model.dtype, copy=True) for name, x in context.items()},
        last,
    )


class CallFile:
    """The calls and the checks in one file. Whoever appends to it holds its folder's lock."""

    def __init__(self, path: Path) -> None:
        self.path, self._synced = path, 0.0
        self.batches: list[Calls] = []
        self.checks: dict[str, dict[str, Any]] = {}
        content = path.read_bytes() if path.exists() else b""
        self._cut_short = bool(content) and not content.endswith(b"\n")
        for line in content.splitlines():
            try:
                self._take(json.loads(line))
            except (ValueError, KeyError, TypeError, AttributeError):  # cut off by a kill; those calls are made again
                continue

    @property
    def numbers(self) -> set[int]:
        return {int(number) for batch in self.batches for number in batch.inputs["number"].tolist()}

    def add(self, calls: Calls) -> None:
        results = {name: [own.family, _listed(own.arrays)] for name, own in calls.results.items()}
        self._append({"inputs": _listed(calls.inputs), "results": results, "failure": calls.failure})
        self.batches.append(calls)

    def add_check(self, name: str, found: bool | None, calls: int) -> None:
        self.checks[name] = {"check": name, "found": found, "calls": calls}
        self._append(self.checks[name])

    def _take(self, line: dict[str, Any]) -> None:
        if "check" in line:
            self.checks[line["check"]] = line
            return
        results = {name: Returned(family, _tensors(arrays)) for name, (family, arrays) in line["results"].items()}
        self.batches.append(Calls(_tensors(line["inputs"]), results, line["failure"]))

    def _append(self, line: dict[str, Any]) -> None:
        with open(self.path, "ab") as file:
            file.write(b"\n" * self._cut_short + json.dumps(line).encode() + b"\n")
            if time.monotonic() - self._synced > SYNC_SECONDS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        self._cut_short = False


def _listed(arrays: Named) -> dict[str, Any]:
    return {name: values.tolist() for name, values in arrays.items()}


def _tensors(lists: dict[str, Any]) -> Named:
    return {name: torch.tensor(values, dtype=torch.float64) for name, values in lists.items()}
