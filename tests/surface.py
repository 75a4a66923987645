"""What a program can rely on: names, arguments, flags, config keys, JSON keys and routes.

``python tests/surface.py`` prints it for the installed version. Each release keeps its own in ``fixtures``.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import warnings

import yaml
from serving import client_of, line

import lightning_vsoed as vsoed
from lightning_vsoed.cli.main import main

RETURNED = {"Experiment", "Posterior"}  # users are given these, and never build them
PLOTS = "information_by_stage training_curve design_paths posteriors coverage ranks model_confusion Diagnostics"
METHODS = {
    "Policy": "load save design posterior start",
    "Planner": "design posterior start with_horizon",
    "Experiment": "ask upcoming tell undo posterior save",
    "Posterior": "sample predict log_prob parameter_names parameter_variables prediction_names summary to_dict",
    "Surrogate": "fit",
    "VsOEDModule": "policy",
    "VariationalBound": "update compute",
    "ContrastiveBounds": "update compute",
}


def printed(*args):
    """The standard output of ``vsoed``."""
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
    assert not status, args
    return out.getvalue()


def flat(tree, prefix=""):
    """Nested dicts as ``{"a.b": value}``."""
    if not isinstance(tree, dict) or not tree:
        return {prefix[:-1]: tree}
    return {key: x for name, part in tree.items() for key, x in flat(part, f"{prefix}{name}.").items()}


def arguments(function):
    """By name: the place if it can be given by place, and the default if it has one."""
    found = {}
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind == argument.VAR_KEYWORD:
            found["**"] = {}
        elif argument.kind != argument.VAR_POSITIONAL:
            found[name] = {} if argument.kind == argument.KEYWORD_ONLY else {"place": place}
            if (default := argument.default) is not argument.empty:
                plain = dataclasses.asdict(default) if dataclasses.is_dataclass(default) else default
                found[name]["default"] = json.loads(json.dumps(plain, default=repr))
    return found


def callables():
    found = {name: getattr(vsoed, name) for name in vsoed.__all__ if name not in RETURNED | {"Policy"}}
    found |= {f"cases.{name}": getattr(vsoed.cases, name) for name in vsoed.cases.__all__}
    found |= {f"plots.{name}": getattr(vsoed.plots, name) for name in PLOTS.split()}
    for owner, names in METHODS.items():
        found |= {f"{owner}.{name}": getattr(getattr(vsoed, owner), name) for name in names.split()}
    errors = [name for name, x in found.items() if inspect.isclass(x) and issubclass(x, BaseException)]
    return {name: arguments(x) for name, x in found.items() if callable(x) and name not in errors}


def classes():
    """For each class, its bases that a user can name."""
    public = {name: x for name in vsoed.__all__ if inspect.isclass(x := getattr(vsoed, name))}
    known = {*public, "ValueError", "RuntimeError", "UserWarning", "Callback", "Metric"}
    known |= {"LightningModule", "LightningDataModule"}
    return {name: sorted({base.__name__ for base in x.__mro__[1:]} & known) for name, x in public.items()}


def flags(command):
    """The flags of a command, but for those that Lightning's Trainer decides."""
    lines = re.findall(r"^  (-.*?)(?:  |$)", printed(command, "--help"), re.MULTILINE)
    found = {flag for line in lines for flag in re.findall(r"(?:^|, )(--?[\w.+-]+)", line)}
    return sorted(flag for flag in found if not flag.startswith("--trainer."))


def config():
    """The keys with their defaults; of the Trainer's, only those that this package sets."""
    found = flat(yaml.safe_load(printed("fit", "--print_config")))
    ours = ("devices", "enable_checkpointing", "enable_model_summary", "num_sanity_val_steps", "log_every_n_steps")
    return {key: x for key, x in found.items() if not key.startswith("trainer.") or key.split(".")[1] in ours}


def json_keys(answer):
    """Each key's path, with the kind of its value. The items of a list stand under its first."""
    if isinstance(answer, list):
        return {"[]": json_keys(answer[0])} if answer else "list"
    if isinstance(answer, dict):
        return {key: json_keys(x) for key, x in answer.items()} or "dict"
    return {bool: "bool", int: "number", float: "number", str: "text"}.get(type(answer))


def outputs():
    """Run in a copy of the fixtures of 0.1.0."""
    effort = ("--trajectories", 16, "--contrasts", 20, "--iterations", 1)
    answers = {
        "next": printed("next", "assay", "assay.csv", "--json"),
        "next, two models": printed("next", "walks", "walks.csv", "--json"),
        "evaluate": printed("evaluate", "assay", "-c", "assay/config.yaml", "--json", *effort),
        "evaluate, two models": printed(
            "evaluate", "walks", "-c", "walks/config.yaml", "--json", "--baselines", "random", *effort[:2]
        ),
    }
    return {name: flat(json_keys(json.loads(text))) for name, text in answers.items()}


def routes():
    """From the OpenAPI page: each route's parameters, and the fields of each body, with whether they are required."""
    with client_of(line) as client:
        page = client.get("/openapi.json").json()
    found = {
        f"{method.upper()} {path}": {own["name"]: own["required"] for own in route.get("parameters", ())}
        for path, methods in page["paths"].items()
        for method, route in methods.items()
    }
    bodies = page["components"]["schemas"].items()
    return found | {name: {key: key in own.get("required", ()) for key in own["properties"]} for name, own in bodies}


def surface():
    commands = re.findall(r"^  (\w+) ", printed("--help"), re.MULTILINE)
    return {
        "names": sorted(vsoed.__all__),
        "classes": classes(),
        "callables": callables(),
        "flags": {command: flags(command) for command in commands},
        "configs": [line.split()[0] for line in printed("configs").splitlines()],
        "config": config(),
        "outputs": outputs(),
        "routes": routes(),
    }


if __name__ == "__main__":
    json.dump(surface(), sys.stdout, indent=1)
