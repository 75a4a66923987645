"""A problem's fingerprint: plain data by which a later problem is seen to differ, and in what.

A hash of code or of draws would change with the machine and with the libraries' versions. So a distribution is
kept as its quantiles, and two differ only by more than sampling can explain, or in moments that are known exactly.
"""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import torch

from ..errors import InputError
from ..problem.difference import first_difference
from ..problem.distributions import unvalidated
from ..problem.priors import Prior
from ..problem.spec import ProblemSpec
from ..problem.variables import columns, pack, width
from ..seeding import seeded
from .outputs import realize_all
from .simulator import Simulator

Fingerprint = dict[str, dict[str, Any]]  # by part, then by name

STEPS = 50  # quantiles at every 2%
PRIOR_DRAWS, RESULT_DRAWS, SLOW_DRAWS = 8_000, 1_000, 200  # a simulator of plain values may be slow
FITTED_DRAWS = 1_000  # a prior that is fitted to a table counts as so many, as another version may fit it otherwise
STANDARD_ERRORS = 5  # chance passes this in one comparison of two million
MOST_COLUMNS = 64  # of one prior or of the results, evenly spread
SUBJECTS = {"context": "the context", "prior": "the prior of", "results": "the simulated"}


class ProblemChange(NamedTuple):
    """``part`` is "units", "design", "columns", "context", "prior" or "results"."""

    part: str
    text: str


class _Summary(msgspec.Struct):
    """Of one column's distribution."""

    draws: Annotated[int, msgspec.Meta(ge=1)]
    quantiles: Annotated[list[float], msgspec.Meta(min_length=STEPS - 1, max_length=STEPS - 1)]
    moments: tuple[float, float] | None = None  # the mean and the standard deviation, if they are known exactly
    correlation: tuple[str, float] | None = None  # Spearman's, with the column before it


def declared_fingerprint(spec: ProblemSpec) -> Fingerprint:
    """What gives the cells of a history their meaning: units, design spaces, and the other columns' labels."""
    design = {", ".join(space.names): {"kind": space.kind} | space.settings for space in spec.design}
    others = {
        variable.name: {"shape": variable.shape, "labels": variable.labels}
        for variable in (*spec.context, *spec.observations)
    }
    return json.loads(msgspec.json.encode({"units": dict(spec.units), "design": design, "columns": others}))


@torch.no_grad()
def measured_fingerprint(simulator: Simulator) -> Fingerprint:
    """What only the problem's code can tell: the context, the priors, and the results of a first experiment."""
    problem = simulator.problem
    found: Fingerprint = {"prior": {}, "results": {}}
    with seeded("fingerprint"), unvalidated():
        found["context"] = _prior_summaries(problem.context)
        for index, (name, model) in enumerate(zip(problem.model_names, problem.models, strict=True)):
            suffix = f' in "{name}"' if len(problem.models) > 1 else ""
            priors = _prior_summaries(model.prior) | _prior_summaries(model.nuisance)
            results = {} if model.bank else _result_summaries(simulator, index)  # a bank has a key of its own
            found["prior"] |= {column + suffix: summary for column, summary in priors.items()}
            found["results"] |= {column + suffix: summary for column, summary in results.items()}
    return found


def problem_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[ProblemChange]:
    """How two fingerprints differ, causes before their effects. What only one of them measured is not compared."""
    changes = [
        ProblemChange("units", f"the unit of {name} was {unit} and is now {new['units'][name]}")
        for name, unit in old.get("units", {}).items()
        if new.get("units", {}).get(name, unit) != unit
    ]
    changes += [
        ProblemChange(part, text)
        for part in ("design", "columns")
        if part in old and part in new and (text := first_difference(old[part], new[part], part))
    ]
    for part, subject in SUBJECTS.items():
        for name, summary in old.get(part, {}).items():
            if name in new.get(part, {}):
                texts = _differences(_read(summary), _read(new[part][name]))
                changes += [ProblemChange(part, f"{subject} {name} {text}") for text in texts][:1]
    return changes


