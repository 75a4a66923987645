"""Spending a budget of calls on one model's simulator. No row reaches the simulator without being counted."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..errors import SimulationError, VsOEDWarning, require
from ..problem.distributions import draw_seed, unvalidated
from ..problem.variables import Named
from ..seeding import seeded
from ..simulation.adapters import PerSample
from ..simulation.outputs import outcomes
from ..simulation.worker import Failure, attempt
from .calls import CallFile, Calls, arguments_of, concatenated, select
from .guidance import guided_inputs, round_start
from .limits import as_recorded, uncensored
from .placement import Placement
from .results import Returned

FIRST = 7  # calls in the first batch: an odd size, so that no other axis is taken for the batch
HOPELESS = 24  # if so many calls all fail, the simulator is broken
LARGEST_BATCH = 1024
RAISED_TOGETHER = "was in a batch that "  # starts the failure of calls that need not all be at fault


class Runner:
    """Makes the calls that ``file`` lacks.

    Args:
        placement: The inputs of the calls, and the problem and the model that they are for.
        file: Takes each batch as it ends.
        timeout: The seconds that one call may take.
        advance: Told the number of calls in each batch that ends.
    """

    def __init__(
        self, placement: Placement, file: CallFile, timeout: float | None, advance: Callable[[int], object]
    ) -> None:
        self.placement, self.problem, self.model = placement, placement.problem, placement.model
        self.file, self.timeout, self.advance = file, timeout, advance
        self._size, self._held = float(LARGEST_BATCH), []  # type: tuple[float, list[Calls]]
        self._shapes = next((_shapes(batch) for batch in file.batches if batch.results), None)

    def spend(self, budget: int) -> list[Calls]:
        """The batches of the first calls, in order. With the calls that checks took, they come to ``budget``."""
        for start in range(0, HOPELESS, FIRST):
            if self._shapes is None:
                self._run(self.placement.inputs(list(range(start, min(start + FIRST, HOPELESS, budget)))))
        if self._shapes is None:
            raise SimulationError(
                f"The first {HOPELESS} calls of observe() all failed. The last one {self._held[-1].failure}."
            )
        checked = self._check(budget)
        todo = sorted(set(range(budget - checked)) - self.file.numbers)
        if self.model.ordered:
            self._run_in_stages(todo)
        else:
            for _, numbers in itertools.groupby(todo, round_start):
                self._run(guided_inputs(self.placement, list(numbers), self.file.batches))
        kept = [batch[batch.inputs["number"] < budget - checked] for batch in self.file.batches]
        return sorted(filter(len, kept), key=lambda batch: float(batch.inputs["number"][0]))

    def _run_in_stages(self, todo: list[int]) -> None:
        """Side by side along histories, each call starting from the result of one before it."""
        width, before, stage = max(1, min(LARGEST_BATCH, len(todo) // self.problem.horizon)), None, 0
        for numbers in (todo[i : i + width] for i in range(0, len(todo), width)):
            if stage and before is not None:
                inputs = self.placement.following(numbers, before.inputs, self._one_draw(before))
            else:
                inputs = self.placement.inputs(numbers, 0 if "history" in self.model.observe_wants else stage)
            good = sorted((x for x in self._run(inputs) if x.results), key=lambda x: float(x.inputs["number"][0]))
            before = concatenated(good) if good and "history" in self.model.observe_wants else None
            stage = (int(inputs["stage"][0]) + 1) % self.problem.horizon

    def _one_draw(self, calls: Calls) -> Named:
        with seeded(*self.placement.key, "last", int(calls.inputs["number"][0])):
            drawn = {name: own.draws(1)[:, 0] for name, own in calls.results.items()}
        return {name: as_recorded(name, x, calls.inputs, x.equal(x.round())) for name, x in drawn.items()}

    def _run(self, inputs: Named) -> list[Calls]:
        done = []
        for batch in self._call(inputs, "call"):
            done.append(batch)
            if batch.results:
                self._shapes = self._shapes or _shapes(batch)
                if _shapes(batch) != self._shapes:
                    raise SimulationError(
                        f"observe() returned the names and shapes {_shapes(batch)}, but {self._shapes} before."
                    )
            # Until one call has worked, a failure is more likely a slip in the code than a fact about the model.
            self._held.append(batch)
            while self._shapes is not None and self._held:
                self.file.add(self._held.pop(0))
            self.advance(len(batch))
        return done

    def _call(self, inputs: Named, purpose: str, earlier: Named | None = None) -> Iterator[Calls]:
        """The calls in batches as they end. ``earlier`` stands for the experiments before the last."""
        key, numbers = (*self.placement.key, purpose), inputs["number"].long().tolist()
        if isinstance(observe := self.model.observe, PerSample):
            with seeded(*key):
                seed = draw_seed()
            calls = observe.calls(*self._arguments(inputs, earlier), ((seed, number) for number in numbers))
            for row, output in observe.as_completed(calls, self.timeout):
                with seeded(*key, numbers[row]):
                    yield from list(_sorted_out(select(inputs, slice(row, row + 1)), output))
            return
        start = 0
        while start < len(numbers):
            # Batches grow with the calls done, so that a kill loses at most a sixteenth of them.
            size = min(int(self._size), max(FIRST, numbers[start] // 16))
            rows = slice(start, start + size)
            own = select(inputs, rows)
            with seeded(*key, numbers[start]), unvalidated():
                output = self._attempt(*self._arguments(own, earlier and select(earlier, rows)))
                batches = list(_sorted_out(own, output))
            # One bad row costs its whole batch, so batches shrink until few of them fail.
            self._size = max(1, size / 4) if isinstance(output, Failure) else min(LARGEST_BATCH, 1.1 * self._size)
            yield from batches
            start += size

    def _attempt(self, args: tuple[Named, Named], extras: dict[str, Any]) -> Any:
        rows = len(next(iter(args[1].values())))
        return attempt(
            torch.no_grad()(lambda: self.model.observe(*args, **extras)), self.timeout and self.timeout * rows
        )

    def _arguments(self, inputs: Named, earlier: Named | None) -> tuple[tuple[Named, Named], dict[str, Any]]:
        p, design, context, last = arguments_of(self.problem, self.model, inputs)
        stage = int(inputs["stage"][0])
        history: Named = {name: x[:, None].repeat_interleave(stage, 1) for name, x in last.items()}
        for name, x in arguments_of(self.problem, self.model, earlier)[3].items() if earlier else ():
            history[name][:, :-1] = x[:, None]
        if not stage:  # the observations' names may not be known yet, but any name's history is empty
            empty = {name: x[:, None][:, :0] for name, x in design.items()}
            shapes, rows = self._shapes or {}, len(inputs["stage"])
            empty |= {name: torch.zeros(rows, 0, *shape, dtype=self.model.dtype) for name, shape in shapes.items()}
            history = defaultdict(torch.zeros(rows, 0, dtype=self.model.dtype).clone, empty)
        offered = {"stage": stage, "history": history} | ({"context": context} if context else {})
        return (p, design), {name: offered[name] for name in self.model.observe_wants if name in offered}

    def _check(self, budget: int) -> int:
        """Make the checks that the file lacks, and give the calls that all of them took."""
        checks, good = self.file.checks, concatenated([batch for batch in self.file.batches if batch.results][:FIRST])
        good = good[good.inputs["stage"] == 0][:FIRST]
        if all(own.family for own in good.results.values()) and "hidden noise" not in checks:
            again = self._results(good.inputs, "again")
            self.file.add_check("hidden noise", _differ(_by_number([good]), again), len(good))
        if "history" in self.model.observe_wants and self.problem.horizon > 2 and "memory" not in checks:
            self._check_memory(good, min(63, max(FIRST, budget // 100)))
        require(
            not checks.get("memory", {}).get("found"),
            "emulate() cannot learn this simulator: its result depends on experiments before the last one. "
            "It may read the stage, and history[name][:, -1]. Use vsoed.train(), which needs only simulations.",
        )
        if "memory" in checks and checks["memory"]["found"] is None:
            warnings.warn(
                "The simulator has randomness that no seed controls, so emulate() could not check that it reads only "
                "the last experiment of its history. The emulator ignores the earlier ones.",
                VsOEDWarning,
                stacklevel=2,
            )
        spent = sum(check["calls"] for check in checks.values())
        self.advance(spent)
        return spent

    def _check_memory(self, good: Calls, count: int) -> None:
        """With the same noise, other experiments before the last must give the same result."""
        numbers = list(range(count))
        inputs = self.placement.following(numbers, good.inputs, self._one_draw(good))
        inputs["stage"][:] = self.problem.horizon - 1
        earlier = {name: x.roll(1, 0) for name, x in inputs.items()}
        plain = self._results(inputs, "memory")
        if not _differ(plain, self._results(inputs, "memory", earlier)):
            self.file.add_check("memory", False, 2 * count)
        else:
            self.file.add_check("memory", None if _differ(plain, self._results(inputs, "memory")) else True, 3 * count)

    def _results(self, inputs: Named, purpose: str, earlier: Named | None = None) -> dict[int, Tensor]:
        size = self._size
        self._size = LARGEST_BATCH  # the same batches, and so the same noise, each time
        found = _by_number(list(self._call(inputs, purpose, earlier)))
        self._size = size
        return found


def _sorted_out(inputs: Named, output: Any) -> Iterator[Calls]:
    """The calls of one batch that worked, and those that did not."""
    count = len(inputs["number"])
    if isinstance(output, Failure):
        yield Calls(inputs, {}, RAISED_TOGETHER * (count > 1) + output.reason)
        return
    with unvalidated():
        found, limits = uncensored(outcomes(output, count, "observe"))
        calls = Calls(inputs | limits, {name: Returned.of(own) for name, own in found.items()})
    valid = torch.stack([own.valid() for own in calls.results.values()]).all(0)
    if valid.any():
        yield calls if valid.all() else calls[valid]
    if not valid.all():
        yield Calls(select(inputs, ~valid), {}, "gave NaN, an infinity or a distribution that is not valid")


def _shapes(calls: Calls) -> dict[str, tuple[int, ...]]:
    return {name: own.shape for name, own in calls.results.items()}


def _by_number(batches: list[Calls]) -> dict[int, Tensor]:
    """All the numbers that each call returned."""
    found: dict[int, Tensor] = {}
    for batch in (batch for batch in batches if batch.results):
        rows = torch.cat([x.reshape(len(x), -1) for own in batch.results.values() for x in own.arrays.values()], 1)
        found |= dict(zip(batch.inputs["number"].long().tolist(), rows, strict=True))
    return found


def _differ(first: dict[int, Tensor], second: dict[int, Tensor]) -> bool:
    # An adaptive solver's steps, and so its last digits, may depend on the other rows of its batch.
    pairs = [(first[number], second[number]) for number in first.keys() & second.keys()]
    return any(a.shape != b.shape or (a - b).abs().max() > 1e-4 * a.abs().max() for a, b in pairs)
