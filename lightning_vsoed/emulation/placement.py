"""Where the calls go. Call number ``i`` has the same inputs under every budget, so a larger one reuses the rest.

Parameters come from a widened prior and designs are denser near their bounds, because a planner goes to the edges,
where a network is at its worst.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..problem.choice import Choice
from ..problem.distributions import draw_seed, unvalidated
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.spaces import Moves, Pair
from ..problem.times import Times
from ..problem.variables import Named, pack, unpack
from ..seeding import seeded

BLOCK = 1024  # calls that are placed together
POOL = 50_000  # prior draws, whose order statistics serve as any prior's quantiles
TAIL = 2e-4  # the prior probability at each end that is left out, since a solver may fail far beyond any real case
WIDENING = 0.4  # added to the prior's spread, in normal scores, for up to four parameters; less for more


@dataclass
class Focus:
    """Where a live experiment is: draws of one model's posterior, the designs so far, and the context."""

    parameters: Tensor | None  # [draws, columns], if the model has a posterior
    designs: Tensor  # [experiments, design]
    context: Tensor  # [columns]
    key: str  # differs between histories


class Placement:
    """The inputs of one model's calls."""

    def __init__(self, problem: Problem, model: Model, key: tuple[int | str, ...], focus: Focus | None = None) -> None:
        self.problem, self.model, self.key, self.focus = problem, model, key, focus
        self.variables = model.prior.variables + model.nuisance.variables
        alone = {names[0] for names in model.prior.factors + model.nuisance.factors if len(names) == 1}
        self.scalars = [v for v in self.variables if v.name in alone and not v.shape]
        self.widening = 1 + WIDENING / math.sqrt(max(1, sum(v.size for v in self.variables) / 4))
        with seeded(*key, "pool"), unvalidated():
            pool = model.sample(POOL) if len(self.scalars) else {}
            self.quantiles = {v.name: pool[v.name].double().sort().values for v in self.scalars}
            self.sobol_seed = draw_seed() % 2**31
        self._blocks: dict[int, Named] = {}

    def inputs(self, numbers: list[int], stage: int = 0) -> Named:
        """As ``Calls`` holds them. ``numbers`` are in rising order."""
        index = torch.tensor(numbers)
        parts = [
            (self._block(block), index[index // BLOCK == block] % BLOCK) for block in (index // BLOCK).unique().tolist()
        ]
        inputs = {name: torch.cat([block[name][rows] for block, rows in parts]) for name in parts[0][0]}
        return inputs | {"number": index.double(), "stage": torch.full((len(index),), float(stage)).double()}

    def following(self, numbers: list[int], before: Named, results: Named) -> Named:
        """Inputs one stage after the calls ``before``, which gave ``results``."""
        stage, space, count = int(before["stage"][0]) + 1, self.problem.design, len(numbers)
        inputs = self.inputs(numbers, stage)
        with seeded(*self.key, "following", numbers[0]):
            rows = torch.arange(count) % len(before["stage"])
            last = before["design"][rows]
            # Some keep their parameters and their design, and so reach the states that a long push leads to.
            kept = torch.rand(count, 1) < 0.5
            for name in ("parameters", "context"):
                inputs[name] = before[name][rows].where(kept, inputs[name])
            design = last.where(torch.rand(count, 1) < torch.linspace(0, 0.9, count)[:, None], inputs["design"])
            for part in (part for part in space.parts if isinstance(part.space, Times | Moves)):
                past = last[:, None, part.columns].expand(-1, stage, -1)
                anywhere = part.space.decode(2 * torch.rand_like(past[:, 0]) - 1, past, space.horizon)
                design[:, part.columns] = anywhere.where(
                    torch.rand(count, 1) < 0.2, part.space.random(past, space.horizon)
                )
        return inputs | {"design": design, "last design": last} | {f"last.{k}": x[rows] for k, x in results.items()}

    def _block(self, block: int) -> Named:
        if block not in self._blocks:
            engine = SobolEngine(len(self.scalars) + self.problem.design.action_size, True, self.sobol_seed)
            shares = engine.fast_forward(block * BLOCK).draw(BLOCK, dtype=torch.float64)
            with seeded(*self.key, "block", block), unvalidated():
                context = pack(self.problem.context.variables, self.problem.context.sample(BLOCK), shares)
                inputs = {
                    "parameters": self._parameters(shares[:, : len(self.scalars)]),
                    "design": self._designs(shares[:, len(self.scalars) :]),
                    "context": context,
                }
                self._blocks[block] = inputs if self.focus is None else self._focused(inputs, self.focus)
        return self._blocks[block]

    def _parameters(self, shares: Tensor) -> Tensor:
        values = self._tempered_draws() if len(self.scalars) < len(self.variables) else {}
        cut = torch.special.ndtr(torch.special.ndtri(torch.tensor(TAIL)) / self.widening)
        wider = torch.special.ndtr(self.widening * torch.special.ndtri(cut + (1 - 2 * cut) * shares))
        for variable, plain, wide in zip(self.scalars, shares.T, wider.T, strict=True):
            place, quantiles = (plain if variable.discrete else wide) * (POOL - 1), self.quantiles[variable.name]
            below = place.long().clamp(max=POOL - 2)
            values[variable.name] = (
                quantiles[below] if variable.discrete else quantiles[below].lerp(quantiles[below + 1], place - below)
            )
        return pack(self.variables, values, shares)

    def _tempered_draws(self) -> Named:
        """For arrays and joint priors, which have no quantiles: every other draw is resampled towards the tails."""
        model, count = self.model, 8 * BLOCK
        values = model.sample(count)
        values |= {v.name: values[v.name][:1].expand(count) for v in self.scalars}
        log_prior = model.prior.log_prob(values, count) + model.nuisance.log_prob(values, count, regular=True)
        log_weight = ((self.widening**-2 - 1) * log_prior).nan_to_num(0.0, 0.0, 0.0)
        weight = (log_weight - log_weight.quantile(0.99)).clamp(-30, 0).exp()
        rows = torch.arange(BLOCK)
        rows[::2] = BLOCK + torch.multinomial(weight[BLOCK:], BLOCK // 2)[torch.randperm(BLOCK // 2)]
        return {name: x[rows] for name, x in values.items()}

    def _designs(self, shares: Tensor) -> Tensor:
        space = self.problem.design
        past = shares.new_zeros(BLOCK, 0, space.size)
        action = 2 * shares - 1
        action = 0.5 * action - 0.5 * (math.pi * shares).cos()  # between even and the arcsine law
        for part, choice in space.choices:
            action[:, part.actions] = (shares[:, part.actions] * len(choice.values)).floor()
        design, even = space.decode(action, past), space.random(past)
        for part in space.parts:
            if isinstance(part.space, Times | Moves) and "history" not in self.model.observe_wants:
                design[:, part.columns] = part.space.low + part.space.span * (action[:, part.actions] + 1) / 2
            elif isinstance(part.space, Pair) or (space.region and not isinstance(part.space, Choice)):
                design[::2, part.columns] = even[::2, part.columns]
        return design

    def _focused(self, inputs: Named, focus: Focus) -> Named:
        """Posterior draws, each pushed away from another so that they cover the posterior's tails."""
        prior, parameters = self.model.prior, inputs["parameters"]
        if focus.parameters is not None:
            first, second = (focus.parameters[torch.randint(len(focus.parameters), (BLOCK,))] for _ in range(2))
            low, high = (torch.cat(ends) for ends in zip(*(v.bounds() for v in prior.variables), strict=True))
            whole = torch.tensor([v.discrete for v in prior.variables for _ in range(v.size)])
            pushed = first.where(whole, first + torch.rand(BLOCK, 1) * (first - second))
            allowed = (whole | ((low < pushed) & (pushed < high))).all(1, keepdim=True)
            pushed = pushed.where(allowed, first)
            allowed = prior.log_prob(unpack(prior.variables, pushed), BLOCK).isfinite()[:, None]
            parameters[:, : first.shape[1]] = pushed.where(allowed, first)
        if len(focus.designs):  # the results so far must be explained, whatever comes next
            rows = torch.rand(BLOCK) < 0.3
            inputs["design"][rows] = focus.designs[torch.randint(len(focus.designs), (int(rows.sum()),))]
        return inputs | {"context": focus.context.expand(BLOCK, -1)}
