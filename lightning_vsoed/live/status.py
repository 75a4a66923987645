"""Where an experiment stands: the one answer of ``vsoed next``, ``vsoed plan`` and the server."""

import warnings
from typing import Any

from ..errors import VsOEDWarning
from ..problem.design import DesignSpace
from .contract import why_no_posterior
from .experiment import Experiment


def status(
    experiment: Experiment, level: float = 0.9, posterior: bool = True, count: int | None = None
) -> dict[str, Any]:
    """As plain data. With ``count``, that many new designs are handed out; without, the rest of the round is shown."""
    designs = experiment.upcoming() if count is None else experiment.ask(count)
    summary = None
    if posterior and experiment.advisor.has_posterior(experiment.stage):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VsOEDWarning)  # they are in the answer
            summary = experiment.posterior().summary(level)
    return {
        "stage": experiment.stage,
        "design": designs[0] if designs else None,
        "posterior": summary,
        "warnings": experiment.warnings + (summary["warnings"] if summary else []),
        "horizon": experiment.advisor.horizon,
        "designs": designs,
        "stopped": experiment.stopped,
        "context": experiment.context,
    }


def shown_design(space: DesignSpace, design: dict[str, Any]) -> dict[str, str]:
    """Each value with the digits that its range calls for."""
    spaces = {name: part.space for part in space.parts for name in part.names}
    chosen = {part.names[0] for part, _ in space.choices}
    return {name: str(value) if name in chosen else spaces[name].show(value) for name, value in design.items()}


def in_words(experiment: Experiment, answer: dict[str, Any]) -> str:
    """The :func:`status` ``answer`` for a person."""
    stage, horizon, designs = answer["stage"], answer["horizon"], answer["designs"]
    pending = experiment.pending
    first = stage + 1 + (len(pending) - len(designs) if pending[-len(designs) :] == designs else 0)
    lines = [
        f"Experiment {number} of {horizon}: "
        + ", ".join(map(" = ".join, shown_design(experiment.advisor.space, design).items()))
        + " (a check of the model)" * experiment.is_check(design)
        for number, design in enumerate(designs, first)
    ]
    if answer["stopped"]:
        lines.append(f"You can stop: {experiment.until}.")
    elif not designs:
        done = f"All {horizon} experiments are done." if stage == horizon else "No time is left for another experiment."
        lines.append(done + (f" The goal, that {experiment.until}, was not reached." if experiment.until else ""))
    if answer["posterior"] is None:
        lines.append(f"{why_no_posterior(experiment.advisor)}.")
    else:
        lines += [f"\nAfter {stage} experiment{'s' * (stage != 1)}:", str(answer["posterior"])]
    # What is untested matters when the user is about to stop, and would be noise after every result.
    fit = answer.get("fit") or experiment.check_fit()
    if "fit" in answer or not fit["fits"] or not designs:
        lines.append(f"\n{fit}")
    return "\n".join(lines)
