"""Simulators written for NumPy, or for one sample at a time, as batched torch functions.

Both work for ``observe``, ``predict``, ``cost``, ``warm_start`` and a bank's ``simulate``. A function
that asks for ``rng`` gets a ``numpy.random.Generator`` seeded from the run's own streams.
"""

import inspect
import itertools
import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
from loky import cpu_count
from loky.process_executor import BrokenProcessPool, TerminatedWorkerError
from torch import Tensor

from ..errors import InputError, SimulationError, require, require_count
from ..problem.distributions import draw_seed
from ..problem.model import signature_of
from .pool import pool_of
from .stacking import stack
from .worker import Call, Failure, attempt_sample, run_samples

CLUSTER_WORKERS = 256  # assumed of an executor, which does not tell its size
CRASHES = ("TerminatedWorkerError", "KilledWorker")  # loky's and Dask's errors for a worker that died


def _map_values(function: Callable[[Any], Any], values: dict[str, Any]) -> dict[str, Any]:
    """Apply ``function`` to each value. The history of a simulator's first call is a defaultdict, and stays one."""
    mapped = {name: function(value) for name, value in values.items()}
    if isinstance(values, defaultdict) and values.default_factory:
        return defaultdict(function(values.default_factory()).copy, mapped)
    return mapped


def _to_numpy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value.double() if value.is_floating_point() else value).cpu().numpy().copy()
    return _map_values(_to_numpy, value) if isinstance(value, dict) else value


def _with_signature_of(function: Callable[..., Any], wrapper: Any) -> Callable[..., Any]:
    """Give ``wrapper`` the signature of ``function``, less ``rng``."""
    signature = inspect.signature(function)
    wrapper.__signature__ = signature.replace(parameters=[p for p in signature.parameters.values() if p.name != "rng"])
    wrapper.__wrapped__ = function
    return wrapper


def _wants_rng(function: Callable[..., Any]) -> bool:
    require(callable(function), f"Expected a function, not {function!r}.")
    return "rng" in signature_of(function, "The function").parameters


