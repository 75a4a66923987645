"""Knowing when enough is known."""

import math
from collections.abc import Mapping
from numbers import Real

import torch
from torch import Tensor

from ..errors import require, suggest
from ..problem.spec import ProblemSpec
from ..problem.variables import columns
from ..tables.cells import parse_number
from .contract import AdvisorContract, why_no_posterior
from .marginals import unrolled
from .posterior import SUMMARY_SAMPLES, Beliefs, comparable_draws

_TARGETS = ("parameters", "prediction")


def require_early_posterior(advisor: AdvisorContract) -> None:
    require(advisor.has_posterior(0), f"{why_no_posterior(advisor)}, so it cannot stop early. Leave out until.")


class Until:
    """A rule to stop at. All its parts must hold.

    A parameter's or a prediction's name sets the most that its posterior standard deviation may be, under the
    likeliest model: a number, or a share of the posterior mean's size, such as "20%". "model", or a parameter with
    labels, sets the least probability of the likeliest one.
    """

    def __init__(self, spec: ProblemSpec, until: Mapping[str, float | str]) -> None:
        variables = [v for model in spec.models for target in _TARGETS for v in model.variables(target)]
        known = list(dict.fromkeys([*(v.name for v in variables), *columns(variables)]))
        known += ["model"] * (len(spec.models) > 1)
        require(
            isinstance(until, Mapping) and until,
            f'until is {until!r}. Give a dict, such as {{"{known[0]}": 0.05}} for a posterior standard deviation.',
        )
        self.spec, self.names = spec, list(until)
        #: The names whose goal is a probability.
        self.certain = {name for v in variables if v.labels for name in (v.name, *v.columns)}
        self.certain |= {"model"} if len(spec.models) > 1 else set()
        #: The names whose goal is a share of the posterior mean's size.
        self.relative = {name for name, goal in until.items() if isinstance(goal, str)} - self.certain
        self.goals = {name: _number(goal) for name, goal in until.items()}
        angles = {name for v in variables if v.period for name in (v.name, *v.columns)}
        for name, goal in until.items():
            require(
                name in known, f'until names "{name}"; use one of {", ".join(known[:30])}.{suggest(str(name), known)}'
            )
            most, what = math.inf, 'a number above 0, or a share of the estimate, such as "20%"'
            if name in self.certain:
                most, what = 1, "a probability, such as 0.99"
            require(0 < self.goals[name] < most, f'until["{name}"] is {goal!r}; give {what}.')
            require(
                name not in self.relative & angles,
                f'until["{name}"] is {goal!r}, but an angle has no size to take a share of. Give a number.',
            )

    def __str__(self) -> str:
        return " and ".join(
            f"{'the ' * (name == 'model')}{name} is {'known to ' * (name not in self.certain)}{self.shown(name, goal)}"
            for name, goal in self.goals.items()
        )

    def shown(self, name: str, value: float, digits: int = 6) -> str:
        """A goal or a measure as text: "±0.05", "±20%" or "99% sure"."""
        if name in self.certain:
            return f"{100 * value:.{max(digits, 3)}g}% sure"
        return f"±{float(f'{100 * value:.{digits}g}'):g}%" if name in self.relative else f"±{value:.{digits}g}"

    def met(self, beliefs: Beliefs, draws: int = SUMMARY_SAMPLES) -> Tensor:
        """``[rows]``. With the default ``draws`` it goes by the very figures of ``summary()``."""
        return self.holds(self.measures(beliefs, draws))

    def holds(self, measures: Mapping[str, Tensor]) -> Tensor:
        """Where all of ``measures`` meet their goals."""
        parts = [
            x >= self.goals[name] if name in self.certain else x <= self.goals[name] for name, x in measures.items()
        ]
        return torch.stack(parts).all(0)

    def measures(self, beliefs: Beliefs, draws: int = SUMMARY_SAMPLES) -> dict[str, Tensor]:
        """What each goal is held against, ``[rows]``: NaN where the likeliest model has no such name."""
        models, log_models = self.spec.models, beliefs.log_models
        untrained = "This policy has no posterior for the {}, which until needs. Train with it in the goal."
        require(log_models is not None or len(models) == 1, untrained.format("model"))
        chance, best = (torch.zeros(beliefs.rows, 1) if log_models is None else log_models).double().exp().max(-1)
        found = {name: torch.full_like(chance, math.nan) for name in self.names}
        for index, target in ((index, target) for index in range(len(models)) for target in _TARGETS):
            variables = models[index].variables(target)
            owners = [(v.name, column) for v in variables for column in v.columns]
            places = {name: [i for i, own in enumerate(owners) if name in own] for name in self.names}
            ruled_out = log_models is not None and not log_models[:, index].exp().any()
            if ruled_out or not any(places.values()):
                continue
            require(beliefs.has(target, index), untrained.format(target))
            samples, _ = unrolled(variables, comparable_draws(models[index], beliefs, target, index, draws))
            for name, own in ((name, samples[..., own]) for name, own in places.items() if own):
                if name in self.certain:
                    measure = (own == own.mode(0).values).double().mean(0).amin(-1)
                else:
                    measure = (own.std(0) / (own.mean(0).abs() if name in self.relative else 1)).amax(-1)
                found[name] = measure.where(best == index, found[name])
        return found | ({"model": chance} if "model" in found and len(models) > 1 else {})


def _number(goal: object) -> float:
    """A goal, with "20%" as 0.2; NaN for anything else that is no number."""
    if isinstance(goal, str) and goal.strip().endswith("%"):
        return (parse_number(goal.strip()[:-1], ".") or math.nan) / 100
    return float(goal) if isinstance(goal, Real) else math.nan
