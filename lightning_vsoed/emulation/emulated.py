"""A problem whose likelihood is learned, and its file: safetensors, with one JSON document. Nothing in it is code."""

import copy
import functools
import json
import platform
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor
from torch.distributions import Normal

from .. import __version__, limits
from ..errors import InputError, VsOEDWarning, require
from ..files import StrPath, read_bytes, write_whole
from ..problem.emulation_note import EmulationNote
from ..problem.model import Model
from ..problem.priors import Prior
from ..problem.problem import Problem
from ..problem.variables import Named, columns, pack
from ..seeding import seeded
from ..simulation.cache import SimulatorIdentity
from .accuracy import EmulatorAccuracy
from .likelihood import NUISANCE, LearnedLikelihood, LikelihoodSpec

FORMAT, VERSION = "lightning-vsoed emulator", 1


@dataclass
class EmulatorRecord:
    """All of an emulator but its weights."""

    release: str
    python: str  # a fingerprint holds bytecode, which is comparable only within one version
    declared: dict[str, str]  # what the problem must still declare
    priors: dict[str, str]
    simulators: list[dict[str, Any] | None]  # by model, the fingerprint of the simulator that was called
    likelihoods: list[LikelihoodSpec]
    note: EmulationNote
    accuracy: EmulatorAccuracy


class EmulatedProblem(Problem):
    """A problem with a fast, learned likelihood in place of its simulator. Get one from ``vsoed.emulate``.

    Attributes:
        original: The problem with the simulator.
        accuracy: How good the emulator is. Print it.
    """

    emulation: EmulationNote

    def __init__(self, original: Problem, record: EmulatorRecord, layers: list[list[Tensor]]) -> None:
        vars(self).update(vars(original))
        self.original, self.accuracy, self.emulation = original, record.accuracy, record.note
        self._record, self._layers = record, layers
        self.models = [_emulated(*parts) for parts in zip(original.models, record.likelihoods, layers, strict=True)]

    def save(self, path: StrPath) -> None:
        """Write the emulator. The priors, the designs and the other functions stay in the problem's own file."""
        metadata = {
            "format": FORMAT,
            "format_version": str(VERSION),
            "record": msgspec.json.encode(self._record).decode(),
        }
        tensors = {f"{i}.{j}": x.contiguous() for i, layers in enumerate(self._layers) for j, x in enumerate(layers)}
        write_whole(path, safetensors.torch.save(tensors, metadata))

    @classmethod
    def load(cls, path: StrPath, problem: Problem) -> "EmulatedProblem":
        """``problem`` with the emulator in ``path``. Its simulator is not called."""
        require(isinstance(problem, Problem), f"Give the problem that was emulated, not {repr(problem)[:80]}.")
        problem = problem.original if isinstance(problem, EmulatedProblem) else problem
        record, tensors = _read(path)
        _require_same(record, problem, path)
        try:
            counts = [sum(name.startswith(f"{i}.") for name in tensors) for i in range(len(problem.models))]
            layers = [[tensors[f"{i}.{j}"] for j in range(count)] for i, count in enumerate(counts)]
            require(all(x.isfinite().all() for x in tensors.values()), "its weights are not finite")
            for spec, own in zip(record.likelihoods, layers, strict=True):
                spec.require_fit(own)
            return cls(problem, record, layers)
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(f"{path} is a damaged emulator file: {error}.") from None


def new_record(
    problem: Problem,
    simulators: list[dict[str, Any] | None],
    likelihoods: list[LikelihoodSpec],
    note: EmulationNote,
    accuracy: EmulatorAccuracy,
) -> EmulatorRecord:
    python = platform.python_version().rpartition(".")[0]
    return EmulatorRecord(
        __version__, python, declared(problem), _priors(problem), simulators, likelihoods, note, accuracy
    )


def declared(problem: Problem) -> dict[str, str]:
    """What the inputs of an emulator's networks depend on, by the words that a message uses."""
    found = {"the models": ", ".join(problem.model_names), "the context": ", ".join(columns(problem.context.variables))}
    found["the designs"] = msgspec.json.encode([problem.design.specs(), problem.design.constraints]).decode()
    for name, model in zip(problem.model_names, problem.models, strict=True):
        found[f"the parameters of {name}"] = ", ".join(
            sorted(columns(model.prior.variables + model.nuisance.variables))
        )
        found[f"the arguments of the observe of {name}"] = ", ".join(model.observe_wants)
        found[f"the exchangeable blocks of {name}"] = str(model.exchangeable)
    return found


