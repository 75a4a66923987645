"""Gathering one model's calls: those that are stored, and new ones up to the budget."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock
from tqdm import tqdm

from ..errors import require
from ..files import StrPath
from ..problem.problem import Problem
from ..simulation.cache import RECORD, SimulatorIdentity, prior_digest, read_record
from ..simulation.fingerprint import digest
from .calls import CallFile, Calls
from .emulated import declared
from .placement import Focus, Placement
from .running import Runner

FROM_PRIOR = "prior.jsonl"
LEAST_CALLS = 40  # for each model: the checks, the held-out calls and the pilots all need some


@dataclass
class Gathered:
    """One model's calls."""

    batches: list[Calls] = field(default_factory=list)
    checks: int = 0  # further calls, which checked the simulator
    hidden_noise: bool = False  # whether it draws noise of its own before it returns a distribution
    simulator: dict[str, Any] | None = None  # its fingerprint

    def add(self, file: CallFile, batches: list[Calls]) -> None:
        """Take ``batches`` of ``file``, and its checks."""
        self.batches += batches
        self.checks += sum(check["calls"] for check in file.checks.values())
        self.hidden_noise |= bool(file.checks.get("hidden noise", {}).get("found"))


def gather(
    problem: Problem,
    index: int,
    budget: int,
    focus: Focus | None,
    *,
    seed: int,
    timeout: float | None,
    store: StrPath | None,
    progress: bool,
) -> Gathered:
    """With a ``focus`` the budget is for calls there, and all that are stored come on top."""
    model, name = problem.models[index], problem.model_names[index]
    settings: dict[str, Any] = {"prior": prior_digest(model), "context": problem.context.fingerprint()}
    settings |= declared(problem)
    settings |= {"seed": seed, "model": index, "horizon": problem.horizon if model.ordered else None}
    identity = SimulatorIdentity({"observe": model.observe}, settings)
    folder = identity.folder("calls") if store is None else _own_folder(Path(store) / f"model-{index + 1}", identity)
    folder.mkdir(parents=True, exist_ok=True)
    gathered = Gathered()

    def spend(file: CallFile, calls: int, where: Focus | None) -> None:
        title = f"Calling {name}" if len(problem.models) > 1 else "Calling the simulator"
        stored = sum(number < calls for number in file.numbers)
        with tqdm(desc=title, total=calls, initial=stored, unit=" calls", smoothing=0.02, disable=not progress) as bar:
            placement = Placement(problem, model, (seed, "emulate", index, file.path.name), where)
            runner = Runner(placement, file, timeout, lambda count: bar.update(min(count, calls - bar.n)))
            with identity.watching(folder):
                batches = runner.spend(calls)
        gathered.add(file, batches)

    with FileLock(folder / ".lock"):
        identity.record(folder)
        if focus is None:
            spend(CallFile(folder / FROM_PRIOR), budget, None)
        else:
            path = folder / f"around-{digest(focus.key)}.jsonl"
            from_prior = CallFile(folder / FROM_PRIOR)
            earlier = [CallFile(other) for other in sorted(folder.glob("around-*.jsonl")) if other != path]
            if from_prior.batches:
                earlier.append(from_prior)
            else:  # the rest of the prior must be learned too, or a posterior could appear where nothing is known
                spend(from_prior, budget // 2, None)
                budget -= budget // 2
            for file in earlier:
                gathered.add(file, file.batches)
            spend(CallFile(path), budget, focus)
    gathered.simulator = read_record(folder)
    return gathered


def _own_folder(folder: Path, identity: SimulatorIdentity) -> Path:
    """A user who names a folder vouches for a simulator that has no fingerprint, but not for one that differs."""
    difference = identity.difference(folder) if (folder / RECORD).exists() and not identity.why_unknown else None
    require(
        not difference,
        f"{folder} holds the calls of another simulator or problem: {difference}. Choose another store. If the "
        f"difference changes no result, delete only the {RECORD} there.",
    )
    return folder
