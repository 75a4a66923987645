"""An advisor in a world that differs from its model: its bias, its coverage, and how often its check fires."""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .. import limits
from ..errors import require, require_count
from ..files import StrPath
from ..live.advisor import Advisor
from ..live.checks import RefusedResult, require_possible
from ..live.fit import check_fit, looks_at, misfit_warnings
from ..problem.problem import Problem
from ..problem.trajectories import History, Trajectories
from ..problem.variables import columns, width
from ..seeding import seeded
from ..simulation.designer import Designer, Proposal
from ..simulation.problem_fingerprint import declared_fingerprint, problem_changes
from ..simulation.simulator import Simulator
from .marginals import marginals, mean_with_error

LEVEL = 0.9  # of the intervals whose coverage is counted
RUNS = 200  # by default, which gives a share to 3.5 points or better
BATCH = 25  # small, since the particles of a batch are made anew when one of its runs is refused


def world_for(advisor: Advisor, truth: Problem, bank_dir: StrPath | None = None) -> Simulator:
    """The simulator of ``truth``, which must take the advisor's designs and give its kind of results."""
    require(isinstance(truth, Problem), f"truth is {repr(truth)[:80]}. Give another vsoed.Problem.")
    world = Simulator(truth, bank_dir)
    ours, theirs = advisor.spec, world.spec
    changes = [change.text for change in problem_changes(declared_fingerprint(ours), declared_fingerprint(theirs))]
    for name, old, new in (
        ("the horizon", ours.horizon, theirs.horizon),
        ("the batch", ours.batch, theirs.batch),
        ("the order of the designs", advisor.design_names, list(truth.design.names)),
        (
            "the order of the columns",
            columns(ours.context + ours.observations),
            columns(theirs.context + theirs.observations),
        ),
    ):
        changes += [f"{name} was {old} and is now {new}"] * (old != new)
    require(
        not changes, f"truth may differ from the problem only in its models and priors, but {''.join(changes[:1])}."
    )
    return world


def score_in_world(world: Simulator, designer: Designer, believer: Advisor, runs: int, seed: int) -> dict[str, Any]:
    """Means with their errors. Bias and coverage are over the runs that ``believer`` took to their end."""
    require_count(runs, "The number of trajectories", 2, limits.BATCH)
    shares: dict[str, list[Tensor]] = defaultdict(list)
    estimates: dict[str, dict[str, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    for start in range(0, runs, BATCH):
        follower = _Follower(world, designer, believer, min(BATCH, runs - start))
        with seeded(seed, "truth", start):
            batch = world.roll_out(follower, len(follower.refused), "test", start)
            history, flagged = follower.look(batch.history()), torch.ones_like(follower.refused)
            if history is not None:
                flagged = _flagged(believer, history)
                for name, own in _errors(world, believer, batch, history, ~follower.refused).items():
                    for key, values in own.items():
                        estimates[name][key].append(values)
        for key, values in (("flagged", flagged), ("warned", follower.warned), ("refused", follower.refused)):
            shares[key].append(values | follower.refused)
    parameters = {name: {key: mean_with_error(x) for key, x in own.items()} for name, own in estimates.items()}
    return {"trajectories": runs, "parameters": parameters} | {key: mean_with_error(x) for key, x in shares.items()}


class _Follower:
    """A designer that also does what ``tell`` does with each result: it refuses an impossible one, or warns."""

    def __init__(self, world: Simulator, designer: Designer, believer: Advisor, count: int) -> None:
        self.world, self.designer, self.believer = world, designer, believer
        self.refused, self.warned = torch.zeros(2, count, dtype=torch.bool)

    def __call__(self, history: History) -> Proposal:
        # A policy's own warnings are of the whole history, so they need only the look at its end.
        taken = self.look(history) if self.believer.exact_posterior else history
        return self.world.random(history) if taken is None else self.designer(taken)

    def look(self, history: History) -> History | None:
        """The histories, with a sound one standing in for each that is refused; ``None`` if all are."""
        believer = self.believer
        while not self.refused.all():
            sound = int((~self.refused).nonzero()[0])
            taken = history[torch.arange(len(history)).masked_fill(self.refused, sound)]
            try:
                require_possible(believer.spec, believer.space, taken)
                diagnoses = believer.diagnose(taken)
            except RefusedResult as refusal:
                self.refused[sound if self.refused[refusal.row] else refusal.row] = True
                continue
            self.warned[[diagnosis.row for diagnosis in diagnoses]] = True
            due = history.stage and not history.pending and looks_at(history.stage, believer.horizon)
            for row, predictive in enumerate(believer.predictives(taken) if due and believer.exact_posterior else []):
                if not self.warned[row]:
                    self.warned[row] = bool(misfit_warnings(believer, taken[row : row + 1], predictive, _places(taken)))
            return taken
        return None


def _places(history: History) -> list[str]:
    return [""] * history.stage


def _flagged(believer: Advisor, history: History) -> Tensor:
    predictives, diagnoses, flagged = believer.predictives(history), believer.diagnose(history), []
    for row in range(len(history)):
        own = [diagnosis for diagnosis in diagnoses if diagnosis.row == row]
        predictive = predictives[row] if predictives else None
        flagged.append(not check_fit(believer, history[row : row + 1], predictive, own, _places(history))["fits"])
    return torch.tensor(flagged)


def _errors(
    world: Simulator, believer: Advisor, batch: Trajectories, history: History, kept: Tensor
) -> dict[str, dict[str, Tensor]]:
    """Of each quantity that the true model shares by name with the believer's likeliest one."""
    if not believer.has_posterior(believer.horizon):
        return {}
    beliefs, models = believer.believe(history), believer.spec.models
    likeliest = torch.zeros_like(batch.model) if beliefs.log_models is None else beliefs.log_models.argmax(1)
    true, matrices = _true_values(world, batch), {}
    for target, field in (("parameters", "parameters"), ("prediction", "predictions")):
        matrix = torch.full(
            (len(batch), max(width(m.variables(target)) for m in models)), math.nan, dtype=torch.float64
        )
        for index, model in enumerate(models):
            for i, name in enumerate(columns(model.variables(target))):
                matrix[likeliest == index, i] = true[name][likeliest == index] if name in true else math.nan
        matrices[field] = matrix
    found = {}
    for marginal in marginals(believer.spec, [beliefs], dataclasses.replace(batch, model=likeliest, **matrices)):
        if (own := marginal.truth.isfinite() & kept[marginal.rows]).any():
            error, covered = marginal.samples.mean(0) - marginal.truth, marginal.covered(torch.tensor([LEVEL]))[:, 0]
            found[marginal.name] = {"bias": error[own], "sd": marginal.samples.std(0)[own], "coverage": covered[own]}
    return found


def _true_values(world: Simulator, batch: Trajectories) -> dict[str, Tensor]:
    """By column, ``[batch]``: NaN in the runs whose model lacks it."""
    found: dict[str, Tensor] = {}
    for index, (model, spec) in enumerate(zip(world.problem.models, world.spec.models, strict=True)):
        for variables, matrix in (
            (spec.parameters, batch.parameters),
            (model.nuisance.variables, batch.nuisance),
            (spec.predictions, batch.predictions),
        ):
            for name, values in zip(columns(variables), matrix.T, strict=False):
                found[name] = values.where(batch.model == index, found.get(name, math.nan))
    return found
