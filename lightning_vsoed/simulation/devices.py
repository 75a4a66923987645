"""Whether a problem's functions run on a GPU. Those that do not are run on the CPU beside it."""

import copy
import warnings
from typing import Any

import torch
from torch.distributions import Distribution

from ..errors import InputError, VsOEDWarning
from ..seeding import seeded
from .outputs import Outcomes, realize
from .simulator import Simulator

ROWS = 16  # trajectories that are tried for each model


def usable_device(given: torch.device | str | None) -> torch.device:
    """The device ``given``, or else the one that ``train`` would take."""
    try:
        return torch.empty(0, device=given or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device is {given!r}, which torch cannot use here: {str(error).splitlines()[0]}") from None


def place_simulator(simulator: Simulator, device: torch.device) -> None:
    """Probe ``device``, and set ``simulator.on_cpu``. It warns the first time that this is needed."""
    known, simulator.on_cpu = simulator.on_cpu, False
    if device.type == "cpu":
        return
    try:
        with seeded("device"):
            _probe(simulator, device)
    except Exception as error:  # whatever is not the device's fault is raised again on the CPU
        simulator.on_cpu = True
        why = (str(error).strip() or type(error).__name__).splitlines()[0]
        if not known:
            warnings.warn(
                f"The problem's functions fail on {device} ({why}), so they run on the CPU. To move them, "
                "make each constant and each distribution from their arguments, as in x.new_tensor([1.0, 2.0]).",
                VsOEDWarning,
                stacklevel=3,
            )


def _probe(simulator: Simulator, device: torch.device) -> None:
    """All that training and validation call: whole rollouts, the likelihood, and its bound."""
    models = simulator.problem.models

    def outcomes(*args: Any, **kwargs: Any) -> Outcomes:
        found = simulator.outcomes(*args, **kwargs)
        for outcome in found.values():
            if simulator.explicit and isinstance(outcome, Distribution):
                outcome.log_prob(realize(outcome).to(device))
        return found

    probe: Any = copy.copy(simulator)
    probe.outcomes, probe.problem = outcomes, copy.copy(simulator.problem)
    probe.problem.probabilities = [1 / len(models)] * len(models)  # a rare model must run too
    probe.roll_out(simulator.random, ROWS * len(models), device=device)
    for model in models:
        if model.log_likelihood_bound:
            model.log_likelihood_bound({name: x.to(device) for name, x in model.sample(ROWS).items()})
