"""A policy's scores beside its baselines'."""

import math
from typing import Any

from .scoring import Scores

LABELS = {"policy": "this policy", "greedy": "greedy policy", "fixed": "fixed design", "random": "random designs"}


def plus_minus(estimate: dict[str, float] | None) -> str:
    if estimate is None:
        return ""
    digits = 2 if not estimate["stderr"] < 0.02 else 3
    return f"{estimate['mean']:.{digits}f} ± {estimate['stderr']:.{digits}f}"


class Comparison(dict[str, Any]):
    """A plain dict that prints as a table. ``scores`` holds each method's, and ``savings`` each baseline's."""

    @classmethod
    def of(cls, scores: dict[str, Scores], horizon: int, iterations: int) -> "Comparison":
        policy = scores["policy"]
        if policy["contrasts"] and "random" in scores:  # no posterior was trained for it
            scores["random"]["variational_bound"] = None
            for target in scores["random"]["targets"].values():
                target["variational_bound"] = None
        by_stage = len(policy["by_stage"]["stage"]) >= horizon
        savings = {
            name: _saving(policy, own, horizon) for name, own in scores.items() if by_stage and own is not policy
        }
        return cls(
            measure=policy["measure"], horizon=horizon, baseline_iterations=iterations, scores=scores, savings=savings
        )

    def heading(self) -> str:
        policy = self["scores"]["policy"]
        goal = " + ".join(t if x["weight"] == 1 else f"{x['weight']:g} × {t}" for t, x in policy["targets"].items())
        contrasts = f", {policy['contrasts']:,} contrasts" if policy["contrasts"] else ""
        return f"Information about the {goal} in nats ({policy['trajectories']:,} fresh trajectories{contrasts})"

    def table(self) -> list[list[str]]:
        """A header and a row for each method, with standard errors."""
        columns: dict[str, list[str]] = {"": [LABELS[name] for name in self["scores"]]}
        scores = list(self["scores"].values())
        columns[self["measure"]] = [plus_minus(own["information"]) for own in scores]
        if scores[0]["contrasts"]:
            if list(scores[0]["targets"]) == ["parameters"] and scores[0]["targets"]["parameters"]["weight"] == 1:
                columns["sNMC (upper)"] = [_upper(own["targets"]["parameters"]["snmc"]) for own in scores]
            columns["variational bound"] = [plus_minus(own["variational_bound"]) for own in scores]
        if scores[0]["cost"]:
            columns["cost"] = [plus_minus(own["cost"]) for own in scores]
            columns["less cost"] = [plus_minus(own["utility"]) for own in scores]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def remarks(self) -> list[str]:
        """The experiments saved, and the scores' notes."""
        remarks, horizon = [], self["horizon"]
        for name, saving in self["savings"].items():
            other = LABELS[name] if name == "random" else f"the {LABELS[name]}"
            if saving is None:
                remarks.append(f"The policy does not reach the information of {other}.")
            elif saving["saved"]:
                remarks.append(
                    f"The policy needs {saving['needed']} of its {horizon} experiments to learn as much as {other}: "
                    f"it saves {saving['saved']}."
                )
            else:
                remarks.append(f"The policy saves no whole experiment over {other}.")
        return remarks + self["scores"]["policy"]["notes"]

    def __repr__(self) -> str:
        table = self.table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = [
            "  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
            for row in table
        ]
        return "\n".join([self.heading(), *rows, *self.remarks()])


def _upper(estimate: dict[str, float]) -> str:
    """With a bounded likelihood no contrast may fit a history, and then there is no upper bound."""
    return plus_minus(estimate) if math.isfinite(estimate["mean"]) else "unbounded"


def _saving(policy: Scores, baseline: Scores, horizon: int) -> dict[str, int] | None:
    """When the policy reaches the baseline's final information; ``None`` if it ends clearly below."""
    ours, theirs, curve = policy["information"], baseline["information"], policy["by_stage"]
    if ours["mean"] < theirs["mean"] - 2 * math.hypot(ours["stderr"], theirs["stderr"]):
        return None
    reached = [k for k, mean in zip(curve["stage"], curve["mean"], strict=True) if k and mean >= theirs["mean"]]
    needed = min(reached, default=horizon)
    return {"needed": needed, "saved": horizon - needed}
