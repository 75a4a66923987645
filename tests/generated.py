"""Small problems from a seed, whose posterior a grid gives exactly, and the planner's answers held against it.

A problem crosses a prior, a noise, a shape and a history. Some have a second unknown, and some a rival model. The
grid uses scipy and NumPy alone, except that a prior from draws is the density that the product fits to them.
"""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.stats as st
import torch
from scipy.special import expit, gammaln, logsumexp
from torch import distributions as D

import lightning_vsoed as vsoed

ALLOWED = 5  # stated standard errors
GRID_ERROR = 0.01  # of a figure, in posterior standard deviations
UNSEEN = 2e-4  # of the posterior's mass at either end, which a summary's 20,000 draws cannot be sure to show
FURTHEST = 12  # that a truth lies from zero, in the prior's own unit
HISTORIES = ("typical", "surprising", "shuffled", "failed runs")
SHAPES = {
    "monotone": lambda lib, u, x, k: u * x,
    "symmetric": lambda lib, u, x, k: abs(u - k / 20) * x,
    "periodic": lambda lib, u, x, k: lib.cos(k * u * x),
}
# For each: scipy's law in the unit 1, and the prior in the unit s.
PRIORS = {
    "normal": (st.norm(), lambda s: D.Normal(0.0, s)),
    "uniform": (st.uniform(-2, 4), lambda s: D.Uniform(-2 * s, 2 * s)),
    "arcsine": (st.beta(0.5, 0.5, -1, 3), lambda s: st.beta(0.5, 0.5, -s, 3 * s)),
    "gamma": (st.gamma(0.7), lambda s: D.Gamma(0.7, 1 / s)),
    "log-normal": (st.lognorm(0.7), lambda s: D.LogNormal(math.log(s), 0.7)),
    "Student": (st.t(5), lambda s: D.StudentT(5.0, 0.0, s)),
    "Cauchy": (st.cauchy(0, 0.5), lambda s: st.cauchy(0, 0.5 * s)),
    "binomial": (st.binom(6, 0.3), lambda s: D.Binomial(6, 0.3)),
    "rare": (st.bernoulli(1e-5), lambda s: D.Bernoulli(1e-5)),
    "draws": (st.norm(0.5, 0.8), lambda s: vsoed.Samples({"a": s * st.norm(0.5, 0.8).rvs(400, random_state=0)})),
}


def _mixture(mean, width):
    shares = D.Categorical(torch.tensor([0.9, 0.1]).expand(len(mean), 2))
    return D.MixtureSameFamily(shares, D.Normal(mean[:, None], torch.tensor([1, 20.0]).to(mean) * width))


def _normal(y, mean, width):
    return -0.5 * ((y - mean) / width) ** 2 - math.log(width * math.sqrt(2 * math.pi))


def _chance(m, w, lib=np):
    return 0.02 + 0.96 * (lib.sigmoid if lib is torch else expit)(m / w)


def _rate(m, w, lib=np):
    return (2.1 + 2 * lib.tanh(m / 2)) / w


# For each, at the mean m and the width w: torch's distribution, the log density of y, and a draw.
NOISES = {
    "normal": (D.Normal, _normal, lambda rng, m, w: rng.normal(m, w)),
    "Student": (
        lambda m, w: D.StudentT(3.0, m, w),
        lambda y, m, w: -2 * np.log1p(((y - m) / w) ** 2 / 3) + st.t(3).logpdf(0) - math.log(w),
        lambda rng, m, w: m + w * rng.standard_t(3),
    ),
    "mixed": (
        _mixture,
        lambda y, m, w: np.logaddexp(_normal(y, m, w) + math.log(0.9), _normal(y, m, 20 * w) + math.log(0.1)),
        lambda rng, m, w: rng.normal(m, w * (20 if rng.random() < 0.1 else 1)),
    ),
    "bounded": (
        lambda m, w: D.Uniform(m - 2 * w, m + 2 * w),
        lambda y, m, w: np.where(abs(y - m) < 2 * w, -math.log(4 * w), -np.inf),
        lambda rng, m, w: m + w * rng.uniform(-2, 2),
    ),
    "shifted": (
        lambda m, w: D.TransformedDistribution(D.Exponential(torch.ones_like(m)), D.AffineTransform(m, 2 * w)),
        lambda y, m, w: np.where(y > m, (m - y) / (2 * w) - math.log(2 * w), -np.inf),
        lambda rng, m, w: m + rng.exponential(2 * w),
    ),
    "counts": (
        lambda m, w: D.Poisson(_rate(m, w, torch)),
        lambda y, m, w: y * np.log(_rate(m, w)) - _rate(m, w) - gammaln(y + 1),
        lambda rng, m, w: float(rng.poisson(_rate(m, w))),
    ),
    "yes/no": (
        lambda m, w: D.Bernoulli(_chance(m, w, torch)),
        lambda y, m, w: np.log(_chance(m, w) if y else 1 - _chance(m, w)),
        lambda rng, m, w: float(rng.random() < _chance(m, w)),
    ),
}


