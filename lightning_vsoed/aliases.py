"""The one place through which the names of earlier releases keep working.

A setting may be given by its former name anywhere: in Python, in a config or as a flag. Policy files and checkpoints
keep the former names, so that renaming a thing in the code changes no format. No class that a config may name by its
``class_path`` has moved; the tests of the release hold each in its place.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

#: Former name -> present name, as paths among the arguments of ``VsOEDModule``.
SETTINGS = {
    "fan": "noise_correlation",
    "actor.pattern": "actor.learned_offsets",
    "actor.homes": "actor.fixed_offsets",
}
#: Name in a file -> name in the module that holds the actor.
TENSORS = {
    "actor.pattern.rows": "actor.learned_offsets.rows",
    "actor.homes": "actor.fixed_offsets",
    "target_actor.homes": "target_actor.fixed_offsets",
    "actor.greed": "actor.greedy_logit",
}
#: What a policy file calls the tensors of its predictive check: their prefix, and stored name -> present name.
CHECK_PREFIX, CHECK_TENSORS = "watch.", {"bars": "thresholds"}


def present_settings(settings: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """Nested ``settings`` under their present names. ``path`` is that of a group, such as ``"actor."``."""
    return _renamed(settings, SETTINGS, path)


def stored_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Nested ``settings`` under the names that files hold."""
    return _renamed(settings, {present: former for former, present in SETTINGS.items()}, "")


def present_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config, which holds the settings under ``model``, with their present names."""
    return _renamed(config, {f"model.{former}": f"model.{present}" for former, present in SETTINGS.items()}, "")


def adopt_former_fields(group: Any, path: str) -> None:
    """In a frozen dataclass of settings, move each value that was given by a former name to its present field."""
    given = {field.name: getattr(group, field.name) for field in dataclasses.fields(group)}
    present = present_settings(given, path)
    for name in given:
        object.__setattr__(group, name, present.get(name))


def _renamed(tree: Mapping[str, Any], names: dict[str, str], path: str) -> dict[str, Any]:
    """Where a setting stands under both names, the value that is renamed wins, unless it is ``None``."""
    kept, moved = {}, {}
    for key, value in tree.items():
        if (name := names.get(f"{path}{key}")) is None:
            kept[key] = _renamed(value, names, f"{path}{key}.") if isinstance(value, Mapping) else value
        elif value is not None:
            moved[name.removeprefix(path)] = value
    return kept | moved


def keep_stored_tensor_names(module: Any) -> None:
    """Make the ``state_dict`` of a torch module give, and its ``load_state_dict`` take, the names that files hold."""
    module.register_state_dict_post_hook(_to_stored_names)
    module.register_load_state_dict_pre_hook(_to_present_names)


def _to_stored_names(module: Any, tensors: dict[str, Any], prefix: str, *_: Any) -> None:
    for stored, present in TENSORS.items():
        if prefix + present in tensors:
            tensors[prefix + stored] = tensors.pop(prefix + present)


def _to_present_names(module: Any, tensors: dict[str, Any], prefix: str, *_: Any) -> None:
    for stored, present in TENSORS.items():
        if prefix + stored in tensors:
            tensors[prefix + present] = tensors.pop(prefix + stored)


def stored_check_tensors(tensors: Mapping[str, Any]) -> dict[str, Any]:
    """The ``state_dict`` of a policy's predictive check, under the names that files hold."""
    stored = {present: former for former, present in CHECK_TENSORS.items()}
    return {CHECK_PREFIX + stored.get(name, name): tensor for name, tensor in tensors.items()}


def present_check_tensors(tensors: Mapping[str, Any]) -> dict[str, Any]:
    """That ``state_dict`` again, from all the tensors of a policy file."""
    own = {name.removeprefix(CHECK_PREFIX): x for name, x in tensors.items() if name.startswith(CHECK_PREFIX)}
    return {CHECK_TENSORS.get(name, name): tensor for name, tensor in own.items()}
