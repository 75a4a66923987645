"""Checkpoint files: written whole or not at all, versioned, and read without running any code."""

import os
import pickle
import warnings
from typing import IO, Any

import fsspec
import msgspec
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO

from .. import __version__
from ..algorithm.settings import CriticSettings, OptimizerSettings
from ..aliases import present_settings, stored_settings
from ..errors import InputError, TrainingError, VsOEDWarning, require
from ..files import StrPath, replacing
from ..networks.settings import ActorSettings, AgentSpec, DetectedHints, EncoderSettings, GridSpec, PosteriorSettings
from ..problem.difference import first_difference
from ..problem.spec import ProblemSpec
from ..settings import merged
from .record import RunRecord

KEY, VERSION = "lightning_vsoed", 3
WORKER_RECORD = "lightning_vsoed.run"  # a key among the weights that a finished worker sends to its parent
TARGETS = "posteriors (from goal and auxiliary)"
#: What checkpoints of versions 1 and 2 were made with, wherever they do not say.
OLD_DEFAULTS: dict[str, Any] = {
    "encoder": {"second_look": True, "transitions": False, "grid": False},
    "actor": {"learned_offsets": 0.0},
    "critic": {"trace": 0.5},
    "rewards": {"expected": False, "contrasts": 0},
    "warm_start": 0.25,
    "lost": 0.0,
    "noise_correlation": 0.0,
}


def fixed_settings(agent: AgentSpec, critic: CriticSettings, optimizer: OptimizerSettings) -> dict[str, Any]:
    """What a resumed run must keep: all that decides the shapes of the weights and the optimizers' state."""
    spec = stored_settings(msgspec.to_builtins(agent))
    model = {key: spec[key] for key in ("encoder", "posterior", "actor")}
    model["critic"] = {"hidden": critic.hidden, "activation": critic.activation}
    model["optimizer"] = {"muon_lr above 0": optimizer.muon_lr > 0}
    model["rewards"] = {"at every stage": spec["every_stage"]}
    return {
        "problem": spec["problem"],
        "model": model | {TARGETS: spec["targets"], "lost above 0": agent.lost},
        "grid": spec["grid"],
        "detected": spec["detected"],
    }