@dataclass
class Outcome:
    case: "Case"
    wrong: list[str] = field(default_factory=list)  # figures outside their stated errors
    warnings: list[str] = field(default_factory=list)  # of the Monte Carlo error
    sound: bool = True  # whether every figure is near enough to use, whatever its stated error
    error: float = 0.0  # the stated error of the mean, in posterior standard deviations

    @property
    def silent(self):
        return bool(self.wrong and not self.warnings)


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.seed = seed
        self.prior, self.noise, self.shape, self.history = (
            str(rng.choice(list(x))) for x in (PRIORS, NOISES, SHAPES, HISTORIES)
        )
        self.law = PRIORS[self.prior][0]
        self.discrete = hasattr(self.law, "pmf")
        self.edged = self.noise in ("bounded", "shifted")
        self.unit = 1.0 if self.discrete or rng.random() < 0.5 else 10.0 ** rng.integers(-9, 10)
        self.y_unit = 1.0 if self.noise in ("counts", "yes/no") or rng.random() < 0.5 else 10.0 ** rng.integers(-9, 10)
        self.offset = rng.random() < 0.25  # a second unknown, which is added to the mean
        self.width, self.k = (
            math.exp(rng.uniform(math.log(0.1 if self.offset else 0.03), math.log(0.5))),
            rng.uniform(2, 8),
        )
        self.shapes = [self.shape] + [str(rng.choice(list(SHAPES)))] * (rng.random() < 0.3)
        self.rows = self._rows(rng)

    def __repr__(self):
        second = ", with an offset" * self.offset
        kinds = f"{self.prior} prior in {self.unit:g}, {self.noise} noise of {self.width:.2f} in {self.y_unit:g}"
        return f"seed {self.seed}: {kinds}, {' or '.join(self.shapes)}{second}, {len(self.rows)} {self.history}"

    def _rows(self, rng):
        surprising = self.history == "surprising"
        truth, other = np.clip(self.law.rvs(2, random_state=rng), -FURTHEST, FURTHEST)
        if surprising and rng.random() < 0.5:  # the truth is one that the prior makes rare
            truth = np.clip(self.law.isf(10.0 ** -rng.uniform(3, 7)), -FURTHEST, FURTHEST)
        offset, xs = rng.normal(0, 0.3) * self.offset, rng.uniform(0.1, 1, rng.integers(1, 25))
        # The first results are outliers that agree with each other, where the noise can give such.
        misled = rng.integers(2, 5) if surprising and not self.edged else 0
        means = [SHAPES[self.shape](np, other if i < misled else truth, x, self.k) + offset for i, x in enumerate(xs)]
        ys = [NOISES[self.noise][2](rng, m, self.width) for m in means]
        if self.history == "failed runs":
            ys = [None if rng.random() < 0.3 else y for y in ys]
        rows = list(zip(xs.tolist(), ys, strict=True))
        return sorted(rows, key=lambda row: row[1]) if self.history == "shuffled" else rows

    def problem(self):
        def model(index, shape):
            def observe(p, d):
                mean = SHAPES[shape](torch, p["a"] / self.unit, d["x"], self.k) + p.get("b", 0)
                return {"y": NOISES[self.noise][0](mean * self.y_unit, self.width * self.y_unit)}

            offset = {"b": D.Normal(0.0, 0.3)} if self.offset else {}
            return vsoed.Model(observe, {"a": PRIORS[self.prior][1](self.unit)}, offset, name=f"{shape} {index}")

        return vsoed.Problem([model(*x) for x in enumerate(self.shapes)], {"x": vsoed.Interval(0.1, 1)}, 25)

    def exact(self, problem):
        """The grid's values in the unit 1, and for each model the log of the prior mass times the likelihood."""
        if self.discrete:
            values = np.arange(self.law.support()[1] + 1.0)
            return values, self.law.logpmf(values) + self._log_likelihoods(values, 4_001)
        cells = 1_600 if self.offset and not self.edged else 20_000
        tails = st.norm.cdf(np.linspace(-8, 0, cells // 8))
        ends = np.clip(self.law.support(), -1.5 * FURTHEST, 1.5 * FURTHEST)
        ends = np.clip(ends, self.law.ppf(1e-16), self.law.isf(1e-16))
        edges = np.unique(np.concatenate([self.law.ppf(tails), self.law.isf(tails), np.linspace(*ends, cells)]))
        # Each cell is split by the square root of the mass that a first pass finds in it or beside it.
        joints = self._on_cells(problem, edges)[1]
        masses = np.nan_to_num(np.exp(joints - logsumexp(joints, 1, keepdims=True))).sum(0)
        shares = np.sqrt(np.convolve(masses, np.ones(3), "same"))
        counts = np.concatenate([[0], (1 + (cells * shares / shares.sum()).round()).cumsum()])
        return self._on_cells(problem, np.interp(np.arange(counts[-1] + 1), counts, edges))

    def _on_cells(self, problem, edges):
        values = (edges[1:] + edges[:-1]) / 2
        if self.prior == "draws":
            density = problem.models[0].prior.log_prob({"a": torch.tensor(values * self.unit)}, len(values)).numpy()
            masses = np.exp(density) * np.diff(edges) * self.unit
        else:
            masses = np.where(values < self.law.median(), np.diff(self.law.cdf(edges)), -np.diff(self.law.sf(edges)))
        return values, np.log(masses.clip(0)) + self._log_likelihoods(values, 161)

    def _log_likelihoods(self, values, steps):
        """``[models, values]``, with the offset integrated out on so many steps."""
        offsets = np.linspace(-2.4, 2.4, steps)[:, None] if self.offset else np.zeros((1, 1))
        log_prior = -0.5 * (offsets / 0.3) ** 2 - logsumexp(-0.5 * (offsets / 0.3) ** 2)
        found, rows = [], [(x, y) for x, y in self.rows if y is not None]
        for shape in self.shapes:
            pairs = [(y, SHAPES[shape](np, values, x, self.k)) for x, y in rows]
            if self.offset and self.edged and rows:
                found.append(self._over_offsets(np.array([y - mean for y, mean in pairs])))
            else:
                fits = (NOISES[self.noise][1](y, mean + offsets, self.width) for y, mean in pairs)
                found.append(logsumexp(sum(fits, log_prior + 0 * values), 0))
        return np.array(found)

    def _over_offsets(self, residuals):
        """The same integral in closed form, since no grid of offsets resolves the hard ends of the noise."""
        count, scale = len(residuals), 2 * self.width
        if self.noise == "shifted":
            tilt = 0.3 * count / scale
            below = st.norm.logcdf(residuals.min(0) / 0.3 - tilt)
            return below + tilt**2 / 2 - residuals.sum(0) / scale - count * math.log(scale)
        mass = st.norm.cdf((residuals.min(0) + scale) / 0.3) - st.norm.cdf((residuals.max(0) - scale) / 0.3)
        return np.log(mass.clip(0)) - count * math.log(2 * scale)


def figures(values, log_weights, trimmed=0.0):
    weights = np.exp(log_weights - logsumexp(log_weights))
    below = weights.cumsum()
    weights = np.diff(below.clip(trimmed, 1 - trimmed), prepend=trimmed) / (1 - 2 * trimmed) if trimmed else weights
    mean, (median, low, high) = weights @ values, values[np.searchsorted(below, [0.5, 0.05, 0.95])]
    return {"mean": mean, "sd": math.sqrt(weights @ (values - mean) ** 2), "median": median, "low": low, "high": high}


def tried(seed):
    case = Case(seed)
    problem, outcome = case.problem(), Outcome(case)
    with warnings.catch_warnings(action="ignore"):
        values, joints = case.exact(problem)
        rows = [{"x": x, "y": None if y is None else y * case.y_unit} for x, y in case.rows]
        experiment = vsoed.Planner(problem, seed=seed).start(rows)
        summary = experiment.posterior().summary()
    # A warning that the model fits badly, or that the posterior has left a prior's draws, excuses no wrong figure.
    outcome.warnings = [text for text in summary["warnings"] if not text.startswith("Most of the posterior")]
    outcome.warnings += [text for text in experiment.warnings if "the particles" in text]
    chances = np.exp(logsumexp(joints, 1) - logsumexp(joints))
    for (name, model), joint, chance in zip(summary["models"].items(), joints, chances, strict=True):
        errors, miss = summary["errors"][name], abs(model["probability"] - chance)
        outcome.sound &= miss < 0.05
        if miss > ALLOWED * errors["probability"] + 1e-3:
            outcome.wrong.append(f"{name}: probability {model['probability']:.4f} for {chance:.4f}")
        if chance > 0.01 and model["parameters"]:
            _compare(outcome, name, model["parameters"]["a"], errors["parameters"]["a"], values, joint)
    return outcome


def _compare(outcome, name, found, errors, values, joint):
    """A mean and a standard deviation may be those of the whole posterior, of all but its far ends, or between."""
    case, exact, trimmed = outcome.case, figures(values, joint), figures(values, joint, UNSEEN)
    # A discrete parameter is read by its probabilities, which are shown to a tenth of a percent.
    slack = 0.002 if case.discrete else GRID_ERROR * (exact["high"] - exact["low"]) / 3.29
    for key in ("mean",) if case.discrete else exact:
        value, error = found[key] / case.unit, errors[key] / case.unit
        miss = abs(value - np.clip(value, *sorted([exact[key], trimmed[key]])))
        outcome.sound &= abs(value - exact[key]) < 0.15 * trimmed["sd"] + slack
        if miss > ALLOWED * error + slack:
            outcome.wrong.append(f"{name}: {key} {value:.5g} ± {error:.2g} for {exact[key]:.5g}")
    outcome.error = max(outcome.error, errors["mean"] / found["sd"] if found["sd"] else 0.0)
