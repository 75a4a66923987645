"""Figures of an advisor. Each function returns a matplotlib ``Figure`` and shows nothing."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri
from torch import Tensor

from ..errors import require
from ..live.advisor import Advisor
from ..live.experiment import Experiment
from ..problem.candidates import Candidates
from ..problem.choice import Choice
from ..problem.design import DesignSpace
from ..problem.spaces import Pair
from .calibration import LEVELS, Diagnostics, uniform_band
from .comparison import Comparison

__all__ = [
    "Diagnostics", "coverage", "design_paths", "fit", "information_by_stage", "model_confusion", "posteriors",
    "ranks", "training_curve",
]  # fmt: skip

BLUE, ORANGE, GREEN, GREY, RED, PURPLE = "#1f6fb2", "#e08a1e", "#2a9d6f", "#808080", "#c62828", "#7b4fa8"
SPARE_COLOURS = "#8c564b", "#d667b0", "#17a2b8", "#9a9a1f"  # for advisors that are given as baselines
MOST = 18  # marginals in one figure, and labels on one axis


def _text(name: str) -> str:
    """A user's name, which matplotlib must not take for a formula."""
    return (name if len(name) <= 40 else name[:39] + "…").replace("$", r"\$")


def _grid(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def information_by_stage(comparison: Comparison) -> Figure:
    """The information after each experiment for each method of ``evaluate``, with two standard errors."""
    figure, ((ax,),) = _grid(1, 1, 7, 3.8)
    colours = {"policy": BLUE, "planner": PURPLE, "alone": RED, "greedy": ORANGE, "fixed": GREEN, "random": GREY}
    spare = itertools.cycle(SPARE_COLOURS)
    colours |= {name: next(spare) for name in comparison["scores"] if name not in colours}
    for name, scores in comparison["scores"].items():
        stage, mean, error = (np.array(scores["by_stage"][key]) for key in ("stage", "mean", "stderr"))
        ax.plot(
            stage, mean, ".-", color=colours[name], label=_text(comparison.label(name)), zorder=2 + (name == "policy")
        )
        ax.fill_between(stage, mean - 2 * error, mean + 2 * error, color=colours[name], alpha=0.2, linewidth=0)
    ax.set(xlabel="experiments done", ylabel=f"{comparison['measure']} (nats)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def design_paths(diagnostics: Diagnostics, examples: int = 4) -> Figure:
    """Example trajectories: on a map if the parameters are places in a plane, else stage by stage."""
    policy, runs = diagnostics.policy, diagnostics.trajectories
    spec, space = policy.spec, policy.space
    examples = min(examples, len(runs))
    stages = np.arange(1, policy.horizon + 1)
    if space.size == 2 and any(model.places for model in spec.models):
        figure, axes = _grid(1, examples, 2.9, 3.0, sharex=True, sharey=True)
        for row, ax in enumerate(axes[0]):
            model = spec.models[int(runs.model[row])]
            ax.plot(*runs.designs[row].T, color=GREY, linewidth=0.5, zorder=1)
            dots = ax.scatter(*runs.designs[row].T, c=stages, s=20, zorder=3)
            for block in model.places:
                ax.plot(*runs.parameters[row, list(block)], "*", color=RED, markersize=19, zorder=2)
            ax.set(
                xlabel=_text(space.names[0]), title=_text(model.name) if len(spec.models) > 1 else "", aspect="equal"
            )
        axes[0, 0].set_ylabel(_text(space.names[1]))
        figure.colorbar(dots, ax=axes, label="experiment", ticks=MaxNLocator(integer=True), shrink=0.8)
        return figure

    panels = _design_panels(space, runs.designs[:examples])[:6]
    observed = [(column, v.labels) for v in spec.observations for column in v.columns][:2]
    panels += [_Panel(name, runs.observations[:examples, :, i], own) for i, (name, own) in enumerate(observed)]
    columns = len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
    figure, axes = _grid(math.ceil(len(panels) / columns), columns, 3.7, 2.8)
    for ax, (name, values, labels, log) in zip(axes.flat, panels, strict=False):
        # Runs that share a label are set a little apart. Labels and a round's designs have no order, so no line.
        values = values + torch.linspace(-0.12, 0.12, examples)[:, None] * (bool(labels) and examples > 1)
        lines = ax.plot(
            stages, values.T, marker="o", markersize=4, linewidth=spec.batch == 1 and not labels, alpha=0.85
        )
        ax.set(xlabel="experiment", ylabel=_text(name), yscale="log" if log else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if 0 < len(labels) <= MOST:
            ax.set_yticks(range(len(labels)), [_text(str(label)) for label in labels])
        for end in range(spec.batch, policy.horizon, spec.batch) if spec.batch > 1 else ():
            ax.axvline(end + 0.5, color=GREY, linewidth=0.5)
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    if known := [(column, v.labels) for v in spec.context for column in v.columns][:3]:
        texts = [
            ", ".join(
                _text(f"{name} {own[int(x)] if own else f'{x:.3g}'}")
                for (name, own), x in zip(known, row, strict=False)
            )
            for row in runs.context[:examples].tolist()
        ]
        figure.legend(lines, texts, loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return figure


class _Panel(NamedTuple):
    name: str
    values: Tensor  # [runs, stages]
    labels: Sequence[Any] = ()  # of the values 0, 1, ...
    log: bool = False


def _design_panels(space: DesignSpace, designs: Tensor) -> list[_Panel]:
    panels = []
    for part in space.parts:
        own, kind = designs[..., part.columns], part.space
        if isinstance(kind, Pair):  # the second point is too near the first to show beside it
            first, second = own.chunk(2, -1)
            panels += [_Panel(name, first[..., i]) for i, name in enumerate(part.names[: first.shape[-1]])]
            panels.append(_Panel("distance within the pair", (first - second).norm(dim=-1), log=True))
        elif isinstance(kind, Candidates) and len(kind.values) > MOST:  # a row's number says nothing
            panels += [_Panel(name, x) for name, x in kind.named(own[..., 0], torch.float64).items()][:4]
        else:
            labels = kind.values if isinstance(kind, Choice) and kind.labelled else ()
            panels += [_Panel(x, own[..., i], labels, getattr(kind, "log", False)) for i, x in enumerate(part.names)]
    return panels


def posteriors(diagnostics: Diagnostics, examples: int = 3) -> Figure:
    """The final posterior of example trajectories, a row each, with the truth as a red line."""
    require(diagnostics.marginals, "This policy has no posterior of parameters or predictions.")
    modelled = {marginal.model for marginal in diagnostics.marginals}
    rows = [(i, m) for i, m in enumerate(diagnostics.trajectories.model.tolist()) if m in modelled][:examples]
    shown = [[marginal for marginal in diagnostics.marginals if marginal.model == model][:7] for _, model in rows]
    columns = max(map(len, shown))
    figure, axes = _grid(len(rows), columns, max(2.1, 6 / columns), 1.7)
    for (row, _), marginals, line in zip(rows, shown, axes, strict=True):
        for marginal, ax in zip(marginals, line, strict=False):
            own = int((marginal.rows == row).nonzero())
            samples, truth = marginal.samples[:, own].numpy(), float(marginal.truth[own])
            discrete = marginal.variable is not None and marginal.variable.discrete
            labels = marginal.variable.labels if marginal.variable else ()
            grid = marginal.variable.values if marginal.variable else ()
            if discrete:
                step = np.diff(grid).min() if grid else 1.0
                ax.bar(*np.unique(samples, return_counts=True), width=0.8 * step, color=BLUE, alpha=0.7)
            else:
                low, high = np.quantile(samples, [0.01, 0.99])
                ax.hist(samples, bins=24, range=(min(low, truth), max(high, truth)), color=BLUE, alpha=0.7)
            ax.axvline(truth, color=RED, linewidth=2)
            ax.set(xlabel=_text(marginal.name), yticks=[])
            ax.xaxis.set_major_locator(MaxNLocator(3, integer=discrete and not grid, min_n_ticks=2 - discrete))
            if 0 < len(labels) <= MOST:
                ax.set_xticks(range(len(labels)), map(_text, labels), rotation=30 * (len(labels) > 3))
                ax.set_xlim(-0.6, len(labels) - 0.4)
            ax.spines["left"].set_visible(False)
        for ax in line[len(marginals) :]:
            ax.set_visible(False)
    return figure


def coverage(diagnostics: Diagnostics) -> Figure:
    """How often credible intervals hold the truth. Below the diagonal, they are too narrow."""
    figure, ((ax,),) = _grid(1, 1, 6.5, 3.8)
    ax.plot([0, 1], [0, 1], "--", color=GREY)
    marginals = diagnostics.marginals[:MOST]
    lines = [ax.plot(LEVELS, m.coverage(LEVELS), linestyle="-" if i < 10 else ":")[0] for i, m in enumerate(marginals)]
    ax.set(xlabel="level of the credible interval", ylabel="share that holds the truth", aspect="equal")
    ax.legend(
        lines, [_text(m.name) for m in marginals], frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return figure


def ranks(diagnostics: Diagnostics, bins: int = 10) -> Figure:
    """The truth's rank among posterior samples. Calibrated bars stay in the band; a U is overconfidence."""
    marginals = diagnostics.marginals[:MOST]
    require(marginals, "This policy has no posterior of parameters or predictions.")
    columns = min(len(marginals), 5)
    figure, axes = _grid(math.ceil(len(marginals) / columns), columns, max(2.2, 6 / columns), 1.9)
    for marginal, ax in zip(marginals, axes.flat, strict=False):
        ax.axhspan(*uniform_band(len(marginal.truth), bins), color=GREY, alpha=0.25, linewidth=0)
        ax.hist(marginal.ranks.numpy(), bins=bins, range=(0, 1), density=True, color=BLUE, alpha=0.7)
        ax.set(xlabel=_text(marginal.name), xticks=[0, 0.5, 1], yticks=[], xlim=(0, 1))
    for ax in axes.flat[len(marginals) :]:
        ax.set_visible(False)
    return figure


def model_confusion(diagnostics: Diagnostics) -> Figure:
    """For each true model, how often each model ends as the most probable."""
    require(diagnostics.confusion is not None, "This policy has no posterior over models.")
    assert diagnostics.confusion is not None
    shares = (diagnostics.confusion / diagnostics.confusion.sum(1, keepdim=True).clamp(min=1)).numpy()
    names = [_text(name) for name in diagnostics.policy.model_names]
    figure, ((ax,),) = _grid(1, 1, 3.2 + 0.6 * min(len(names), 12), 2.2 + 0.5 * min(len(names), 12))
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares if len(names) <= 12 else shares[:0]):
        ax.text(column, row, f"{share:.0%}", ha="center", va="center", color="white" if share > 0.55 else "black")
    ax.set_xticks(range(len(names)), names, rotation=20, ha="right")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="most probable model", ylabel="true model")
    return figure


def fit(experiment: Experiment, level: float = 0.9) -> Figure:
    """The measured results over the fitted curve and its predictive band, and their residuals by run.

    With several design variables it shows measured against predicted. An outlier is red, and a result beyond a
    detection limit is a triangle at that limit. Of many readings, the first four are drawn.
    """
    require(
        isinstance(experiment, Experiment), f"Give an experiment, such as advisor.start(history), not {experiment!r}."
    )
    require(experiment.stage, "There are no results to draw yet.")
    found, outliers = experiment.fitted(level), experiment.check_fit()["rows"]
    results = drawable(found)[:4]
    require(results, "No fit can be drawn: that takes an advisor that predicts results, and results with an order.")
    rows, design, spec = np.array(found["rows"]), found["design"], experiment.advisor.spec
    figure, axes = _grid(len(results), 2, 4.6, 3.2 if len(results) < 3 else 2.4)
    colours, edge = np.where(np.isin(rows, [row or 0 for row in outliers]), RED, BLUE), ndtri((1 + level) / 2)

    def titled(name: str) -> str:
        return _text(name) + (f" ({_text(unit)})" if (unit := spec.unit(name)) else "")

    for result, (left, right) in zip(results, axes, strict=True):
        measured, fitted, low, high, residuals = (
            np.array(result[key], float) for key in ("measured", "fitted", "low", "high", "residuals")
        )
        binary, name = result["kind"] == "binary", titled(result["name"])
        if design:
            places = np.array(design["values"])
            curve = {key: np.array(values, float) for key, values in result["curve"].items()}
            left.plot(design["grid"], curve["fitted"], color=GREY, label="fitted")
            if not binary:  # the band of a yes or no is all of 0 to 1
                band = {"color": GREY, "alpha": 0.2, "linewidth": 0, "label": f"{100 * level:g}% of results"}
                left.fill_between(design["grid"], curve["low"], curve["high"], **band)
            left.set(xlabel=titled(design["name"]), ylabel=name, xscale="log" if design["log"] else "linear")
            left.legend(frameon=False, fontsize=8)
        else:
            places = fitted
            left.plot(np.sort(fitted), np.sort(fitted), color=GREY, linewidth=1)
            if not binary:
                left.vlines(fitted, low, high, color=GREY, alpha=0.3, linewidth=4)
            left.set(xlabel=f"predicted {'probability' if binary else name}", ylabel=f"measured {name}")
        if binary:
            left.set_yticks([0, 1], [_text(str(label)) for label in result["labels"] or ("no", "yes")])
        for side, marker in ((0, "o"), (-1, "v"), (1, "^")):
            own = np.array(result["censored"]) == side
            for ax, x, y in ((left, places, measured), (right, rows, residuals)):
                ax.scatter(
                    x[own],
                    y[own],
                    c=colours[own],
                    marker=marker,
                    s=45 if side else 24,
                    alpha=0.8,
                    linewidths=0,
                    zorder=3,
                )
        right.axhspan(-edge, edge, color=GREY, alpha=0.2, linewidth=0)
        right.axhline(0, color=GREY, linewidth=1)
        right.set(xlabel="run", ylabel="residual (standard deviations)")
        right.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def drawable(fitted: dict[str, Any]) -> list[dict[str, Any]]:
    """The results of ``Experiment.fitted`` that have an order, which three or more labels lack."""
    return [result for result in fitted["results"] if len(result["labels"]) <= 2]


def training_curve(policy: Advisor) -> Figure:
    """The variational bound, less any cost, on the training batches. They include exploration."""
    trained = policy.policy
    require(trained, f"This {policy.kind} has no policy, so there is no training to draw.")
    figure, ((ax,),) = _grid(1, 1, 7, 3.0)
    seconds, _, utility = np.array(trained.provenance.curve).reshape(-1, 3).T
    ax.plot(seconds / 60, utility, color=BLUE, linewidth=1, marker="." if len(seconds) < 20 else "")
    ax.set(xlabel="minutes of training", ylabel="utility (nats)")
    return figure


def figures(diagnostics: Diagnostics) -> dict[str, Figure]:
    """All the figures that apply to a policy, by the names of their functions."""
    wanted: list[Any] = [design_paths, *((posteriors, coverage, ranks) if diagnostics.marginals else ())]
    wanted += [model_confusion] if diagnostics.confusion is not None else []
    return {plot.__name__: plot(diagnostics) for plot in wanted}