def _prior_summaries(prior: Prior) -> dict[str, Any]:
    if not prior.variables:
        return {}
    count = min(PRIOR_DRAWS, 4_000_000 // width(prior.variables))  # 32 MB at most
    draws = pack(prior.variables, prior.sample(count), torch.empty(count)).numpy()
    names, moments = columns(prior.variables), prior.moments()
    continuous = [not variable.discrete for variable in prior.variables for _ in variable.columns]
    summaries = {}
    for i in _spread(len(names)):
        summary = _summary(draws[:, i], count if names[i] in moments else min(count, FITTED_DRAWS))
        if all(map(math.isfinite, moments.get(names[i], [math.nan]))):
            summary["moments"] = list(moments[names[i]])
        if i and continuous[i - 1] and continuous[i] and np.ptp(draws[:, i - 1 : i + 1], axis=0).all():
            from scipy.stats import spearmanr  # slow to import, and a deployed policy does without it

            summary["correlation"] = [names[i - 1], float(spearmanr(draws[:, i - 1], draws[:, i])[0])]
        summaries[names[i]] = summary
    return summaries


def _result_summaries(simulator: Simulator, index: int) -> dict[str, Any]:
    """Of the prior predictive distribution at random designs, which shows the results' units."""
    model, space, variables = simulator.problem.models[index], simulator.problem.design, simulator.observations
    count = RESULT_DRAWS if simulator.explicit else SLOW_DRAWS
    designs, results = (torch.zeros(count, 0, size, dtype=torch.float64) for size in (space.size, width(variables)))
    history, context = simulator.history(designs, results, model.dtype), simulator.draw_context(count)
    found = simulator.outcomes(model, model.sample(count), space.random(designs), 0, history, {}, context)
    draws, names = pack(variables, realize_all(found, variables, "observe"), designs).numpy(), columns(variables)
    return {names[i]: _summary(draws[:, i], count) for i in _spread(len(names))}


def _spread(count: int) -> range:
    return range(0, count, math.ceil(count / MOST_COLUMNS))


def _summary(draws: np.ndarray, count: int) -> dict[str, Any]:
    levels = np.arange(1, STEPS) / STEPS
    return {"draws": count, "quantiles": np.quantile(np.nan_to_num(draws), levels, method="nearest").tolist()}


def _read(summary: Any) -> _Summary:
    try:
        return msgspec.convert(summary, _Summary)
    except msgspec.ValidationError as error:
        raise InputError(f"The stored fingerprint of the problem is damaged: {error}.") from None


def _differences(old: _Summary, new: _Summary) -> Iterator[str]:
    error = math.sqrt(1 / old.draws + 1 / new.draws)
    if old.moments and new.moments:
        (mean, sd), (new_mean, new_sd) = old.moments, new.moments
        if abs(new_mean - mean) > 1e-3 * sd + 2e-7 * abs(mean) or abs(new_sd - sd) > 1e-3 * sd:  # past float32's errors
            yield f"was {mean:.6g} ± {sd:.4g} and is now {new_mean:.6g} ± {new_sd:.4g}"
    # A Kolmogorov-Smirnov test on the quantiles: a share of the draws has a standard error of error / 2 at most.
    before, after = np.array(old.quantiles), np.array(new.quantiles)
    gap = math.ceil(STANDARD_ERRORS * error / 2 * STEPS)
    rounding = 1e-4 * (before[-1] - before[0]) or 1e-6 * abs(before[0])
    if (before[:-gap] - after[gap:] > rounding).any() or (after[:-gap] - before[gap:] > rounding).any():
        yield f"had {_in_words(before)} and now has {_in_words(after)}"
    if old.correlation and new.correlation:
        (other, correlation), (new_other, new_correlation) = old.correlation, new.correlation
        if other == new_other and abs(new_correlation - correlation) > STANDARD_ERRORS * error:
            yield f"had a rank correlation of {correlation:.2f} with {other} and now has {new_correlation:.2f}"


def _in_words(quantiles: np.ndarray) -> str:
    low, median, high = (quantiles[round(level * STEPS) - 1] for level in (0.1, 0.5, 0.9))
    return f"a median of {median:.4g} (80% from {low:.4g} to {high:.4g})"
