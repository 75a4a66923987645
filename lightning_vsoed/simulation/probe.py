"""What a short run of ``observe`` shows that one call cannot: hidden noise, the results that it can give, angles."""

import copy
import dataclasses
import math
import random
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..problem.censored import Censored
from ..problem.distributions import bounds_of, support_of
from ..problem.possible import Limit, Possible
from ..problem.precision import LARGE_COUNT, coarse
from ..problem.trajectories import History
from ..problem.variables import Named, Variable, columns, pack, unpack, width
from ..seeding import seeded
from .bank import presimulate
from .ends import linear_limit
from .functions import Functions, copies
from .mixing import as_matrix, require_separate_rows
from .outputs import Outcomes, realize, realize_all

STAGES = 64  # the longest rollout that is traced
MIXING_STAGES = 3  # enough for a function that reads its history to have some
TURNS = (2 * math.pi, 360.0)  # in radians and in degrees
PART_OF_A_TURN = 0.37  # near no simple fraction, so that a shorter period is not mistaken for no effect


class Trace:
    """One model's outcomes along some histories at random designs. It can be run again with a change."""

    def __init__(self, functions: Functions, index: int, experiments: int, most_stages: int = STAGES) -> None:
        self.functions, self.index, self.model = functions, index, functions.problem.models[index]
        problem, model = functions.problem, self.model
        self.whole = not model.ordered or problem.horizon <= most_stages
        stages = min(problem.horizon, most_stages) if model.ordered else 1
        rows = max(15, experiments // stages) | 1
        with seeded("trace"):
            if model.bank is None:
                self.values, self.state = model.sample(rows), {}
            else:  # it is slow, so a few of its simulations are used many times
                self.values, self.state = (
                    {k: x[torch.arange(rows) % 7] for k, x in own.items()} for own in presimulate(model, 7)
                )
            self.context = functions.draw_context(rows)
            self.designs = torch.zeros(rows, 0, problem.design.size, dtype=torch.float64)
            space = problem.design.until(stages) if stages == 1 < problem.horizon else problem.design
            for _ in range(stages):
                self.designs = torch.cat([self.designs, space.random(self.designs)[:, None]], 1)
        self.used_generator = False  # whether observe() itself took random numbers
        self.found, self.observations = self.run(0)

    def run(self, seed: int, values: Named | None = None, told: Tensor | None = None) -> tuple[list[Outcomes], Tensor]:
        """The outcomes and the observations by stage. With ``told``, those are the history that ``observe`` reads."""
        functions, model, designs = self.functions, self.model, self.designs
        state, found = copy.deepcopy(self.state), []
        observations = designs.new_zeros(*designs.shape[:2], width(functions.observations))
        for stage in range(designs.shape[1]):
            own = {name: x.clone() for name, x in (values or self.values).items()}
            earlier = observations if told is None else told
            history = functions.history(designs[:, :stage].clone(), earlier[:, :stage], model.dtype)
            with seeded("trace", seed, stage):
                before = _generator_states()
                found.append(
                    functions.outcomes(model, own, designs[:, stage].clone(), stage, history, state, self.context)
                )
                self.used_generator |= before != _generator_states()
                realized = realize_all(found[-1], functions.observations, "observe")
            observations[:, stage] = pack(functions.observations, realized, designs)
        return found, observations

    def why_no_density(self) -> str | None:
        """Why the distributions that ``observe`` gives are not the likelihood, if they are not."""
        again, _ = self.run(1, told=self.observations)
        for stage, both in enumerate(zip(self.found, again, strict=True)):
            for name, value in unpack(self.functions.observations, self.observations[:, stage]).items():
                usable = value.nan_to_num(0.0, 0.0, 0.0)
                try:
                    first, second = (_log_prob(own[name], usable) for own in both)
                except NotImplementedError:
                    return f'the distribution of "{name}" has no log_prob'
                if not first.isclose(second, rtol=1e-4, atol=1e-4, equal_nan=True).all():
                    return f'observe draws noise of its own, so the distribution of "{name}" is not its likelihood'
        return None

    def require_separate_rows(self, noisy: bool) -> None:
        """Refuse an ``observe`` that mixes the rows of its batch. With ``noisy``, it may draw noise itself."""

        def by_stage(found: list[Outcomes], observations: Tensor) -> Tensor:
            if noisy:
                return observations[:, :MIXING_STAGES]
            matrices = [as_matrix(own.values(), len(observations)) for own in found[:MIXING_STAGES]]
            return torch.nn.utils.rnn.pad_sequence([x.T for x in matrices]).permute(2, 1, 0)

        def observed(rows: Tensor) -> Tensor:
            return by_stage(*self._of_rows(rows).run(0, told=self.observations[rows]))

        require_separate_rows(observed, self._inputs(), by_stage(self.found, self.observations), noisy, "observe")

    def require_separate_predictions_and_costs(self) -> None:
        """The same for ``predict`` and ``cost``."""
        functions, every = self.functions, torch.arange(len(self.designs))

        def predicted(rows: Tensor) -> Tensor:
            own = self._of_rows(rows)
            found = functions.predicted(self.index, copies(own.values), own.context, own.state)
            return as_matrix(map(realize, found.values()), len(rows))[:, None]

        def cost(rows: Tensor) -> Tensor:
            own = self._of_rows(rows)
            history = History(own.designs[:, :-1], self.observations[rows, : own.designs.shape[1] - 1], own.context)
            return functions.cost(own.designs[:, -1], history).double()[:, None, None]

        for role, function, given in (
            ("predict", predicted, self.model.predict),
            ("cost", cost, functions.problem.cost),
        ):
            if given is not None:
                with seeded("mixing"):
                    whole = function(every)
                    require_separate_rows(function, self._inputs(), whole, not whole.equal(function(every)), role)

    def _inputs(self) -> Tensor:
        return as_matrix([*self.values.values(), self.context, self.designs[:, 0]], len(self.designs))[:, 1:]

    def _of_rows(self, rows: Tensor) -> "Trace":
        """The first stages of some rows, which may be repeated."""
        other = copy.copy(self)
        other.values, other.state = ({k: x[rows] for k, x in named.items()} for named in (self.values, self.state))
        other.context, other.designs = self.context[rows], self.designs[rows, :MIXING_STAGES]
        return other

    def periods(self, variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
        """A parameter whose prior spans one turn is an angle, if a turn changes nothing and a part of one does."""
        found = []
        for variable in variables:
            turn = turn_of(variable)
            if (
                turn
                and not self._shift_matters(variable.name, turn)
                and self._shift_matters(variable.name, PART_OF_A_TURN * turn)
            ):
                low, high = variable.bounds()
                variable = dataclasses.replace(variable, period=(float(low[0]), float(high[0])))
            found.append(variable)
        return tuple(found)

    def _shift_matters(self, name: str, shift: float) -> bool:
        try:
            _, moved = self.run(0, self.values | {name: self.values[name] + shift}, self.observations)
        except Exception:  # outside its prior, a parameter that is no angle may break anything
            return True
        same = (moved - self.observations).abs() <= 1e-2 * self.observations.std((0, 1))
        return bool(same.all(-1).double().mean() < 0.97)

    def known_inputs(self) -> Named:
        """The design and the context of each experiment by column, ``[rows * stages]``."""
        inputs = self.functions.problem.design.named(self.designs.flatten(0, 1), torch.float64)
        context = self.context.repeat_interleave(self.designs.shape[1], 0).unbind(-1)
        return inputs | dict(zip(columns(self.functions.context), context, strict=True))

    def possible(self) -> Iterator[Possible]:
        """The ends of each distribution's support, where they are the same for all parameters."""
        functions, (rows, stages, _), inputs = self.functions, self.designs.shape, self.known_inputs()
        in_rare_states = self._in_rare_states()
        for variable, seen in zip(
            functions.observations, unpack(functions.observations, self.observations).values(), strict=True
        ):
            own: list[Any] = [found[variable.name] for found in self.found]
            if not all(isinstance(outcome, Distribution) and support_of(outcome) is not None for outcome in own):
                continue
            support, seen = support_of(own[0]), seen.reshape(rows * stages, -1)
            low, high = self._ends(self.found, variable)
            slack = 1e-6 * seen.abs()
            if ((seen < low - slack) | (seen > high + slack)).any():  # its support is not what it says
                continue
            both = zip((low, high), self._ends(in_rare_states, variable), strict=True)
            low, high = (usual.where(usual == rare, math.nan) for usual, rare in both)
            for i, name in enumerate(variable.columns):
                ends = self._limit(low[:, i], inputs), self._limit(high[:, i], inputs)
                above = type(support) is constraints.greater_than and bool((seen[:, i] > low[:, i]).all())
                if any(ends):
                    yield Possible(name, *ends, above=above)
            counted = isinstance(support, constraints.multinomial)
            summed = len(variable.shape) == 1 and (counted or support in (constraints.simplex, constraints.one_hot))
            if summed and (total := self._limit(seen.sum(1).round(), inputs)):
                yield Possible(variable.name, total, total, total=True)

    def _ends(self, by_stage: list[Outcomes], variable: Variable) -> list[Tensor]:
        """The lower and the upper ends of its support, each ``[rows * stages, columns]``."""
        rows, outcomes = len(self.designs), [found[variable.name] for found in by_stage]
        return [
            torch.stack([end.expand(rows, *variable.shape) for end in ends], 1).reshape(-1, variable.size)
            for ends in zip(*map(bounds_of, outcomes), strict=True)  # type: ignore[arg-type]
        ]

    def _in_rare_states(self) -> list[Outcomes]:
        """The outcomes with each discrete unknown spread evenly over its range, if the draws have left out states."""
        spread = {}
        for variable in (x for x in self.model.prior.variables + self.model.nuisance.variables if x.discrete):
            drawn, (low, high) = self.values[variable.name], variable.bounds()
            if len(drawn.unique()) < (states := float(high.max() - low.min()) + 1) < math.inf:
                with seeded("trace", variable.name):
                    spread[variable.name] = (low.min() + (states * torch.rand(drawn.shape)).floor()).to(drawn)
        if spread and self.model.bank is None:
            # A simulator need not take a state that its prior rules out.
            with suppress(ArithmeticError, LookupError, RuntimeError, ValueError):
                return self.run(0, self.values | spread, self.observations)[0]
        return self.found

    def _limit(self, ends: Tensor, inputs: Named) -> Limit | None:
        """The constant or the linear function of the inputs that gives ``ends``, if there is one."""
        if not ends.isfinite().all():
            return None
        if (ends == ends[0]).all():
            return Limit(float(ends[0])) if self.whole or float(ends[0]) in (0, 1) else None
        return linear_limit(ends, inputs) if self.whole else None


def turn_of(variable: Variable) -> float | None:
    """The turn, in radians or degrees, that a parameter's prior spans, if it is not known as an angle already."""
    low, high = variable.bounds()
    if variable.kind != "real" or variable.period or len(low.unique()) > 1 or len(high.unique()) > 1:
        return None
    return next((turn for turn in TURNS if abs(float(high[0] - low[0]) / turn - 1) < 2e-3), None)


def coarse_outcome(outcome: Tensor | Distribution, values: Tensor) -> bool:
    """Whether float32 is too coarse for ``values [count, ...]``, or for the likelihood of ``outcome``."""
    flat = values.reshape(len(values), -1).double()
    size, spread = flat.abs().nanmedian(0).values, flat.amax(0) - flat.amin(0)
    if isinstance(outcome, Distribution):
        if getattr(support_of(outcome), "is_discrete", False):
            return bool(size.max() > LARGE_COUNT)
        loc, scale = (
            vars(outcome.base_dist if isinstance(outcome, Censored) else outcome).get(name, 0)
            for name in ("loc", "scale")
        )
        located = isinstance(loc, Tensor) and isinstance(scale, Tensor) and loc.shape == scale.shape
        if located and ((loc.abs() / scale).nanmedian() > 1e5 or not 1e-12 < scale.nanmedian() < 1e12):
            return True
    return any(coarse(a, b) for a, b in zip(size.tolist(), spread.tolist(), strict=True) if b or a > 1e3)


def _log_prob(outcome: Any, value: Tensor) -> Tensor:
    single = any(isinstance(x, Tensor) and x.dtype == torch.float32 for x in vars(outcome).values())
    try:
        return outcome.log_prob(value.float() if single else value)
    except (RuntimeError, IndexError, ValueError) as error:
        if isinstance(error, NotImplementedError):
            raise
        return value.new_zeros(())  # its arguments are not valid, which a rollout reports with their cause


def _generator_states() -> tuple[Any, ...]:
    numpy: Any = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), numpy[1].tobytes(), numpy[2:], random.getstate()
