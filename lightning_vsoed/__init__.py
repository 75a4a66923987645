"""Adaptive Bayesian experimental design by vsOED, on PyTorch Lightning.

Names are imported on first use, so that ``vsoed --help`` needs no torch and a deployed policy no Lightning.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

_HOMES = {
    "errors": ("InputError", "SimulationError", "TrainingError", "VsOEDWarning"),
    "problem.candidates": ("Candidates",),
    "problem.censored": ("Censored",),
    "problem.choice": ("Choice",),
    "problem.distributions": ("Angle",),
    "problem.goal": ("Goal",),
    "problem.model": ("Bank", "Model"),
    "problem.problem": ("Problem",),
    "problem.samples": ("Samples",),
    "problem.spaces": ("Interval", "Moves", "Pair"),
    "problem.times": ("Times",),
    "simulation.adapters": ("from_numpy", "per_sample"),
    "simulation.checker": ("check",),
    "emulation.surrogate": ("Surrogate",),
    "live.advisor": ("Advisor",),
    "emulation.emulate": ("emulate", "write_calls_to_run"),
    "emulation.emulated": ("EmulatedProblem",),
    "live.experiment": ("Experiment",),
    "advisors.planner": ("Planner",),
    "advisors.policy": ("Policy",),
    "advisors.protocol": ("Protocol",),
    "live.posterior": ("Posterior",),
    "evaluation.metrics": ("ContrastiveBounds", "VariationalBound"),
    "evaluation.report": ("write_report",),
    "evaluation.scoring": ("score",),
    "workflows.evaluate": ("evaluate",),
    "workflows.optimize": ("optimize_protocol",),
    "training.callbacks": ("ContrastiveEvaluation", "EtaSchedule", "ExplorationDecay"),
    "training.data": ("TrajectoryDataModule",),
    "training.module": ("VsOEDModule",),
    "training.run_files": ("RunFiles",),
    "training.signals": ("GracefulStop",),
    "workflows.sample_size": ("sample_size",),
    "workflows.train": ("train",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [
    "Advisor",
    "Angle",
    "Bank",
    "Candidates",
    "Censored",
    "Choice",
    "ContrastiveBounds",
    "ContrastiveEvaluation",
    "EmulatedProblem",
    "EtaSchedule",
    "Experiment",
    "ExplorationDecay",
    "Goal",
    "GracefulStop",
    "InputError",
    "Interval",
    "Model",
    "Moves",
    "Pair",
    "Planner",
    "Policy",
    "Posterior",
    "Problem",
    "Protocol",
    "RunFiles",
    "Samples",
    "SimulationError",
    "Surrogate",
    "Times",
    "TrainingError",
    "TrajectoryDataModule",
    "VariationalBound",
    "VsOEDModule",
    "VsOEDWarning",
    "cases",
    "check",
    "emulate",
    "evaluate",
    "from_numpy",
    "optimize_protocol",
    "per_sample",
    "plots",
    "sample_size",
    "score",
    "train",
    "write_calls_to_run",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    if name in ("cases", "plots"):
        return importlib.import_module(f"{__name__}.{'evaluation.plots' if name == 'plots' else name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:
    from . import cases
    from .advisors.planner import Planner
    from .advisors.policy import Policy
    from .advisors.protocol import Protocol
    from .emulation.emulate import emulate, write_calls_to_run
    from .emulation.emulated import EmulatedProblem
    from .emulation.surrogate import Surrogate
    from .errors import InputError, SimulationError, TrainingError, VsOEDWarning
    from .evaluation import plots
    from .evaluation.metrics import ContrastiveBounds, VariationalBound
    from .evaluation.report import write_report
    from .evaluation.scoring import score
    from .live.advisor import Advisor
    from .live.experiment import Experiment
    from .live.posterior import Posterior
    from .problem.candidates import Candidates
    from .problem.censored import Censored
    from .problem.choice import Choice
    from .problem.distributions import Angle
    from .problem.goal import Goal
    from .problem.model import Bank, Model
    from .problem.problem import Problem
    from .problem.samples import Samples
    from .problem.spaces import Interval, Moves, Pair
    from .problem.times import Times
    from .simulation.adapters import from_numpy, per_sample
    from .simulation.checker import check
    from .training.callbacks import ContrastiveEvaluation, EtaSchedule, ExplorationDecay
    from .training.data import TrajectoryDataModule
    from .training.module import VsOEDModule
    from .training.run_files import RunFiles
    from .training.signals import GracefulStop
    from .workflows.evaluate import evaluate
    from .workflows.optimize import optimize_protocol
    from .workflows.sample_size import sample_size
    from .workflows.train import train
