"""``train``: from a problem to a policy in one call."""

import logging
import signal
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..advisors.policy import Policy
from ..advisors.protocol import Protocol
from ..errors import InputError, VsOEDWarning, require
from ..files import StrPath
from ..live.advisor import Advisor
from ..problem.problem import Problem
from ..settings import plain
from ..simulation.checker import check_simulator
from ..training.data import TrajectoryDataModule
from ..training.module import VsOEDModule
from ..training.progress import BudgetBar
from ..training.run_files import POLICY, RunFiles
from ..training.signals import GracefulStop
from ..training.workers import fit_on_ranks
from .closing import ClosingCheck, is_checked, no_worse_than
from .optimize import optimize_protocol

PROTOCOL_WARM_START = 0.1  # of the run; one table takes the actor little time to learn
# The search for a rival protocol: its share of the time, and the least and the most minutes that are of use.
SEARCH_SHARE, SEARCH_MINUTES = 0.4, (0.4, 5.0)

TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "enable_checkpointing": False,  # RunFiles does that
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
}


Devices = int | str | Sequence[int]


def chosen_accelerator(given: Any) -> Any:
    """Lightning's "auto" would take MPS on a Mac, which has no float64."""
    return given if given != "auto" else "cuda" if torch.cuda.is_available() else "cpu"


def event_logger(folder: StrPath) -> TensorBoardLogger:
    return TensorBoardLogger(str(folder), name="", version="", default_hp_metric=False)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its warnings about what is meant here."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in (".*LeafSpec", "You're resuming from a checkpoint that ended", "`max_epochs` was not set"):
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def train(
    problem: Problem,
    minutes: float | None = None,
    *,
    iterations: int | None = None,
    start: Any = None,
    folder: StrPath | None = None,
    progress: bool = True,
    data: Mapping[str, Any] | None = None,
    accelerator: str = "auto",
    devices: Devices = 1,
    **settings: Any,
) -> Policy:
    """Check ``problem`` and train a policy for it. After Ctrl-C, the policy so far is returned.

    If a closing comparison puts it clearly behind random or fixed designs, the policy that is returned follows a
    fixed design, and a warning says so.

    Args:
        problem: The design problem.
        minutes: The time to train for.
        iterations: The iterations to train for. Without ``minutes``, the seed then fixes the result.
        start: A protocol or its table. The actor begins by imitating it, and the policy that is returned follows
            it unless the actor has become clearly better. Without one, a dynamical system with a likelihood is held
            against a protocol that is searched for within ``minutes``.
        folder: Where to keep the policy, a checkpoint and TensorBoard's curves. By default nothing is written.
        progress: Show a progress bar.
        data: Arguments of :class:`TrajectoryDataModule`.
        accelerator: "cpu" or "cuda". By default a GPU if there is one.
        devices: How many GPUs, or which; on the CPU, how many processes. Several work from a notebook too.
        settings: Arguments of :class:`VsOEDModule`, such as ``goal={"prediction": 1}`` or ``seed=1``.
    """
    minutes, iterations, devices = plain((minutes, iterations, devices))
    require(minutes is None or 0 < minutes < 1e7, f"minutes is {minutes}; it must be above 0.")
    if iterations is not None:
        settings["iterations"] = iterations
    if start is not None:
        settings.setdefault("warm_start", PROTOCOL_WARM_START)
        if isinstance(start, Advisor):
            settings.setdefault("goal", start.goal)
    module = VsOEDModule(problem, **settings)
    check_simulator(module.simulator)
    rollouts = TrajectoryDataModule(**(data or {}))
    designs = module.algorithm.start = None if start is None else Protocol(problem, start).designs
    if start is None and minutes and iterations is None:
        designs, minutes = _own_protocol(module, minutes, folder, progress)
    fit(module, rollouts, minutes, iterations, folder, progress, accelerator, devices)
    if module.agreed_signal == signal.SIGINT:
        warnings.warn(f"Training was stopped at {module.record.progress:.0%}.", VsOEDWarning, stacklevel=2)
    policy, notes = _policy_to_keep(module, designs)
    if folder is not None and policy.fixed_design:
        policy.save(Path(folder) / POLICY)
    for note in notes:
        warnings.warn(note, VsOEDWarning, stacklevel=2)
    return policy


