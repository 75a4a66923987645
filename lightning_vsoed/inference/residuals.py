"""Tests of a whole history's residuals against replicates of it from the posterior predictive distribution.

The measured results and the replicates get the same treatment, so the replicates give each statistic's null
distribution whatever the noise is: normal, counts, yes or no, censored or correlated.

1. Each reading becomes a normal score, by its rank among its own replicates.
2. The directions in which the fitted values vary over the posterior are projected out, as least squares does. The
   fit has used those up, and a posterior predictive p-value that kept them would be far too cautious.
3. Several statistics are taken. Their least weighted p-value is itself ranked among the replicates' (a min-p test),
   so that all of them together have one false-alarm rate.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch

Kind = Literal["size", "trend", "pattern", "outlier"]

#: Each test's share of the false alarms. A "relative" test divides by the residuals' own size, as a t-test does. It
#: has the power where the noise level is a parameter, and tells a departure in one direction from noise in all.
SHARES: dict[tuple[Kind, bool], float] = {  # by kind, and whether it is relative
    ("size", False): 0.34,
    ("trend", False): 0.13,
    ("trend", True): 0.11,
    ("pattern", False): 0.14,
    ("pattern", True): 0.10,
    ("outlier", False): 0.10,
    ("outlier", True): 0.08,
}
FITTED = 0.15  # a direction counts as fitted if the posterior's variance along it is this share of the noise's
VARIANCE_FLOOR = 0.15  # a score's is 1; this keeps a sum that can hardly vary from ruling the maximum
SPREAD_FLOOR = 0.7  # a relative test divides by this at least, so that tiny residuals are no misfit for being regular
STANDS_OUT = 0.05  # the relative p-value below which one direction, and not noise in all, explains a misfit
NORMAL_99, NORMAL_MEAN_EXCESS = 2.326, 0.418  # a standard normal's 99% point, and its mean excess over the 95% point
MOST_DEPARTURES = 4
MOST_BLOCKS = 8  # of adjacent columns, into which an array of readings is split


class Departure(NamedTuple):
    """One way in which the results differ from the model's."""

    kind: Kind
    columns: Sequence[int]
    place: int  # the row of an outlier, or the region of a pattern
    size: float  # the residuals' spread over the expected one; or else signed standard deviations


