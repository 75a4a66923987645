"""What the page draws: each unknown's posterior, its interval at earlier stages, and the fit and the goals."""

import functools
import json
import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..live.contract import why_no_posterior
from ..live.marginals import unrolled
from ..live.posterior import SUMMARY_SAMPLES, Posterior
from ..live.relabel import relabel
from ..live.stopping import Until
from ..problem.precision import shown
from ..problem.spec import ModelSpec
from ..seeding import seeded
from .fit import fit_charts, verdict
from .state import ExperimentState
from .store import Store

BINS, POINTS, MOST_UNKNOWNS, MOST_SHARES = 36, 30, 24, 8
KEYS = {"parameters": "parameters", "prediction": "predictions"}  # of a summary, by target
Row = dict[str, Any]


class Figures:
    """Call ``now``, then ``extend`` for each of the ``stages``, then ``finished``."""

    def __init__(self, store: Store) -> None:
        self.store, self._summary = store, functools.lru_cache(512)(self._summary_after)

    def now(self, state: ExperimentState) -> tuple[Row, list[Row]]:
        """The figures for the likeliest model, and the history's rows."""
        experiment = state.experiment
        found: Row = {key: [] for key in ("models", "unknowns", "goals", "warnings", "fits")}
        found |= {"note": "", "verdict": None, "context": experiment.context}
        if not self.store.advisor.has_posterior(experiment.stage):
            return found | {"note": f"{why_no_posterior(self.store.advisor)}."}, []
        posterior = experiment.posterior()
        summary, models = posterior.summary(), self.store.advisor.spec.models
        best = next((index for index, model in enumerate(models) if model.name == summary["model"]), 0)
        if len(models) > 1:
            chances = {name: model["probability"] for name, model in summary["models"].items()}
            found["models"] = _shares(chances) if summary["model"] else []
            found["note"] = f"If the model is {models[best].name}:"
        found |= {"model": models[best].name, "warnings": summary["warnings"]}
        if experiment.until:
            found["goals"] = _goals(experiment.until, summary)
        if experiment.stage:
            found |= {"verdict": verdict(state), "fits": fit_charts(state)}
        for target, key in KEYS.items():
            if rows := summary["models"][models[best].name][key]:
                draws = _draws(posterior, models[best], best, target)
                found["unknowns"] += [_unknown(key, x, rows[x], own) for x, own in zip(rows, draws, strict=True)]
        found["more"], found["unknowns"] = len(found["unknowns"][MOST_UNKNOWNS:]), found["unknowns"][:MOST_UNKNOWNS]
        return found, experiment.history

    def stages(self, done: int) -> range:
        """Those before ``done`` that are drawn. They stay the same as a history grows, so each is worked out once."""
        stride = 2 ** max(0, math.ceil(math.log2(max(done, 1) / POINTS)))
        return range(0, done, stride)

    def extend(self, found: Row, rows: list[Row], stage: int) -> None:
        found["stage"] = len(rows)
        if summary := self._summary(json.dumps([rows[:stage], found["context"]])):
            for unknown in (unknown for unknown in found["unknowns"] if "track" in unknown):
                row = summary["models"][found["model"]][unknown["key"]][unknown["column"]]
                unknown["track"].append(_point(stage, row, unknown["row"]))

    def _summary_after(self, key: str) -> Row | None:
        rows, context = json.loads(key)
        try:
            return self.store.advisor.start(rows or None, context=context).posterior().summary()
        except InputError:  # there is no posterior at that stage
            return None

    @staticmethod
    def finished(found: Row) -> Row:
        for unknown in (unknown for unknown in found["unknowns"] if unknown.get("track")):
            unknown["track"].append(_point(found["stage"], unknown["row"], unknown["row"]))
            low, high = min(x["low"] for x in unknown["track"]), max(x["high"] for x in unknown["track"])
            unknown["track_ends"] = [shown(end, high - low, 3) for end in (low, high)]
        return found


def _draws(posterior: Posterior, model: ModelSpec, index: int, target: str) -> Tensor:
    """``[columns, count]``: those behind the summary, so that exchangeable blocks have its labels."""
    with seeded("summary"):
        draws = (posterior.sample if target == "parameters" else posterior.predict)(SUMMARY_SAMPLES, index)
    return unrolled(model.variables(target), relabel(draws[:, None], model.labellings(target))[0][:, 0])[0].T


def _unknown(key: str, column: str, row: Row, draws: Tensor) -> Row:
    found = {"name": column + " (predicted)" * (key == "predictions"), "key": key, "column": column}
    if "probabilities" in row:
        return found | {"shares": _shares(row["probabilities"])}
    width = row["high"] - row["low"]
    low, high = draws.quantile(draws.new_tensor([0.005, 0.995])).tolist()
    counts = torch.histc(draws - low, BINS, 0, high - low) if high > low else torch.ones(1)
    middles = low + (torch.arange(len(counts), dtype=torch.float64) + 0.5) * (high - low) / len(counts)
    return found | {
        "estimate": f"{_mean(row)} ± {row['sd']:.2g}",
        "interval": f"90% sure to lie between {shown(row['low'], width, 3)} and {shown(row['high'], width, 3)}",
        "histogram": {
            "heights": (counts / counts.max()).tolist(),
            "inside": ((row["low"] <= middles) & (middles <= row["high"])).tolist(),
            "ends": [shown(end, high - low, 3) for end in (low, high)],
        },
        "row": row,
        "track": [],
    }


def _mean(row: Row) -> str:
    """To the second digit of the standard deviation."""
    digits = 1 - math.floor(math.log10(row["sd"])) if 0 < row["sd"] < math.inf else 300
    return f"{round(row['mean'], digits) + 0.0:.15g}"


def _point(stage: int, row: Row, latest: Row) -> Row:
    """An angle's interval is turned to lie beside the latest."""
    turn = row["period"][1] - row["period"][0] if "period" in row else 0
    shift = turn and turn * round((latest["median"] - row["median"]) / turn)
    return {"stage": stage, "low": row["low"] + shift, "middle": row["median"] + shift, "high": row["high"] + shift}


def _shares(chances: dict[str, float]) -> list[Row]:
    """The likeliest few, in their own order."""
    kept = sorted(chances, key=lambda name: -chances[name])[:MOST_SHARES]
    return [{"name": name, "probability": chance} for name, chance in chances.items() if name in kept]


def _goals(until: Until, summary: Row) -> list[Row]:
    """For each part of the rule, where it stands in words, and the share of the way that is gone."""
    rows, goals = summary["parameters"] | summary["predictions"], []
    for name, goal in until.goals.items():
        own = [row for column, row in rows.items() if name in (column, column.partition("[")[0])]
        if name in until.certain:
            chances = [max(row["probabilities"].values()) for row in own]
            now = min(chances or [summary["models"][summary["model"]]["probability"]])
            share = now / goal
        elif own:
            now = max(row["sd"] / (abs(row["mean"]) or 1e-300 if name in until.relative else 1) for row in own)
            share = goal / max(now, goal)
        else:
            continue
        text = f"{name}: {until.shown(name, now, 2)}, and the goal is {until.shown(name, goal)}"
        goals.append({"text": text, "share": share})
    return goals
