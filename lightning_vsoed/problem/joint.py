"""A normalised joint density fitted to draws: a mixture of normals on a scale that has no bounds."""

import hashlib
import math
from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..errors import require
from ..numerics.mixture import GaussianMixture, fit_mixture
from ..numerics.transforms import TINY, from_line, to_line
from .precision import coarse_values
from .variables import Named, Variable, by_column, column_bounds, columns, pack, unpack

COMPONENTS = (1, 2, 3, 5, 8, 12, 18)
MOST_DRAWS = 10_000
# The ridge keeps a component from collapsing on a value that many draws share.
STEPS, TOLERANCE, RIDGE = 150, 0.05, 1e-2


class Joint:
    """Its samples come from the very density that ``log_prob`` gives, and not from the table."""

    def __init__(self, variables: Sequence[Variable], draws: Tensor) -> None:
        self.variables = tuple(variables)
        self.key = hashlib.sha256(repr(self.variables).encode() + draws.numpy().tobytes()).hexdigest()[:16]
        self.low, self.high = column_bounds(variables)
        kinds = [v.kind for v in by_column(variables)]
        self.real, self.whole = (torch.tensor([kind == own for kind in kinds]) for own in ("real", "integer"))
        starts = torch.tensor([0] + [v.size for v in variables]).cumsum(0).tolist()
        self.simplices = [slice(*starts[i : i + 2]) for i, v in enumerate(variables) if v.kind == "simplex"]
        self.coarse = bool(self.real.any()) and coarse_values(draws[:, self.real])

        draws = draws[torch.randperm(len(draws))[:MOST_DRAWS]]
        z, _ = self._unbound(self._off_the_ends(draws))
        self.centre, scale = z.mean(0), z.std(0) if z.shape[1] else z.sum(0)
        self.root = scale[:, None] * self._correlation_root((z - self.centre) / scale)
        z = torch.linalg.solve_triangular(self.root, (z - self.centre).T, upper=False).T
        self.sizes = (self.high - self.low + 1)[self.whole].long().tolist()
        self.mixture = self._fit(z, (draws - self.low)[:, self.whole].long())

    def _correlation_root(self, scaled: Tensor) -> Tensor:
        names = columns(self.variables)
        order = [*self.real.nonzero()[:, 0].tolist(), *(i for s in self.simplices for i in range(s.start, s.stop - 1))]
        require(len(scaled) > 2 * len(order), f"Samples has {len(scaled)} draws, too few for {len(order)} columns.")
        triangle = torch.linalg.qr(scaled / math.sqrt(len(scaled) - 1), mode="r").R
        for i, own in zip(order, triangle.diagonal().abs().tolist(), strict=True):
            require(
                own > 1e-4,
                f'In Samples, "{names[i]}" follows from the columns before it, so they have no joint density. '
                'Leave it out, by naming those that you want: prior={("a", "b"): Samples(table)}.',
            )
        return (triangle * triangle.diagonal().sign()[:, None]).T

    def _off_the_ends(self, draws: Tensor) -> Tensor:
        """A draw on a bound goes halfway to the nearest one that is not."""
        gaps = [
            gap.where(gap > 0, math.inf).amin(0).nan_to_num(posinf=0) for gap in (draws - self.low, self.high - draws)
        ]
        return draws.clamp(self.low + gaps[0] / 2, self.high - gaps[1] / 2)

    def _unbound(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The continuous columns on the real line, with log ratios for a simplex; and the log Jacobian."""
        free, slope = to_line(values[:, self.real], self.low[self.real], self.high[self.real])
        parts, log_det = [free], slope.sum(1)
        for simplex in self.simplices:
            logs = values[:, simplex].clamp(min=TINY).log()
            parts, log_det = [*parts, logs[:, :-1] - logs[:, -1:]], log_det - logs.sum(1)
        return torch.cat(parts, 1), log_det

    def sample(self, count: int) -> Named:
        values, (z, indices) = torch.zeros(count, len(self.low), dtype=torch.float64), self.mixture.sample(count)
        sizes = [int(self.real.sum()), *(s.stop - s.start - 1 for s in self.simplices)]
        free, *ratios = (self.centre + (self.root @ z[0]).T).split(sizes, 1)
        values[:, self.real] = from_line(free, self.low[self.real], self.high[self.real])
        for simplex, own in zip(self.simplices, ratios, strict=True):
            values[:, simplex] = F.pad(own, (0, 1)).softmax(1)
        for column, index in zip(self.whole.nonzero()[:, 0], indices, strict=True):
            values[:, column] = self.low[column] + index[0]
        return {name: x.clone() for name, x in unpack(self.variables, values).items()}

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        given = pack(self.variables, values, values[self.variables[0].name])
        inside = given.clamp(self.low, self.high)
        inside[:, self.whole] = inside[:, self.whole].round()
        z, log_det = self._unbound(inside)
        z = torch.linalg.solve_triangular(self.root, (z - self.centre).T, upper=False)
        one_hot = self._one_hot((inside - self.low)[:, self.whole].nan_to_num().long())
        log_prob = self.mixture.log_prob(z[None], one_hot)[0] + log_det - self.root.diagonal().log().sum()
        return log_prob.masked_fill((inside != given).any(1), -math.inf)

    def fingerprint(self) -> str:
        return f"Samples({self.key})"

    def _one_hot(self, indices: Tensor) -> list[Tensor]:
        return [F.one_hot(column, size).double().T[None] for column, size in zip(indices.T, self.sizes, strict=True)]

    def _fit(self, z: Tensor, indices: Tensor) -> GaussianMixture:
        """The mixture with the best Bayesian information criterion. Draws that a sampler repeated count for less."""
        size, weights = z.shape[1], z.new_ones(len(z))
        if size:
            rows, repeats = torch.cat([z, indices], 1).unique(dim=0, return_counts=True)
            z, indices = rows[:, :size], rows[:, size:].long()
            weights = repeats.double() * repeats.sum() / repeats.square().sum()
        points, one_hot, effective = z.T[None].contiguous(), self._one_hot(indices), float(weights.sum())
        parameters = 1 + size * (size + 3) / 2 + sum(len(column.unique()) - 1 for column in indices.T)  # of a component
        scores: list[float] = []
        mixtures = []
        for components in COMPONENTS:
            # The search ends at four draws for each parameter, or after two sizes that were no better.
            if scores and (components * parameters > effective / 4 or max(scores) not in scores[-2:]):
                break
            fitted = fit_mixture(
                points, components, STEPS, weights=weights, one_hot=one_hot, ridge=RIDGE, tolerance=TOLERANCE
            )
            terms = fitted.terms(points, one_hot)[0]
            spike = components > 1 and bool((terms.softmax(0).sum(1) < 2 * size + 2).any())
            penalty = 0.5 * components * parameters * math.log(effective)
            scores.append(-math.inf if spike else float(terms.logsumexp(0) @ weights) - penalty)
            mixtures.append(fitted)
        return mixtures[scores.index(max(scores))]
