"""The report: one self-contained HTML page."""

import base64
import io
import warnings
from importlib import resources

import jinja2
import torch
from matplotlib.figure import Figure

from ..files import StrPath, write_whole
from ..live.advisor import Advisor
from ..problem.problem import Problem
from ..problem.variables import columns
from . import plots
from .comparison import Comparison
from .scoring import planner_trajectories


def write_report(
    path: StrPath,
    policy: Advisor,
    problem: Problem,
    comparison: Comparison,
    *,
    seed: int = 0,
    bank_dir: str | None = None,
) -> None:
    """Write the page for an advisor, with the ``comparison`` that ``evaluate`` gave."""
    trained = policy.policy
    runs = 1000 if policy.amortized else min(300, planner_trajectories(policy.horizon, 3_000))
    diagnostics = plots.Diagnostics(policy, problem, runs, seed, bank_dir)
    figures = plots.figures(diagnostics) | {"information": plots.information_by_stage(comparison)}
    figures |= {"training": plots.training_curve(trained)} if trained else {}
    levels = torch.tensor([0.5, 0.9])
    gaps = plots.Diagnostics(policy, problem, runs, seed, bank_dir, lost=0.2).marginals if policy.takes_missing else []
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    write_whole(
        path,
        page.render(
            policy=policy,
            subject=policy.kind,
            past=trained and trained.provenance,
            comparison=comparison,
            table=comparison.table(),
            images={name: _image(figure) for name, figure in figures.items()},
            coverage=[(m.name, len(m.truth), *m.coverage(levels).tolist()) for m in diagnostics.marginals],
            with_gaps={m.name: float(m.coverage(levels)[1]) for m in gaps},
            context=columns(policy.spec.context),
            exchangeable=any(model.exchangeable for model in problem.models),
        ),
    )


def _image(figure: Figure) -> dict[str, str | int]:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a name is still whole in the page's text
        figure.savefig(content, format="png", dpi=140)
    return {"data": base64.b64encode(content.getvalue()).decode(), "width": round(90 * figure.get_figwidth())}
