"""The pictures in docs/images and the example history, from the shipped policies and the results.

python benchmarks/figures.py
"""

import json
import runpy
from pathlib import Path

import torch
from matplotlib.figure import Figure

import lightning_vsoed as vsoed
from lightning_vsoed.cases import BUILT_IN

ROOT = Path(__file__).parents[1]
IMAGES, RESULTS = ROOT / "docs" / "images", ROOT / "benchmarks" / "results"


def designs() -> None:
    for path in sorted((ROOT / "data" / "policies").glob("*.safetensors")):
        policy = vsoed.Policy.load(path)
        problem = BUILT_IN[policy.provenance.problem](**policy.provenance.problem_args)
        figure = vsoed.plots.design_paths(vsoed.plots.Diagnostics(policy, problem, trajectories=4, seed=1))
        figure.savefig(IMAGES / f"{path.stem}.png", dpi=85, bbox_inches="tight")


def gallery() -> None:
    """For each field, one design of each problem in three runs of the planner."""
    shown = {"adaptive_test": "difficulty", "discounting": "days", "formulation": "ethanol"}
    for folder in sorted({path.parent for path in ROOT.glob("examples/*/*.py")}):
        paths = sorted(folder.glob("*.py"))
        figure = Figure(figsize=(2.9 * len(paths), 2.5), layout="constrained")
        for ax, path in zip(figure.subplots(1, len(paths)), paths, strict=True):
            problem = runpy.run_path(str(path))["problem"]
            runs = vsoed.plots.Diagnostics(vsoed.Planner(problem), problem, trajectories=3, seed=1).trajectories
            name = shown.get(path.stem, problem.design.names[0])
            values = problem.design.named(runs.designs, torch.float64)[name]
            joined = problem.batch == 1 and values.is_floating_point() and path.stem != "items"
            ax.plot(range(1, problem.horizon + 1), values.T, ".", linestyle="-" if joined else "", linewidth=0.7)
            log = any(name in part.names and getattr(part.space, "log", False) for part in problem.design.parts)
            ax.set(title=path.stem, xlabel="experiment", ylabel=name, yscale="log" if log else "linear")
            ax.xaxis.get_major_locator().set_params(integer=True)
            ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(IMAGES / f"gallery-{folder.name}.png", dpi=80)


def result(name: str) -> tuple[dict, torch.Tensor, torch.Tensor]:
    """A benchmark's record, and its curve as minutes and nats."""
    record = json.loads((RESULTS / f"{name}.json").read_text())
    seconds, bound = torch.tensor(record["curve"]).T
    return record, seconds / 60, bound


def score_against_time() -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax = figure.subplots()
    for name in ("source", "ces"):
        record, minutes, bound = result(f"{name}-0")
        (line,) = ax.plot(minutes, bound, label=name)
        ax.plot(minutes[-1], record["scores"]["adaptive"]["utility"]["mean"], "o", color=line.get_color())
    title = "Lines: the bound in training. Dots: the final adaptive bound."
    ax.set(xlabel="minutes on one core", ylabel="nats", title=title)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(IMAGES / "score-against-time.png", dpi=100)


def papers_recipe() -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    titles = {"source": "Two sources, 4 experiments", "sir": "SIR"}
    colors = {"gmm-tig": "C0", "gmm-iig": "C1", "flow-tig": "C2", "flow-iig": "C3"}
    for ax, (case, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for path in sorted(RESULTS.glob(f"paper/{case}-*.json")):
            record, minutes, bound = result(f"paper/{path.stem}")
            kind = path.stem.removeprefix(f"{case}-")
            ax.plot(minutes, bound, linewidth=1, label=kind, color=colors[kind])
            ax.plot(minutes[-1], (record["spce"] or record["variational"])["mean"], "o", color=colors[kind])
        ax.axhline(record["random"]["mean"], color="grey", linestyle="--", linewidth=1, label="random designs")
        ax.set(xlabel="minutes on one core", ylabel="nats", title=title, ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), frameon=False, loc="outside right center")
    figure.supxlabel("Lines: the bound in training, with exploration. Dots: the final score.", fontsize="medium")
    figure.savefig(IMAGES / "papers-recipe.png", dpi=100)


def example_history() -> None:
    """Twelve simulated measurements of sources at (0.8, -0.5) and (-1.1, 0.6)."""
    torch.manual_seed(0)
    experiment = vsoed.Policy.load(ROOT / "data" / "policies" / "source.safetensors").start()
    truth = dict(zip(("x1", "y1", "x2", "y2"), torch.tensor([0.8, -0.5, -1.1, 0.6]), strict=True))
    for _ in range(12):
        design = {name: round(value, 3) for name, value in experiment.ask().items()}
        reading = vsoed.cases.source().models[0].observe(truth, design)["log_intensity"].sample()
        experiment.tell({"log_intensity": round(float(reading), 2)}, design)
    experiment.save(ROOT / "data" / "histories" / "source.csv")


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    example_history()
    designs()
    gallery()
    score_against_time()
    papers_recipe()
