"""Ranks that are processes of their own: sending the module to them, and getting the finished run back."""

import io
import os
import pickle
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from lightning.pytorch import LightningModule
from loky import ProcessPoolExecutor

from ..errors import InputError
from .checkpoint import WORKER_RECORD
from .signals import noting_signals


class SpawnableModule(LightningModule):
    """Lightning's ``ddp_spawn``, ``ddp_fork`` and ``ddp_notebook`` bring back only a worker's ``state_dict``.

    So once a worker has finished, that also holds what the module adds to a checkpoint.
    """

    stop_signal = 0  # a signal's number, once this rank has had one
    agreed_signal = 0  # the signal on which all ranks stopped
    sends_record = False

    def __init__(self) -> None:
        super().__init__()
        self._builder_pid = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {"packed": _packed(super().__getstate__())}  # plain pickle refuses a problem's lambdas

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickle.loads(state["packed"]))

    def setup(self, stage: str) -> None:
        self.agreed_signal = 0
        launcher = self.trainer.strategy.launcher
        if launcher and launcher.is_interactive_compatible:  # only forking is
            torch.set_num_threads(1)  # OpenMP would wait for the parent's threads, which a fork does not copy

    def teardown(self, stage: str) -> None:
        in_worker = self.trainer.strategy.launcher is not None and os.getpid() != self._builder_pid
        self.sends_record = stage == "fit" and in_worker

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        if self.sends_record:
            state[WORKER_RECORD] = {"signal": self.agreed_signal}
            self.on_save_checkpoint(state[WORKER_RECORD])
        return state

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        if run := state_dict.get(WORKER_RECORD):
            state_dict = {name: x for name, x in state_dict.items() if name != WORKER_RECORD}
            self.on_load_checkpoint(run | {"state_dict": state_dict})
            self.agreed_signal = run["signal"]
        return super().load_state_dict(state_dict, *args, **kwargs)


def _packed(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The problem cannot be sent to other processes ({error}). Open such things inside the function that "
            "uses them, or train with `vsoed fit --trainer.devices N`, where each rank imports the problem."
        ) from None


def fit_on_ranks(module: SpawnableModule, fit: Callable[[Any], None], ranks: int) -> None:
    """Call ``fit(module)`` as each of ``ranks`` new processes, and give ``module`` the result.

    Unlike Lightning's launchers, this neither runs the main script again nor forks. So it works alike in a notebook,
    in a script with no main guard, and once CUDA is in use.
    """
    job = _packed((fit, module))
    with tempfile.TemporaryDirectory() as folder, noting_signals() as noted:
        pool = ProcessPoolExecutor(ranks, env=_rendezvous_environment())
        try:
            jobs = [pool.submit(_fit_as_rank, job, rank, folder) for rank in range(ranks)]
            while True:
                done, running = wait(jobs, 0.1, FIRST_EXCEPTION)
                for finished in done:
                    if noted and finished.exception():  # the signal reached a rank that was still starting
                        raise KeyboardInterrupt
                    finished.result()  # raises the first failure, on which the other ranks would wait for ever
                if not running:
                    break
                if noted.count(signal.SIGINT) > 1:
                    raise KeyboardInterrupt
                if noted:
                    Path(folder, str(noted[0])).touch()
        finally:
            pool.shutdown(kill_workers=True)
    module.load_state_dict(torch.load(io.BytesIO(jobs[0].result()), map_location="cpu", weights_only=True))


def _rendezvous_environment() -> dict[str, str]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    return place | ({"GLOO_SOCKET_IFNAME": os.environ.get("GLOO_SOCKET_IFNAME", loopback[0])} if loopback else {})


def _fit_as_rank(job: bytes, rank: int, folder: str) -> bytes:
    os.environ["LOCAL_RANK"] = str(rank)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    fit, module = pickle.loads(job)

    def relay() -> None:
        while os.path.isdir(folder):
            for name in os.listdir(folder):
                module.stop_signal = int(name)
            time.sleep(0.1)

    threading.Thread(target=relay, daemon=True).start()
    fit(module)
    module.sends_record = True
    torch.save(module.state_dict(), weights := io.BytesIO())
    return weights.getvalue()
