"""The scores of an advisor beside its baselines', and what follows from them."""

import math
from collections.abc import Mapping
from typing import Any

from ..live.contract import AdvisorContract
from ..tables.cells import aligned
from .scorer import Scores

LABELS = {
    "planner": "planner with policy",
    "alone": "planner alone",
    "fixed": "fixed design",
    "random": "random designs",
}
MENDS = {"policy": "Train it for longer before you use it", "planner": "Give it a trained policy"}
NOISE, ROUNDING = 2.5, 1e-3  # a difference counts past so many standard errors, and so many nats
Estimate = dict[str, float]


def plus_minus(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    digits = 2 if not estimate["stderr"] < 0.02 else 3
    return f"{estimate['mean']:.{digits}f} ± {estimate['stderr']:.{digits}f}"


def clearly_above(first: Estimate, second: Estimate) -> bool:
    return first["mean"] - second["mean"] > NOISE * math.hypot(first["stderr"], second["stderr"]) + ROUNDING


def best_bound(scores: Scores, key: str = "utility") -> Estimate:
    """The higher of a capped sPCE and the adaptive bound beside it."""
    return max((own[key] for own in (scores, scores.get("adaptive")) if own), key=lambda x: x["mean"])


class Comparison(dict[str, Any]):
    """A plain dict that prints as a table.

    ``scores`` holds each method's, with the ``subject`` (such as "planner") under "policy", and an advisor that was
    given as a baseline under its name. ``savings`` holds each baseline's, ``behind`` the simple ones that do better,
    and ``advice`` what to run:
    "policy", the planner "alone", or the "planner" with the policy.
    """

    #: The advisors by label, if a fixed plan of the user's is among them. The report sets them side by side.
    plans: Mapping[str, AdvisorContract] | None = None

    @classmethod
    def of(
        cls,
        scores: dict[str, Scores],
        horizon: int,
        iterations: int,
        subject: str = "policy",
        planned: bool = False,
        batch: int = 1,
    ) -> "Comparison":
        """With ``planned``, the greedy baseline is the planner and no trained policy."""
        own = scores["policy"]
        by_stage = len(own["by_stage"]["stage"]) >= horizon
        baselines = [name for name in scores if name not in ("policy", "planner", "alone")]
        simple = [name for name in baselines if name != "greedy"]
        return cls(
            measure=own["measure"],
            horizon=horizon,
            batch=batch,
            baseline_iterations=int(iterations),
            subject=subject,
            greedy=None if "greedy" not in scores else "planner" if planned else "policy",
            scores=scores,
            savings={name: _saving(own, scores[name], horizon, batch) for name in baselines if by_stage},
            behind=[name for name in simple if clearly_above(best_bound(scores[name]), best_bound(own))],
            advice=_advice(scores)
            if planned and subject == "policy" and {"greedy", "planner"} <= scores.keys()
            else None,
        )

    def label(self, name: str) -> str:
        own = {"policy": f"this {self['subject']}", "greedy": f"greedy {self['greedy']}"}
        return (LABELS | own | self.get("labels", {})).get(name, name)

    def heading(self) -> str:
        own, counts = self["scores"]["policy"], sorted({x["trajectories"] for x in self["scores"].values()})
        goal = " + ".join(t if x["weight"] == 1 else f"{x['weight']:g} × {t}" for t, x in own["targets"].items())
        runs = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
        contrasts = f", {own['contrasts']:,} contrasts" if own["contrasts"] else ""
        return f"Information about the {goal} in nats ({runs} fresh trajectories{contrasts})"

    def table(self) -> list[list[str]]:
        """A header and a row for each method, with standard errors."""
        columns: dict[str, list[str]] = {"": [self.label(name) for name in self["scores"]]}
        scores = list(self["scores"].values())
        columns[self["measure"]] = [plus_minus(own["information"]) for own in scores]
        if scores[0]["contrasts"]:
            if list(scores[0]["targets"]) == ["parameters"] and scores[0]["targets"]["parameters"]["weight"] == 1:
                title, key = ("sNMC (upper)", "snmc") if self["measure"] == "sPCE" else ("upper", "adaptive_upper")
                columns[title] = [_upper(own["targets"]["parameters"][key]) for own in scores]
            if any("adaptive" in own for own in scores):
                columns["adaptive bound"] = [plus_minus(own.get("adaptive", {}).get("information")) for own in scores]
            columns["variational bound"] = [plus_minus(own["variational_bound"]) for own in scores]
        if scores[0]["cost"]:
            columns["cost"] = [plus_minus(own["cost"]) for own in scores]
            columns["less cost"] = [plus_minus(own["utility"]) for own in scores]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def remarks(self) -> list[str]:
        """Any shortfall, what to run, the experiments saved, and the scores' notes."""
        remarks = self.shortfalls() + ([self._what_to_run()] if self["advice"] else [])
        subject, horizon = f"The {self['subject']}", self["horizon"]
        for name, saving in self["savings"].items():
            if name in self["behind"]:
                continue
            if saving is None:
                remarks.append(f"{subject} does not reach the information of {self._named(name)}.")
            elif saving["saved"]:
                remarks.append(
                    f"{subject} needs {saving['needed']} of its {horizon} experiments to learn as much as "
                    f"{self._named(name)}: it saves {saving['saved']}."
                )
            else:
                remarks.append(f"{subject} saves no whole experiment over {self._named(name)}, beyond the noise.")
        notes = list(self["scores"]["policy"]["notes"])
        for name, own in self["scores"].items():
            notes += [f"For {self._named(name)}: {note}" for note in own["notes"] if note not in notes]
        return remarks + notes

    def shortfalls(self) -> list[str]:
        """A sentence for each simple baseline that does better, beyond the noise."""
        own = plus_minus(best_bound(self["scores"]["policy"]))
        mend = MENDS.get(self["subject"], "Run that in its place")
        return [
            f"This {self['subject']} is worse than {self._named(name)}: {own} against "
            f"{plus_minus(best_bound(self['scores'][name]))} nats. {mend}."
            for name in self["behind"]
        ]

    def _named(self, name: str) -> str:
        label = self.label(name)
        return label if name in ("random", "policy") else f"the {'other ' * (label == self['subject'])}{label}"

    def recommendation(self) -> list[str]:
        """A sentence on which method to run, and one on what that saves over each of random and fixed designs."""
        scores, horizon = self["scores"], self["horizon"]
        if len(scores) == 1:
            return [f"This {self['subject']} was scored alone. To learn which method to run, give it baselines."]
        best, sentences = self._best(), [self._what_to_run()]
        for name in (name for name in ("random", "fixed") if name in scores and best not in ("random", name)):
            saving = _saving(scores[best], scores[name], horizon, self["batch"])
            if saving and saving["saved"]:
                sentences.append(
                    f"That needs {saving['needed']} of the {horizon} experiments to learn as much as "
                    f"{self._named(name)}: it saves {saving['saved']}."
                )
            else:
                sentences.append(f"That saves no whole experiment over {self._named(name)}, beyond the noise.")
        return sentences

    def _advised(self) -> str:
        """The row of ``advice``. Where nothing can be prepared, the planner alone is the greedy one."""
        name = self["advice"] or "policy"
        return name if name in self["scores"] else "greedy"

    def _best(self) -> str:
        """The advised method, unless another is clearly better."""
        bounds = {name: best_bound(own) for name, own in self["scores"].items()}
        beaten = any(clearly_above(own, bounds[self._advised()]) for own in bounds.values())
        return max(bounds, key=lambda name: bounds[name]["mean"]) if beaten else self._advised()

    def _what_to_run(self) -> str:
        if (best := self._best()) != self._advised():
            lead = best_bound(self["scores"][best])["mean"] - best_bound(self["scores"]["policy"])["mean"]
            return f"Run {self._named(best)}, for {lead:.2f} nats more than this {self['subject']}."
        if not self["advice"]:
            return f"Run this {self['subject']}: no other method here beats it beyond the noise."
        scores = _ways_to_run(self["scores"])
        lead = scores[self["advice"]]["mean"] - scores["policy"]["mean"]
        return {
            "policy": "Run the policy: neither planner beats it beyond the noise, and it needs no simulator.",
            "alone": f"Run the planner alone, vsoed.Planner(problem): it gains {lead:.2f} nats on the policy, "
            "and giving it the policy adds nothing beyond the noise.",
            "planner": f"Run the planner with the policy, vsoed.Planner(problem, policy): it gains {lead:.2f} nats "
            f"on the policy, and {scores['planner']['mean'] - scores['alone']['mean']:.2f} on the planner alone.",
        }[self["advice"]]

    def stopping_heading(self) -> str:
        return f"Stopping when {self['until']}, or after {self['horizon']} experiments"

    def stopping_table(self) -> list[list[str]]:
        """Empty without a stopping rule."""
        stops = {self.label(name): own["stopping"] for name, own in self["scores"].items() if "stopping" in own}
        shares = {"reached": "rule met", "coverage": "in the 90% interval", "correct": "likeliest is right"}
        shown = [key for key in shares if any(own[key] for own in stops.values())]
        rows = [
            [label, "{mean:.1f} ± {stderr:.1f}".format(**own["experiments"]), *(_percent(own[key]) for key in shown)]
            for label, own in stops.items()
        ]
        return [["", "experiments", *(shares[key] for key in shown)], *rows] if rows else []

    def truth_tables(self) -> list[list[list[str]]]:
        """What happens in the other world, if one was given: to the runs, and to the estimates that both share."""
        found = {self.label(name): own["truth"] for name, own in self["scores"].items() if "truth" in own}
        shares = {"flagged": "check_fit flags", "warned": "tell warns"}
        shares |= {"refused": "a result is refused"} if any(own["refused"]["mean"] for own in found.values()) else {}
        runs = [
            [label, f"{own['trajectories']:,}", *(_percent(own[x]) for x in shares)] for label, own in found.items()
        ]
        estimates = [
            [label, name, _rounded(x["bias"]), f"{x['sd']['mean']:.2g}", _percent(x["coverage"])]
            for label, own in found.items()
            for name, x in own["parameters"].items()
            if x["bias"]
        ]
        headers = ["", "runs", *shares.values()], ["", "of", "bias", "posterior sd", "in the 90% interval"]
        return [[header, *rows] for header, rows in zip(headers, (runs, estimates), strict=True) if rows]

    def __repr__(self) -> str:
        lines = [self.heading(), *aligned(self.table()), *self.remarks()]
        if stops := self.stopping_table():
            lines += [self.stopping_heading(), *aligned(stops)]
        for heading, table in zip(("In the other world", "Estimates there"), self.truth_tables(), strict=False):
            lines += [heading, *aligned(table)]
        return "\n".join(lines)


def _rounded(estimate: Estimate) -> str:
    """In any unit, to the second digit of the standard error."""
    digits = 1 - math.floor(math.log10(estimate["stderr"])) if 0 < estimate["stderr"] < math.inf else 2
    return f"{round(estimate['mean'], digits) + 0.0:g} ± {estimate['stderr']:.2g}"


def _percent(share: Estimate | None) -> str:
    return f"{100 * share['mean']:.0f}% ± {100 * share['stderr']:.0f}" if share else ""


def _upper(estimate: Estimate) -> str:
    """With a bounded likelihood no contrast may fit a history, and then there is no upper bound."""
    return plus_minus(estimate) if math.isfinite(estimate["mean"]) else "unbounded"


def _ways_to_run(scores: dict[str, Scores]) -> dict[str, Estimate]:
    ways = {"policy": scores["policy"], "alone": scores.get("alone", scores["greedy"]), "planner": scores["planner"]}
    return {name: best_bound(own) for name, own in ways.items()}


def _advice(scores: dict[str, Scores]) -> str:
    """The simplest of the three to run that no other beats beyond the noise."""
    bounds = _ways_to_run(scores)
    unbeaten = [name for name, own in bounds.items() if not any(clearly_above(x, own) for x in bounds.values())]
    return next(name for name in unbeaten if name == "policy" or bounds[name]["mean"] > bounds["policy"]["mean"])


def _saving(own: Scores, baseline: Scores, horizon: int, batch: int) -> dict[str, int] | None:
    """From when on it is clearly above the baseline's final information; ``None`` if it ends clearly below."""
    if clearly_above(best_bound(baseline, "information"), best_bound(own, "information")):
        return None
    needed, curve, goal = horizon, own["by_stage"], best_bound(baseline, "information")
    for stage, mean, stderr in reversed(list(zip(curve["stage"], curve["mean"], curve["stderr"], strict=True))):
        if not stage or not clearly_above({"mean": mean, "stderr": stderr}, goal):
            break
        needed = min(horizon, batch * math.ceil(stage / batch))  # a round is run whole
    return {"needed": needed, "saved": horizon - needed}
