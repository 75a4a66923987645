"""What is said of each unknown, from draws: on its line, on its circle, or value by value."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.variables import Variable, by_column, columns

FIGURES = ("mean", "sd", "median", "low", "high")


def wrapped(variables: Sequence[Variable], draws: Tensor) -> Tensor:
    """``[..., columns]`` with each angle between the ends of its circle."""
    for i, variable in enumerate(by_column(variables)):
        if variable.period:
            (low, high), own = variable.period, draws[..., i].clone()
            draws = draws.clone()
            draws[..., i] = own.where((low <= own) & (own <= high), low + (own - low) % (high - low))
    return draws


def unrolled(variables: Sequence[Variable], draws: Tensor) -> tuple[Tensor, Tensor]:
    """``[count, ..., columns]`` with each angle within half a turn of its circular mean; and the means."""
    means = draws.mean(0)
    for i, variable in enumerate(by_column(variables)):
        if variable.period:
            low, turn = variable.period[0], variable.period[1] - variable.period[0]
            radians = (draws[..., i] - low) * (2 * math.pi / turn)
            means[..., i] = low + radians.sin().mean(0).atan2(radians.cos().mean(0)) * (turn / 2 / math.pi) % turn
            draws = draws.clone()
            draws[..., i] = means[..., i] + (draws[..., i] - means[..., i] + turn / 2) % turn - turn / 2
    return draws, means


def describe(variables: Sequence[Variable], draws: Tensor, level: float) -> dict[str, dict[str, Any]]:
    """By column of ``[count, columns]``. An angle's interval lies around its mean, and may pass the circle's ends."""
    draws, means = unrolled(variables, draws)
    levels = draws.new_tensor([0.5, (1 - level) / 2, (1 + level) / 2])
    ordered = torch.from_numpy(np.sort(draws.numpy(), axis=0))  # many times faster than torch's sort
    ends = ordered[(levels * (len(draws) - 1)).round().long()]
    table = torch.cat([means[None], draws.std(0)[None], ends]).T.tolist()
    rows: list[dict[str, Any]] = [dict(zip(FIGURES, x, strict=True)) for x in table]
    for variable, row, own in zip(by_column(variables), rows, draws.T, strict=True):
        if variable.period:
            row["period"] = list(variable.period)
        elif variable.values:
            nearest = (own[:, None] - own.new_tensor(variable.values)).abs().argmin(1)
            shares = nearest.bincount(minlength=len(variable.values)).double() / len(own)
            row["mode"] = variable.values[int(shares.argmax())]
            row["probabilities"] = {
                f"{x:.15g}": share for x, share in zip(variable.values, shares.tolist(), strict=True)
            }
        elif variable.discrete:
            low, high = int(variable.bounds()[0].min()), int(variable.bounds()[1].max())
            shares = (own.round().long() - low).bincount(minlength=high - low + 1).double() / len(own)
            values = variable.labels[low:] or range(low, high + 1)
            row["mode"] = values[int(shares.argmax())]
            row["probabilities"] = dict(zip(map(str, values), shares.tolist(), strict=True))
    return dict(zip(columns(variables), rows, strict=True))


def standard_errors(
    variables: Sequence[Variable], draws: Tensor, level: float, effective: float
) -> dict[str, dict[str, float]]:
    """The Monte Carlo errors of what ``describe`` gives, if the draws came from a sample of that ``effective`` size."""
    ordered = torch.from_numpy(np.sort(unrolled(variables, draws)[0].numpy(), axis=0))
    count, spread, levels = len(ordered), ordered.std(0), draws.new_tensor([0.5, (1 - level) / 2, (1 + level) / 2])
    variance = 1 / effective + 1 / count
    kurtosis = ((ordered - ordered.mean(0)) / spread).nan_to_num().square().square().mean(0)
    of_spread = spread * ((kurtosis - 1).clamp(min=0) * variance).sqrt() / 2
    # A quantile's rank is binomial. Its error is a quarter of the way to the further of the two draws that lie four
    # standard errors of the rank away, so that it also shows a gap between modes nearby.
    reach = 4 * (levels * (1 - levels) * variance).sqrt()
    low, at, high = (ordered[((levels + x).clamp(0, 1) * (count - 1)).round().long()] for x in (-reach, 0, reach))
    table = torch.cat([spread[None] * math.sqrt(variance), of_spread[None], torch.maximum(at - low, high - at) / 4])
    return {
        name: dict(zip(FIGURES, x, strict=True)) for name, x in zip(columns(variables), table.T.tolist(), strict=True)
    }


def in_words(row: dict[str, Any], level: float) -> str:
    if "probabilities" in row:
        likeliest = sorted(row["probabilities"].items(), key=lambda item: -item[1])
        listed = [f"{value}: {share:.1%}" for value, share in likeliest if share >= 5e-4]
        return ", ".join(listed[:6] + ["..."] * (len(listed) > 6))
    # Enough digits to tell the interval's ends apart.
    ratio = max(abs(row["low"]), abs(row["high"]), 1e-300) / max(row["high"] - row["low"], 1e-300)
    digits = min(17, 3 + int(math.log10(min(max(ratio, 1), 1e17))))
    mean, low, high = (f"{row[end]:.{digits}g}" for end in ("mean", "low", "high"))
    return f"{mean:>10} ± {row['sd']:<9.2g} {level:.0%} interval {low} to {high}" + " (an angle)" * ("period" in row)