class ResidualTests:
    """The tests of one history.

    Args:
        results: ``[rows, columns]``, NaN where there is none.
        replicates: ``[draws, repeats, rows, columns]``, ``repeats`` of them for each posterior draw.
        variables: The columns of each observed variable.
        regions: ``[regions, rows]``, which rows lie in each region of the design space.
        fitted: Whether the replicates come from a fit to these very results, and not from the earlier ones alone.

    Attributes:
        scores: The normal score of each result, ``[rows, columns]``.
        freedom: The residuals' degrees of freedom: the readings less the directions that are fitted.
    """

    def __init__(
        self,
        results: np.ndarray,
        replicates: np.ndarray,
        variables: Sequence[range],
        regions: np.ndarray,
        fitted: bool = True,
    ) -> None:
        draws, repeats, rows, width = replicates.shape
        values = np.concatenate([results[None], replicates.reshape(-1, rows, width)])  # the measured ones come first
        self.present = ~np.isnan(results) & (np.isnan(values).mean(0) < 0.5)
        scores = np.zeros(values.shape, np.float32)
        scores[:, self.present] = normal_scores(values[:, self.present])
        scores -= scores[1:].mean(0)
        self.scores = np.where(self.present, scores[0], math.nan)
        flat = scores.reshape(len(scores), -1)
        self._basis = fitted_directions(flat[1:].reshape(draws, repeats, -1), int(self.present.sum()) * fitted)
        self._residuals = (flat - flat @ self._basis.T @ self._basis).reshape(scores.shape)
        self.freedom = int(self.present.sum()) - len(self._basis)
        self._variables = variables
        self._weights = {
            "trend": np.linspace(-1, 1, rows, dtype=np.float32)[None],
            "pattern": regions.astype(np.float32),
        }

    def p_value(self) -> float:
        return self.run(0)[0]

    def run(self, level: float) -> tuple[float, list[Departure]]:
        """The p-value of all the tests together, and the departures if it is ``level`` or less.

        A departure in one direction is projected out before the next is sought, so that it is reported only once.
        """
        if self.freedom < 1:
            return 1.0, []
        p_value, departure = self._strongest(level)
        found: list[Departure] = []
        while departure is not None:
            found.append(departure)
            if departure.kind == "size" or len(found) == min(MOST_DEPARTURES, self.freedom):
                break
            self._project_out(departure)
            departure = self._strongest(level)[1]
        return float(p_value), found

    def _strongest(self, level: float) -> tuple[float, Departure | None]:
        statistics = self._statistics()
        tests = list(statistics)
        p_values = np.stack([1 - np.sort(x).searchsorted(x) / len(x) for x, _ in statistics.values()], 1)
        weighted = p_values / [SHARES[test] for test in tests]
        adjusted = dict(zip(tests, (weighted.min(1)[:, None] <= weighted[0]).mean(0), strict=True))
        failed = [test for test in tests if adjusted[test] <= level]
        if not failed:
            return min(adjusted.values()), None
        relative = {kind: p for (kind, is_relative), p in zip(tests, p_values[0], strict=True) if is_relative}
        directed = {kind for kind, _ in failed if kind in relative}
        if "outlier" in directed:
            relative["outlier"] = min(relative["outlier"], self._deletion_p_value(statistics["outlier", False][1]))
        if ("size", False) in failed:
            directed = {kind for kind in directed if relative[kind] <= STANDS_OUT}
        departures = [departure for (kind, own), (_, departure) in statistics.items() if kind in directed and not own]
        departures.sort(key=lambda departure: (relative[departure.kind], -abs(departure.size)))
        return min(adjusted.values()), departures[0] if departures else statistics["size", False][1]

    def _deletion_p_value(self, outlier: Departure) -> float:
        """Bonferroni's bound for the studentized deleted residual, which tells an outlier from noise in all.

        The replicates can fail to: where a result is nearly always censored or zero, its rare other values look alike.
        """
        from scipy.special import stdtr  # slow to import, and seldom needed

        columns = next(own for own in self._variables if outlier.columns[0] in own)
        squares = np.square(self._residuals[..., columns.start : columns.stop], dtype=float).sum((1, 2))
        own = float(self._residuals[0].ravel() @ self._direction(outlier)) ** 2
        if (degrees := squares[1:].mean() - 1) < 1:
            return 1.0
        statistic = math.sqrt(own * degrees / max(squares[0] - own, 1e-6))
        return 2 * self.present[:, columns.start : columns.stop].sum() * stdtr(degrees, -statistic)

    def _statistics(self) -> dict[tuple[Kind, bool], tuple[np.ndarray, Departure]]:
        """By test: its value for the results and each replicate, and where the results' is largest."""
        found: dict[tuple[Kind, bool], tuple[np.ndarray, Departure]] = {}

        def offer(test: tuple[Kind, bool], values: np.ndarray, departure: Departure) -> None:
            best, where = found.get(test, (np.full_like(values, -math.inf), departure))
            found[test] = np.maximum(best, values), departure if values[0] > best[0] else where

        for columns in self._variables:
            residuals = self._residuals[..., columns.start : columns.stop]
            norm = np.sqrt(np.square(residuals).sum((1, 2)))
            if norm.max() < 0.1:  # all its readings are lost, or fitted exactly
                continue
            null = norm[1:] + 1e-6
            spread, excess = norm / np.sqrt(np.square(null).mean()), (norm - null.mean()) / (null.std() + 1e-6)
            offer(("size", False), excess, Departure("size", columns, 0, float(spread[0])))
            for kind, block, sums in self._sums(columns):
                variance = sums[1:].var(0)
                # Of a sum that has been projected out, only rounding errors are left.
                standardized = sums * (np.abs(sums).max(0) > 0.05) / np.sqrt(variance + VARIANCE_FLOOR)
                index = int(np.abs(standardized[0]).argmax())
                row, column = divmod(index, len(block)) if kind == "outlier" else (index, None)
                where = Departure(
                    kind, block if column is None else [block[column]], row, standardized[0, index].item()
                )
                largest = np.abs(standardized).max(1)
                offer((kind, False), largest, where)
                offer((kind, True), largest / np.maximum(spread, SPREAD_FLOOR), where)
        return found or {("size", False): (np.zeros(len(self._residuals)), Departure("size", [], 0, 1.0))}

    def _sums(self, columns: range) -> list[tuple[Kind, range, np.ndarray]]:
        """Weighted sums of one variable's residuals, ``[1 + replicates, sums]``, with the columns that they span."""
        own = self._residuals[..., columns.start : columns.stop]
        found: list[tuple[Kind, range, np.ndarray]] = [("outlier", columns, own.reshape(len(own), -1))]
        step = math.ceil(len(columns) / MOST_BLOCKS)
        blocks = [columns[start : start + step] for start in range(0, len(columns), step)]
        for block in blocks + [columns] * (len(blocks) > 1):
            by_row = self._residuals[..., block.start : block.stop].sum(2)
            found.append(("trend", block, by_row @ self._weights["trend"].T))
            if len(self._weights["pattern"]):
                found.append(("pattern", block, by_row @ self._weights["pattern"].T))
        return found

    def _direction(self, departure: Departure) -> np.ndarray:
        """A unit vector over all readings, less what has been projected out."""
        rows = len(self.present)
        weights = np.arange(rows) == departure.place
        if departure.kind != "outlier":
            weights = self._weights[departure.kind][departure.place]
        direction = np.zeros(self.present.shape, np.float32)
        direction[:, list(departure.columns)] = weights[:, None]
        direction = (direction * self.present).ravel()
        direction -= direction @ self._basis.T @ self._basis
        return direction / (np.linalg.norm(direction) + 1e-12)

    def _project_out(self, departure: Departure) -> None:
        direction = self._direction(departure)
        self._basis = np.concatenate([self._basis, direction[None]])
        flat = self._residuals.reshape(len(self._residuals), -1)
        self._residuals = (flat - np.outer(flat @ direction, direction)).reshape(self._residuals.shape)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column of ``[count, columns]`` as standard normal quantiles of its mid-ranks.

    Ranks alone would give a result that is far beyond all the others the score of one just beyond them. So in the
    outer 1% the score is at least what a normal tail of the same width would give.
    """
    count = len(values)
    values = np.nan_to_num(values.T, nan=0.0, posinf=1e300, neginf=-1e300)
    order = values.argsort(1)
    ordered = np.take_along_axis(values, order, 1)
    quantiles = torch.special.ndtri(torch.arange(1, 2 * count, dtype=torch.float64, device="cpu") / (2 * count))
    scores = quantiles.numpy()[_twice_mid_ranks(ordered)]
    outer, outermost = count // 20, count // 100
    for sign, tail, own in ((1, ordered, scores), (-1, ordered[:, ::-1], scores[:, ::-1])):
        excess = sign * (tail[:, -outer:] - tail[:, -outer - 1, None])
        others = excess[:, :-1]  # the farthest may be the very outlier that is sought
        width = others.sum(1) / np.maximum((others > 0).sum(1), 1)
        width = np.where(width > 0, width, excess[:, -1] + 1e-300)[:, None]
        beyond = np.minimum(excess[:, -outermost:] - excess[:, -outermost - 1, None], 1e4 * width) / width
        extrapolated = np.where(beyond > 0, NORMAL_99 + NORMAL_MEAN_EXCESS * beyond, -math.inf)
        own[:, -outermost:] = sign * np.maximum(sign * own[:, -outermost:], extrapolated)
    np.put_along_axis(values, order, scores, 1)
    return values.T


def _twice_mid_ranks(ordered: np.ndarray) -> np.ndarray:
    """For sorted rows, the sum of the first and the last place of each value."""
    places, differs = np.arange(ordered.shape[1]), ordered[:, 1:] != ordered[:, :-1]
    edge = np.ones((len(ordered), 1), bool)
    first = np.maximum.accumulate(np.where(np.hstack([edge, differs]), places, 0), 1)
    last = np.minimum.accumulate(np.where(np.hstack([differs, edge]), places, places[-1])[:, ::-1], 1)[:, ::-1]
    return first + last


def fitted_directions(scores: np.ndarray, readings: int) -> np.ndarray:
    """An orthonormal basis of the ways in which the fit varies: ``[draws, repeats, size] -> [directions, size]``.

    They are the principal components of the draws' mean scores. Noise alone gives those a variance of up to
    ``(1 + sqrt(readings / draws))^2 / repeats`` times its own, the edge of the Marchenko-Pastur law.
    """
    draws, repeats, size = scores.shape
    if not readings:
        return np.zeros((0, size), np.float32)
    means = scores.mean(1)
    _, singular, components = np.linalg.svd(means - means.mean(0), full_matrices=False)
    noise = np.square((scores - means[:, None]).reshape(-1, size) @ components.T).mean(0) * repeats / (repeats - 1)
    edge = (1 + math.sqrt(readings / draws)) ** 2 / repeats
    return components[np.square(singular) / (draws - 1) > noise * (FITTED + edge) + 1e-6]