def prior_beyond_calls(problem: Problem, note: EmulationNote) -> str | None:
    """How the priors or the designs reach beyond the calls, if much of them does."""
    with seeded("beyond"):
        for model, region in zip(problem.models, note.regions, strict=True):
            variables, count = model.prior.variables + model.nuisance.variables + problem.context.variables, 4000
            values = pack(variables, model.sample(count) | problem.context.sample(count), torch.empty(count))
            drawn = dict(zip(columns(variables), values.T, strict=True))
            if found := type(region)(region.spans).departure(drawn, {}):
                return f"The prior is wider than what the emulator has learned: {found}."
            designs = problem.design.until(1).random(torch.zeros(count, 0, problem.design.size, dtype=torch.float64))
            if found := type(region)(region.spans).departure(
                dict(zip(problem.design.names, designs.T, strict=True)), {}
            ):
                return f"The design space is wider than what the emulator has learned: {found}."
    return None


def _emulated(model: Model, spec: LikelihoodSpec, layers: list[Tensor]) -> Model:
    emulated = copy.copy(model)
    emulated.observe = likelihood = LearnedLikelihood(model, spec, layers)
    emulated.observe_wants, emulated.log_likelihood_bound = likelihood.wants, None
    if spec.directions:
        error = Normal(torch.zeros(spec.directions), torch.ones(spec.directions))
        emulated.nuisance = model.nuisance | Prior({NUISANCE: error}, "nuisance")
        emulated.predict = model.predict and _without_nuisance(model.predict)
    return emulated


def _without_nuisance(predict: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(predict, updated=())
    def own(p: Named, **extras: Any) -> Any:
        return predict({name: x for name, x in p.items() if name != NUISANCE}, **extras)

    return own


def _priors(problem: Problem) -> dict[str, str]:
    found = problem.context.fingerprint()
    for name, model in zip(problem.model_names, problem.models, strict=True):
        own = model.prior.fingerprint() | model.nuisance.fingerprint()
        found |= {key if len(problem.models) == 1 else f"{key} in {name}": text for key, text in own.items()}
    return found


def _read(path: StrPath) -> tuple[EmulatorRecord, Named]:
    content = read_bytes(path, limits.POLICY_BYTES, "emulator")
    try:
        tensors = safetensors.torch.load(content)
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    except (SafetensorError, ValueError):
        raise InputError(f"{path} is not an emulator file, or it is cut short. `vsoed emulate` writes one.") from None
    require(metadata.get("format") == FORMAT, f"{path} is not an emulator file. `vsoed emulate` writes one.")
    version = metadata.get("format_version", "")
    require(
        version == str(VERSION),
        f"{path} has format version {version[:20]}, and this release reads {VERSION}. Upgrade lightning-vsoed.",
    )
    try:
        return msgspec.json.decode(metadata.get("record", ""), type=EmulatorRecord), tensors
    except (msgspec.MsgspecError, ValueError) as error:
        raise InputError(f"{path} is a damaged emulator file: {error}.") from None


def _require_same(record: EmulatorRecord, problem: Problem, path: StrPath) -> None:
    """Refuse another problem, and warn of changes that the emulator may still serve."""
    mend = "Run `vsoed emulate` again"
    for what, now in declared(problem).items():
        was = record.declared.get(what, "")
        change = f" ({was or 'none'}, and now {now or 'none'})" if len(was + now) < 100 else ""
        require(was == now, f"{path} emulates another problem: {what} differ{change}. {mend}.")
    require(len(record.note.regions) == len(record.simulators) == len(problem.models), f"{path} is a damaged file.")
    doubts = []
    if changed := [name for name, text in _priors(problem).items() if record.priors.get(name) != text]:
        beyond = prior_beyond_calls(problem, record.note)
        require(not beyond, f"{path} was fitted under another prior of {', '.join(changed)}. {beyond} {mend}.")
        doubts.append(f"the prior of {', '.join(changed)} has changed, though it stays within the calls")
    if problem.horizon > record.note.horizon:
        doubts.append(f"its error is carried for {record.note.horizon} experiments, not {problem.horizon}")
    for model, stored in zip(problem.models, record.simulators, strict=True):
        if stored and platform.python_version().startswith(f"{record.python}."):
            identity = SimulatorIdentity({"observe": model.observe}, {})
            if difference := identity.difference_from(stored | {"settings": identity.settings}):
                doubts.append(f"the simulator is not the one that it learned ({difference})")
    for doubt in doubts:
        warnings.warn(f"{path} may be out of date: {doubt}. {mend} to be sure.", VsOEDWarning, stacklevel=3)
