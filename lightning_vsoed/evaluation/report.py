"""The report: one self-contained HTML page."""

import base64
import inspect
import io
import warnings
from importlib import resources
from pathlib import Path

import jinja2
import torch
from matplotlib.figure import Figure

from .. import __version__
from ..errors import require
from ..files import StrPath, write_whole
from ..live.advisor import Advisor
from ..live.experiment import Experiment
from ..problem.problem import Problem
from ..problem.variables import columns
from . import plots
from .comparison import Comparison
from .plans import compare_plans
from .scoring import planner_trajectories


def write_report(
    path: StrPath,
    policy: Advisor,
    problem: Problem,
    comparison: Comparison,
    *,
    seed: int = 0,
    bank_dir: str | None = None,
    advisor_name: str | None = None,
    problem_name: str | None = None,
    experiment: Experiment | None = None,
) -> None:
    """Write the page for an advisor, with the ``comparison`` that ``evaluate`` gave.

    Without names, the page calls the advisor by its class, and the problem by the file of its simulator.
    With a real ``experiment``, it also shows the measured results over the fit, and the check of that fit.
    """
    require(
        experiment is None or (isinstance(experiment, Experiment) and experiment.columns == policy.columns),
        f"experiment is {repr(experiment)[:80]}. Give one of this problem, such as advisor.start(history).",
    )
    trained = policy.policy
    runs = 1000 if policy.amortized else min(300, planner_trajectories(policy.horizon, 3_000))
    diagnostics = plots.Diagnostics(policy, problem, runs, seed, bank_dir)
    figures = plots.figures(diagnostics) | {"information": plots.information_by_stage(comparison)}
    figures |= {"training": plots.training_curve(trained)} if trained else {}
    figures |= {"fit": plots.fit(experiment)} if experiment and plots.drawable(experiment.fitted()) else {}
    levels = torch.tensor([0.5, 0.9])
    gaps = plots.Diagnostics(policy, problem, runs, seed, bank_dir, lost=0.2).marginals if policy.takes_missing else []
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    write_whole(
        path,
        page.render(
            policy=policy,
            subject=policy.kind,
            advisor_name=advisor_name or type(policy).__name__,
            problem_name=problem_name or _simulator_files(problem),
            version=__version__,
            advice=comparison.recommendation(),
            unknowns={model.name: [v.name for v in model.parameters] for model in policy.spec.models},
            emulation=problem.emulation,
            experiment=experiment,
            fit=experiment and experiment.check_fit(),
            past=trained and trained.provenance,
            comparison=comparison,
            plans=compare_plans(comparison.plans or {}, problem, seed, bank_dir),
            table=comparison.table(),
            images={name: _image(figure) for name, figure in figures.items()},
            coverage=[(m.name, len(m.truth), *m.coverage(levels).tolist()) for m in diagnostics.marginals],
            with_gaps={m.name: float(m.coverage(levels)[1]) for m in gaps},
            context=columns(policy.spec.context),
            exchangeable=any(model.exchangeable for model in problem.models),
        ),
    )


def _simulator_files(problem: Problem) -> str:
    """Their names without folders, which would tell a reader of the page about the writer's computer."""
    models = getattr(problem, "original", problem).models  # an emulator's own code says nothing of the problem
    codes = [getattr(inspect.unwrap(model.observe), "__code__", None) for model in models]
    files = [Path(code.co_filename) for code in codes if code]
    return ", ".join(dict.fromkeys(file.name for file in files if file.is_file()))


def _image(figure: Figure) -> dict[str, str | int]:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a name is still whole in the page's text
        figure.savefig(content, format="png", dpi=140)
    return {"data": base64.b64encode(content.getvalue()).decode(), "width": round(90 * figure.get_figwidth())}