def stamp(record: RunRecord, fixed: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Our entry in a checkpoint."""
    versions = {"format_version": VERSION, "release": __version__}
    return versions | {"record": msgspec.to_builtins(record), "fixed": fixed, "arguments": arguments}


def module_arguments(checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Those that the run was made with, beneath the ``given`` ones. Versions 1 and 2 hold only the networks' shapes."""
    stored = checkpoint[KEY].get("arguments")
    if stored is None:
        model = checkpoint[KEY]["fixed"].get("model", {})
        stored = {key: model.get(key) for key in ("encoder", "posterior", "actor", "critic")}
        stored["optimizer"] = {} if all(model.get("optimizer", {}).values()) else {"muon_lr": 0.0}
        stored["rewards"] = {} if all(model.get("rewards", {}).values()) else {"kind": "terminal"}
        if "goal" not in given and tuple(model.get(TARGETS, ())) != ("parameters",):
            warnings.warn("This checkpoint is too old to hold its goal: give goal= again.", VsOEDWarning, stacklevel=3)
    require(isinstance(stored, dict), "The checkpoint's settings are damaged.")
    if "goal" in given:  # a goal is replaced whole
        stored = stored | {"goal": None}
    return merged(present_settings(stored), present_settings(given))


def choices(checkpoint: dict[str, Any]) -> tuple[dict[str, Any], GridSpec | None, tuple[DetectedHints, ...]]:
    """The settings that a run was made with, as far as some were chosen for it, its grid and its detected hints."""
    entry = checkpoint[KEY]
    try:
        grid = msgspec.convert(entry["fixed"].get("grid"), GridSpec | None)
        detected = msgspec.convert(entry["fixed"].get("detected", ()), tuple[DetectedHints, ...])
    except msgspec.ValidationError:
        raise InputError("The checkpoint's settings are damaged.") from None
    stored = entry.get("arguments") or {key: _stored_networks(checkpoint)[key] for key in ("encoder", "actor")}
    return OLD_DEFAULTS | present_settings(stored), grid, detected


def _stored_networks(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The networks' settings in full. An older checkpoint lacks later ones, and some that took their defaults."""
    model = checkpoint[KEY]["fixed"].get("model", {})
    defaults = {
        "encoder": EncoderSettings(**OLD_DEFAULTS["encoder"]),
        "posterior": PosteriorSettings(),
        "actor": ActorSettings(**OLD_DEFAULTS["actor"]),
    }
    return {key: x | model.get(key, {}) for key, x in stored_settings(msgspec.to_builtins(defaults)).items()}


def read_record(checkpoint: dict[str, Any], fixed: dict[str, Any]) -> RunRecord:
    """The record of a checkpoint, which must have been made with the same ``fixed`` settings."""
    old, new = (msgspec.convert(own["problem"], ProblemSpec) for own in (checkpoint[KEY]["fixed"], fixed))
    taken = {key: fixed[key] for key in ("grid", "detected")}  # the module has them from the checkpoint
    change = first_difference(
        checkpoint[KEY]["fixed"] | taken | {"problem": msgspec.to_builtins(old)},
        fixed | {"problem": msgspec.to_builtins(new.like(old))},
    )
    require(not change, f"This run does not fit the checkpoint: {change}. Restore that setting, or start a new run.")
    return msgspec.convert(checkpoint[KEY]["record"], RunRecord)


def migrate(checkpoint: dict[str, Any], fresh: dict[str, Any]) -> None:
    """Bring an older checkpoint to this version, in place.

    Version 1 has no learned rule; it gets the rule of the ``fresh`` weights.
    In version 2 the rule has an optimizer of its own, which becomes the last group of the actor's.
    """
    version, rule = checkpoint[KEY]["format_version"], {k: x for k, x in fresh.items() if k.startswith("rule.")}
    if version == 1:
        checkpoint["state_dict"] |= rule
    model = checkpoint[KEY]["fixed"].get("model", {})
    model |= _stored_networks(checkpoint) | ({"lost above 0": False} if version < 3 else {})
    if version < 3 and rule and (optimizers := checkpoint.get("optimizer_states")):
        actor, own = optimizers[2], optimizers.pop()["state"] if len(optimizers) > 3 else {}
        first = len(actor["param_groups"][0]["params"])
        actor["param_groups"].append(actor["param_groups"][0] | {"params": list(range(first, first + len(rule)))})
        actor["state"] |= {first + index: state for index, state in own.items()}
    checkpoint[KEY]["format_version"] = VERSION


def is_url(path: object) -> bool:
    return isinstance(path, str) and "://" in path


def read_checkpoint(path: StrPath | IO[bytes], mapped: bool = False) -> dict[str, Any]:
    """The checkpoint at a path or an fsspec URL; ``mapped`` leaves a local file's tensors on the disk."""
    return require_ours(_read_plain(path, mapped), str(path))


def _read_plain(path: Any, mapped: bool) -> Any:
    if is_url(path):
        try:
            with fsspec.open(path) as file:
                return _read_plain(file, False)
        except (OSError, ImportError, ValueError) as error:
            raise InputError(f"Cannot read the checkpoint {path}: {error}") from None
    require(hasattr(path, "read") or os.path.isfile(path), f"There is no checkpoint at {path}.")
    try:
        return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except (pickle.UnpicklingError, OSError, RuntimeError, EOFError, ValueError, KeyError, IndexError):
        raise InputError(f"{path} is cut short, damaged, or not a checkpoint of plain data.") from None


def require_ours(checkpoint: Any, name: str) -> dict[str, Any]:
    """``checkpoint`` less its hyperparameters, unless it is foreign, newer or damaged."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    require(isinstance(entry, dict), f"{name} is not a lightning-vsoed checkpoint.")
    version = checkpoint[KEY].get("format_version")
    require(
        version in range(1, VERSION + 1),
        f"{name} has format version {version}, and this release reads up to {VERSION}. Upgrade lightning-vsoed.",
    )
    try:
        msgspec.convert(checkpoint[KEY]["record"], RunRecord)
        whole = all(isinstance(x, dict) for x in (checkpoint[KEY]["fixed"], checkpoint["state_dict"]))
    except (KeyError, msgspec.ValidationError):
        whole = False
    require(whole, f"{name} is a damaged checkpoint.")
    # LightningCLI would import any class that these name. Ours never have them.
    return {key: value for key, value in checkpoint.items() if "hyper_parameters" not in key}


def users_plugin(trainer: Trainer) -> CheckpointIO | None:
    """The trainer's checkpoint plugin, unless it is Lightning's default."""
    plugin = trainer.strategy.checkpoint_io
    return None if type(plugin) is TorchCheckpointIO else plugin


class SafeCheckpointIO(TorchCheckpointIO):
    """The default plugin. Lightning's own save moves a local file across file systems, and swallows some errors."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if is_url(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        try:
            with replacing(path) as file:
                try:
                    torch.save(checkpoint, file)
                except RuntimeError as error:  # how torch reports a write that failed
                    raise error.__context__ if isinstance(error.__context__, OSError) else OSError(str(error)) from None
        except OSError as error:
            raise TrainingError(f"Cannot save {path}: {error.strerror or error}. Earlier files are kept.") from error

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        found = _read_plain(path, mapped=False)
        return found if isinstance(found, dict) and WORKER_RECORD in found else require_ours(found, str(path))