def _own_protocol(
    module: VsOEDModule, minutes: float, folder: StrPath | None, progress: bool
) -> tuple[torch.Tensor | None, float]:
    """The designs of a protocol, if one is worth a search, and the minutes that are left.

    The best inputs to a dynamical system are often long sequences of extremes, which an actor's noise seldom tries.
    The actor does not imitate them: it would end further behind than it does on its own.
    """
    settings, allowed = module.settings, min(SEARCH_SHARE * minutes, SEARCH_MINUTES[1])
    if not (settings.encoder.transitions and settings.rewards.expected) or allowed < SEARCH_MINUTES[0]:
        return None, minutes
    if folder is not None:  # one that is taken is refused before the search
        files = RunFiles()
        files.claim(folder, None)
        files.release()
    began = time.monotonic()
    protocol = optimize_protocol(module.problem, allowed, goal=module.weights, seed=module.seed, progress=progress)
    return protocol.designs, minutes - min(allowed, (time.monotonic() - began) / 60)


def _policy_to_keep(module: VsOEDModule, protocol: torch.Tensor | None) -> tuple[Policy, list[str]]:
    """The trained policy or a fixed design that beats it, and what to tell the user."""
    policy, notes = module.policy(), []
    if protocol is not None:
        policy, _, note = no_worse_than(protocol, policy, module.simulator)
        notes += [note] if note else []
    if is_checked(module.record, policy.horizon):
        check = ClosingCheck.brief(policy, module.simulator)
        policy, _, note = check.better()
        shortfalls = check.comparison.shortfalls()
        notes = [" ".join([*shortfalls, note])] if note else notes + shortfalls
    return policy, notes


def fit(
    module: VsOEDModule,
    data: TrajectoryDataModule,
    minutes: float | None,
    iterations: int | None,
    folder: StrPath | None,
    progress: bool,
    accelerator: str = "auto",
    devices: Devices = 1,
) -> None:
    """Train ``module``: in this process, or for several devices in as many new ones."""
    hardware: dict[str, Any] = {"accelerator": chosen_accelerator(accelerator), "devices": devices}
    try:
        with quiet_lightning():
            kind = Trainer(accelerator=hardware["accelerator"], devices=1, barebones=True).accelerator
        wanted = kind.auto_device_count() if devices == "auto" else devices
        ranks = len(kind.get_parallel_devices(kind.parse_devices(wanted)))
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"accelerator is {accelerator!r} and devices is {devices!r}: {error}") from None
    files = RunFiles()
    if folder is not None:
        files.claim(folder, None)
    flags = hardware | {
        "max_time": None if minutes is None else timedelta(minutes=minutes),
        "max_steps": iterations or -1,
        "limit_val_batches": 0 if folder is None else None,
        "enable_progress_bar": progress,
        "callbacks": [GracefulStop(), *([BudgetBar()] if progress else []), *([] if folder is None else [files])],
    }
    try:
        if ranks == 1:
            _fit_here(data, folder, flags, module)
        else:
            flags |= {"strategy": "ddp", "plugins": [LightningEnvironment()]}
            fit_on_ranks(module, partial(_fit_here, data, folder, flags), ranks)
    finally:
        files.release()
    if module.agreed_signal == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)


def _fit_here(data: TrajectoryDataModule, folder: StrPath | None, flags: dict[str, Any], module: VsOEDModule) -> None:
    place: dict[str, Any] = {"logger": False}
    if folder is not None:
        place = {"logger": event_logger(folder), "default_root_dir": str(folder)}
    with quiet_lightning():
        Trainer(**TRAINER_DEFAULTS | flags | place).fit(module, datamodule=data)