def from_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a batched function of dicts of float64 arrays.

    It returns arrays, or for an explicit likelihood frozen scipy distributions with batched arguments.
    """
    wants_rng = _wants_rng(function)

    def batched(*args: Any, **extras: Any) -> Any:
        state = extras.pop("state", None)
        extras = _to_numpy(extras)
        if state is not None:  # changed in place, since the same dict lasts for the whole trajectory
            state.update(_to_numpy(state))
            extras["state"] = state
        if wants_rng:
            extras["rng"] = np.random.default_rng(draw_seed())
        return function(*map(_to_numpy, args), **extras)

    return _with_signature_of(function, batched)


def per_sample(
    function: Callable[..., Any], workers: int | None = None, *, executor: Executor | None = None
) -> Callable[..., Any]:
    """Wrap a function of one sample's floats and arrays, and run it on a pool of processes.

    It returns numbers, arrays or distributions, from torch or from scipy. Each call has a seed of its own, also in
    ``numpy.random`` and ``random``, so results do not depend on ``workers``.

    Args:
        function: The function of one sample.
        workers: By default there is one for each core; 0 runs in this process, for debugging.
        executor: Any ``concurrent.futures`` executor to use in place of the pool, such as Dask's
            ``client.get_executor()``. In threads, only the ``rng`` argument is seeded.
    """
    return _with_signature_of(function, PerSample(function, workers, executor))


class PerSample:
    """What :func:`per_sample` gives: a batched function that can also report each sample as it ends."""

    def __init__(self, function: Callable[..., Any], workers: int | None, executor: Executor | None) -> None:
        self.function, self.wants_rng, self.executor = function, _wants_rng(function), executor
        require(
            executor is None or isinstance(executor, Executor),
            f"executor is {repr(executor)[:80]}. Give a concurrent.futures executor; for Dask, client.get_executor().",
        )
        self.workers = workers if workers is not None else cpu_count() if executor is None else CLUSTER_WORKERS
        require_count(self.workers, "workers", int(executor is not None), 4096)

    def __call__(self, *args: Mapping[str, Tensor], **extras: Any) -> Any:
        seed = draw_seed()
        calls = self.calls(args, extras, ((seed, i) for i in itertools.count()))
        if self.workers:
            size = math.ceil(len(calls) / (4 * self.workers))
            with self._explained():
                pool, function = self._pool(), self._sendable()
                starts = range(0, len(calls), size)
                jobs = [pool.submit(run_samples, function, calls[i : i + size], self.wants_rng) for i in starts]
                results = [result for job in jobs for result in job.result()]
        else:
            results = run_samples(self.function, calls, self.wants_rng)
        if (state := extras.get("state")) is not None:
            state.update({name: [own[name] for _, own in results] for name in results[0][1]})
        return stack([output for output, _ in results])

    @staticmethod
    def calls(args: Sequence[Any], extras: dict[str, Any], seeds: Iterable[tuple[int, int]]) -> list[Call]:
        """The arguments of a batch, sample by sample."""
        count = next(len(value) for group in args for value in group.values())
        arrays, given = [_to_numpy(group) for group in args], _to_numpy(extras)
        return [
            ([_row(x, i) for x in arrays], {name: _row(x, i) for name, x in given.items()}, seed)
            for i, seed in zip(range(count), seeds, strict=False)
        ]

    def as_completed(self, calls: list[Call], timeout: float | None) -> Iterator[tuple[int, Any]]:
        """The index of each call as it ends, with its output as a batch of one, or with a :class:`Failure`."""
        for index, output in self._attempts(calls, timeout):
            yield index, output if isinstance(output, Failure) else stack([output])

    def _attempts(self, calls: list[Call], timeout: float | None) -> Iterator[tuple[int, Any]]:
        if not self.workers:
            yield from enumerate(attempt_sample(self.function, call, self.wants_rng, timeout) for call in calls)
            return
        waiting = iter(enumerate(calls))
        running: dict[Future, int] = {}
        try:
            with self._explained():
                function = self._sendable()
                while True:
                    # No more are handed out than can run, since a crash of the pool takes all of them with it.
                    for index, call in itertools.islice(waiting, self.workers - len(running)):
                        running[self._pool().submit(attempt_sample, function, call, self.wants_rng, timeout)] = index
                    if not running:
                        return
                    for job in wait(running, return_when=FIRST_COMPLETED).done:
                        crashed = type(job.exception()).__name__ in CRASHES
                        yield (
                            running.pop(job),
                            Failure("was running when a worker crashed") if crashed else job.result(),
                        )
        finally:
            for job in running:
                job.cancel()

    def _pool(self) -> Executor:
        return self.executor or pool_of(self.workers)

    def _sendable(self) -> Any:
        """The standard library's pool of processes cannot pickle a closure or a lambda by itself."""
        return cloudpickle.dumps(self.function) if isinstance(self.executor, ProcessPoolExecutor) else self.function

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except TerminatedWorkerError as error:
            raise SimulationError(
                "A worker of per_sample crashed, or was killed for its memory. Pass workers=0 to see why."
            ) from error
        except (pickle.PicklingError, BrokenProcessPool, TypeError) as error:
            if hasattr(error, "__notes__"):  # raised by the user's function, not by the transfer
                raise
            cause = str(error.__cause__ or error).strip('"\n').splitlines()[-1]
            raise InputError(
                f"per_sample cannot send {getattr(self.function, '__name__', 'its function')}() to its workers, or "
                f"its results and state back ({cause}). They may hold an open file, a lock or such. Keep that inside "
                "the function, or pass workers=0 to run in this process."
            ) from None


def _row(value: Any, index: int) -> Any:
    if not isinstance(value, dict):
        return value
    return _map_values(lambda x: x[index].item() if isinstance(x, np.ndarray) and x.ndim == 1 else x[index], value)
