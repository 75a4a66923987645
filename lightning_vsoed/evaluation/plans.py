"""Plans side by side: how narrow each leaves every parameter, and the runs that it needs to match the user's own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..live.contract import AdvisorContract
from ..live.posterior import Beliefs
from ..problem.problem import Problem
from ..problem.spec import ProblemSpec
from ..problem.trajectories import Trajectories
from .assurance import DRAWS, Z
from .marginals import marginals
from .studies import REPLANNED_FACTOR, Studies, first_enough, interval

LEVEL = 0.9
DECISIONS, FEWEST, MOST = 800, 32, 200  # the runs of all studies of one plan, and the limits on their number
MOST_ROWS = 18


@dataclass
class Plans:
    """The ``table`` has a column for each plan, of which the first has the precision that the others must match."""

    studies: int
    replanned: bool
    table: list[list[str]]


def compare_plans(
    advisors: Mapping[str, AdvisorContract], problem: Problem, seed: int = 0, bank_dir: str | None = None
) -> Plans | None:
    """Under the same truths. There is nothing to compare without a fixed plan, another plan, and some parameter."""
    advisors = {label: own for label, own in advisors.items() if own.has_posterior(0)}
    fixed = sorted(
        (label for label, own in advisors.items() if not own.adapts), key=lambda x: not advisors[x].users_own
    )
    if not fixed or len(advisors) < 2:
        return None
    reference, horizon, names = fixed[0], problem.horizon, list[str]()
    count = min(MOST, max(FEWEST, DECISIONS // horizon) * len(problem.models))
    measure = partial(_widths, advisors[reference].spec, names)
    labels = dict.fromkeys([*fixed, *advisors])
    studies = {label: Studies(advisors[label], problem, measure, seed, bank_dir) for label in labels}
    ends = {label: own.whole(count, horizon) for label, own in studies.items()}
    if not names or any(own.shape != ends[reference].shape for own in ends.values()):
        return None
    rows = [[name, *(_mean(own[:, i]) for own in ends.values())] for i, name in enumerate(names[:MOST_ROWS])]
    needed = [_runs_needed(own, ends[label], ends[reference]) for label, own in studies.items() if label != reference]
    table = [["", *labels], *rows, ["runs for the same precision", str(horizon), *needed]]
    return Plans(count, any(own.replanned for own in studies.values()), table)


def _widths(spec: ProblemSpec, names: list[str], beliefs: Beliefs, runs: Trajectories) -> Tensor:
    """Of the credible intervals, ``[studies, unknowns]``, NaN where another model is true. It fills in ``names``."""
    found = marginals(spec, [beliefs], runs, draws=DRAWS)
    found = [own for own in found if len(own.rows) > 1 and not (own.variable and own.variable.labels)]
    widths = torch.full((len(runs), len(found)), math.nan, dtype=torch.float64)
    for column, own in enumerate(found):
        low, high = own.samples.quantile(own.samples.new_tensor([1 - LEVEL, 1 + LEVEL]) / 2, 0)
        widths[own.rows, column] = high - low
    names[:] = [own.name for own in found]
    return widths


def _mean(widths: Tensor) -> str:
    widths = widths[~widths.isnan()]
    return f"{float(widths.mean()):.3g} ± {float(f'{widths.std() / math.sqrt(len(widths)):.1g}'):g}"


def _as_narrow(reference: Tensor, errors: float, widths: Tensor) -> bool:
    """Whether the expected widths are no greater in geometric mean, with so many standard errors added."""
    means = [own.nanmean(0).clamp(min=1e-300) for own in (widths, reference)]
    # Each study's influence on the logarithm of the ratio, by the delta method.
    shares = (~widths.isnan()).double().mean(0)
    influence = ((widths / means[0] - reference / means[1]) / shares).nan_to_num(0.0).mean(1)
    return bool((means[0] / means[1]).log().mean() + errors * influence.std() / math.sqrt(len(widths)) <= 0)


def _runs_needed(studies: Studies, end: Tensor, reference: Tensor) -> str:
    enough, perhaps, surely = (partial(_as_narrow, reference, errors) for errors in (0, -Z, Z))
    horizon = studies.problem.horizon
    most = (REPLANNED_FACTOR // 2 if studies.replanned else REPLANNED_FACTOR) * horizon
    curve = studies.curve(len(reference), most, [enough] if studies.replanned else [surely], known={horizon: end})
    runs, (low, high) = first_enough(curve, enough), interval(curve, perhaps, surely)
    if runs is None:
        return f"more than {max(curve)}"
    if studies.replanned:  # too few numbers were tried to give an interval
        return f"about {runs}"
    return str(runs) if low == high else f"{runs} ({low} or more)" if high is None else f"{runs} ({low} to {high})"
