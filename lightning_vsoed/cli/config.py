"""Stacked configs, by name or by path, merged into one."""

from pathlib import Path
from typing import Any

from ..aliases import present_config
from ..errors import InputError, require, suggest
from ..settings import merged
from . import shipped
from .yaml_file import read_yaml

Config = dict[str, Any]


def take_configs(args: list[str]) -> tuple[list[str], list[str]]:
    """The values of ``--config``, and the other arguments."""
    names, rest, remaining = [], [], iter(args)
    for arg in remaining:
        if arg in ("--config", "-c"):
            names.append(next(remaining, ""))
        elif arg.startswith("--config="):
            names.append(arg.partition("=")[2])
        else:
            rest.append(arg)
    require(all(names), "--config needs a name or a path. `vsoed configs` lists the names.")
    return names, rest


def load_configs(names: list[str]) -> Config:
    config: Config = {}
    for name in names:
        config = _stack(config, _find(name, Path()), ())
    return config


def _find(name: Any, folder: Path, unlike: Path | None = None) -> Path:
    require(isinstance(name, str), f"{unlike}: extends and stacks_on take a config's name or path, not {name!r}.")
    path, known = folder / name, shipped.configs()
    if path.exists() and not path.is_dir() and path.resolve() != unlike:
        return path
    if name.removesuffix(".yaml") in known:
        return known[name.removesuffix(".yaml")]
    raise InputError(
        f'There is no config "{name}", as a file or among those that `vsoed configs` lists.{suggest(name, known)}'
    )


def _stack(config: Config, path: Path, within: tuple[Path, ...]) -> Config:
    """``extends`` is always laid beneath a file; ``stacks_on`` only if there is no problem yet."""
    require(path.resolve() not in within and len(within) < 16, f"{path} extends itself, or a chain of over 16 configs.")
    own = present_config(read_yaml(path))
    beneath = own.pop("stacks_on", None), own.pop("extends", None)
    for name in beneath["problem" in config :]:
        if name is not None:
            config = _stack(config, _find(name, path.parent, path.resolve()), (*within, path.resolve()))
    if isinstance(own.get("problem"), str):
        own["problem"] = _anchored(own["problem"], path.parent)
        if own["problem"] != config.get("problem"):  # the arguments beneath were another problem's
            config = {key: value for key, value in config.items() if key != "problem_args"}
    return merged(config, own)


def _anchored(problem: str, folder: Path) -> str:
    """A problem whose file or module lies beside its config is found from any working folder."""
    source, _, attribute = problem.rpartition(":") if ":" in problem[2:] else (problem, "", "")
    file = folder / (source if source.endswith(".py") or not attribute else f"{source}.py")
    return f"{file.resolve()}:{attribute or 'problem'}" if file.suffix == ".py" and file.is_file() else problem


def configured_goal(config: dict[str, Any]) -> Any:
    """The goal that training would have, which a planner without a policy takes too."""
    return config["model"].get("goal") if isinstance(config.get("model"), dict) else None
