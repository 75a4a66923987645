"""Simulators written for NumPy, or for one sample at a time, as batched torch functions.

Both work for ``observe``, ``predict``, ``cost``, ``warm_start`` and a bank's ``simulate``. A function
that asks for ``rng`` gets a ``numpy.random.Generator`` seeded from the run's own streams.
"""

import inspect
import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from loky import cpu_count
from loky.process_executor import BrokenProcessPool, TerminatedWorkerError
from torch import Tensor

from ..errors import InputError, SimulationError, require, require_count
from ..problem.distributions import draw_seed
from ..problem.model import signature_of
from .pool import pool_of
from .worker import run_samples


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


def per_sample(function: Callable[..., Any], workers: int | None = None) -> Callable[..., Any]:
    """Wrap a function of one sample's floats and arrays, and run it on a pool of processes.

    Each call has a seed of its own, also in ``numpy.random`` and ``random``, so results do not depend
    on ``workers``. By default there is one for each core; 0 runs in this process, for debugging.
    """
    wants_rng = _wants_rng(function)
    processes = cpu_count() if workers is None else workers
    require_count(processes, "workers", 0, 4096)
    unsent = (
        f"per_sample cannot send {getattr(function, '__name__', 'its function')}() to its workers, or its "
        "results and state back ({}). "
        "They may hold an open file, a lock or such. Keep that inside the function, "
        "or pass workers=0 to run in this process."
    )

    def batched(*args: Mapping[str, Tensor], **extras: Any) -> Any:
        count = next(len(value) for group in args for value in group.values())
        state, arrays, given = extras.get("state"), [_to_numpy(group) for group in args], _to_numpy(extras)
        seed = draw_seed()
        calls = [
            ([_row(x, i) for x in arrays], {k: _row(x, i) for k, x in given.items()}, (seed, i)) for i in range(count)
        ]
        if processes:
            pool = pool_of(processes)
            size = math.ceil(count / (4 * processes))
            jobs = [pool.submit(run_samples, function, calls[i : i + size], wants_rng) for i in range(0, count, size)]
            try:
                results = [result for job in jobs for result in job.result()]
            except TerminatedWorkerError as error:
                raise SimulationError(
                    "A worker of per_sample crashed, or was killed for its memory. Pass workers=0 to see why."
                ) from error
            except (pickle.PicklingError, BrokenProcessPool, TypeError) as error:
                if hasattr(error, "__notes__"):  # raised by the user's function, not by the transfer
                    raise
                raise InputError(unsent.format(str(error.__cause__ or error).strip('"\n').splitlines()[-1])) from None
        else:
            results = run_samples(function, calls, wants_rng)
        if state is not None:
            state.update({name: [own[name] for _, own in results] for name in results[0][1]})
        return _stack([output for output, _ in results])

    return _with_signature_of(function, batched)


def _row(value: Any, index: int) -> Any:
    if not isinstance(value, dict):
        return value
    return _map_values(lambda x: x[index].item() if isinstance(x, np.ndarray) and x.ndim == 1 else x[index], value)


def _stack(outputs: list[Any]) -> Any:
    try:
        if isinstance(outputs[0], Mapping):
            return {name: _stack([output[name] for output in outputs]) for name in outputs[0]}
        return torch.as_tensor(np.stack(outputs))
    except (KeyError, TypeError, ValueError):
        raise SimulationError(
            "A per_sample function must return numbers or arrays, with the same names and shapes every time. "
            f"Its first result here was {outputs[0]!r}."
        ) from None
