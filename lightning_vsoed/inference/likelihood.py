"""One model's explicit likelihood, for a batch of histories with parameter draws of their own."""

import copy
import math
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import require
from ..problem.distributions import unvalidated
from ..problem.trajectories import History
from ..problem.variables import Named, columns, pack, unpack, width
from ..seeding import seeded
from ..simulation.outputs import realize
from ..simulation.simulator import Simulator
from .observations import Gaussian, ObservationDistribution, Output, joint_distribution

CHUNK = 2**16  # rows in one call of the simulator: its temporaries then stay in the cache


def why_no_likelihood(simulator: Simulator) -> str | None:
    """Why the likelihood of a history cannot be computed, if it cannot."""
    if not simulator.explicit:
        return simulator.why_implicit
    if any(model.bank or "state" in model.observe_wants for model in simulator.problem.models):
        return "the simulator keeps a hidden state or reads a bank"
    return None


def likelihoods_of(simulator: Simulator) -> list["ModelLikelihood"]:
    """One for each model. Each learns what its simulator reads and returns, so build them once and hand them on."""
    why = why_no_likelihood(simulator)
    require(not why, f"This needs a likelihood, but {why}. vsoed.train() needs only simulations.")
    return [ModelLikelihood(simulator, index) for index in range(len(simulator.problem.models))]


def spread(x: Tensor, times: int) -> Tensor:
    """Each row ``times`` over, ``[batch * times, ...]``, with the batch contiguous. One row is not copied."""
    return x.movedim(0, -1)[..., None].expand(*x.shape[1:], len(x), times).flatten(-2).movedim(-1, 0)


class ModelLikelihood:
    """Draws are ``[batch, count, width]``: the columns of the parameters, then those of the nuisance."""

    def __init__(self, simulator: Simulator, index: int = 0) -> None:
        self.simulator, self.index, self.model = simulator, index, simulator.problem.models[index]
        self.variables = self.model.prior.variables + self.model.nuisance.variables
        self.dtypes = self.model.prior.dtypes | self.model.nuisance.dtypes
        self.reads_history = "history" in self.model.observe_wants
        self.ordered = self.reads_history or "stage" in self.model.observe_wants
        self._result_dtypes: dict[str, torch.dtype] = {}

    def widened(self) -> "ModelLikelihood":
        """The same in float64, if the simulator takes that and agrees with itself on the pilot; or else this one."""
        if self.model.dtype == torch.float64:
            return self
        wide = copy.copy(self)
        wide.model, wide._result_dtypes = self.model.widened(), {}
        wide.dtypes = wide.model.prior.dtypes | wide.model.nuisance.dtypes
        pilot = self.simulator.pilot()
        pilot = pilot[pilot.model == self.index][:64]
        sizes = width(self.model.prior.variables), width(self.model.nuisance.variables)
        truths = torch.cat([pilot.parameters[:, : sizes[0]], pilot.nuisance[:, : sizes[1]]], 1)[:, None]
        history = pilot.history(min(3, self.simulator.problem.horizon))
        try:
            close = (wide.log_prob(truths, history) - self.log_prob(truths, history)).abs() < 1
        except (RuntimeError, TypeError, ValueError):  # such as a product with a matrix in float32
            return self
        return wide if close.double().mean() > 0.9 else self

    def prior_draws(self, count: int) -> Tensor:
        """``[count, width]`` in float64."""
        return pack(self.variables, self.model.sample(count), torch.empty(count))

    def named(self, draws: Tensor, times: int = 1) -> Named:
        """As the user's functions get them, each row's draws ``times`` over: ``[batch * times * count, ...]``."""
        values = {}
        for name, x in unpack(self.variables, draws).items():
            own = x.new_empty(len(x), times, *x.shape[1:], dtype=self.dtypes[name])
            if times > 1:  # the draws are strided and in float64, so they are converted once and not for each copy
                x = x.to(own.dtype, memory_format=torch.contiguous_format)
            values[name] = own.copy_(x[:, None]).flatten(0, 2)
        return values

    def outputs(self, draws: Tensor, designs: Tensor, history: History, whole: bool = True) -> list[Output]:
        """What would be observed after ``history`` at each of ``designs [batch, candidates, design]``.

        Without ``whole``, a simulator that was seen to read only the last experiment is given no other.
        """
        times = designs.shape[1] * draws.shape[1]
        past = self._past(history, times, whole or not self.reads_history or not self._reads_last_only)
        return self._observe(draws, designs, history, history.stage, past)

    def distribution(
        self, draws: Tensor, designs: Tensor, history: History, whole: bool = True
    ) -> ObservationDistribution:
        """The same as one distribution, with a group for each row and candidate."""
        return joint_distribution(
            self.outputs(draws, designs, history, whole), len(draws) * designs.shape[1], draws.shape[1]
        )

    def log_prob(self, draws: Tensor, history: History) -> Tensor:
        """The log-likelihood of each row's history under its draws, ``[batch, count]``. Lost readings add 0.

        A draw that cannot give the history gets ``IMPOSSIBLE`` or less.
        """
        return self.split_log_prob(draws, history, 0)[1].nan_to_num_(-math.inf, -math.inf, -math.inf)

    @torch.no_grad()
    def split_log_prob(self, draws: Tensor, history: History, split: int, start: int = 0) -> Tensor:
        """Of the experiments from ``start`` up to ``split``, and of the rest: ``[2, batch, count]`` in float64.

        It is NaN where the simulator gave a NaN.
        """
        count = draws.shape[1]
        totals = draws.new_zeros(2, len(draws), count, dtype=torch.float64)
        block = 1 if self.ordered else max(1, min(CHUNK // count, history.stage - start))
        size = max(1, CHUNK // (count * block) // (1 + self.reads_history * history.stage // 32))
        with unvalidated():
            for first in range(0, len(draws), size):
                rows = slice(first, first + size)
                own, past = history[rows], self._past(history[rows], count, True)
                gaps = self.reads_history and bool(own.observations.isnan().any())
                others = [self._past(own, count, True, guess) for guess in (1, 2) if gaps]
                for stage in range(start, history.stage, block):
                    terms = self._terms(draws[rows], own, slice(stage, stage + block), past)
                    for other in others:  # a result that builds on a lost reading has no likelihood, and is left out
                        again = self._terms(draws[rows], own, slice(stage, stage + 1), other)
                        terms = terms.where(terms.isclose(again, 0, 0, equal_nan=True).all(2, keepdim=True), 0.0)
                    before = max(0, split - stage)
                    for total, part in zip(totals[:, rows], (terms[:, :before], terms[:, before:]), strict=True):
                        if part.shape[1]:
                            total += part.sum(1, dtype=torch.float64)
        return totals

    def explain_nan(self, draws: Tensor, history: History) -> str:
        """Where the likelihood of one history is NaN among ``draws [1, count, width]``, as a message."""
        undefined = self.split_log_prob(draws, history, 0)[1].isnan()[0]
        draw = draws[:, undefined.long().argmax(), None]
        nan_from = (self.split_log_prob(draw, history.before(k + 1), k, k)[1].isnan() for k in range(history.stage))
        stage = next((k for k, own in enumerate(nan_from) if own), history.stage - 1)
        names = [*columns(self.variables), *self.simulator.problem.design.names]
        values = zip(names, [*draw.flatten().tolist(), *history.designs[0, stage].tolist()], strict=True)
        inputs = [f"{name}={value:.6g}" for name, value in values]
        of_model = f' of "{self.simulator.spec.models[self.index].name}"' if len(self.simulator.spec.models) > 1 else ""
        return (
            f"observe(){of_model} returned NaN, or a distribution with invalid arguments, for parameters that the "
            f"results allow, such as {', '.join(inputs if len(inputs) <= 12 else [*inputs[:8], '...', *inputs[-3:]])} "
            f"(experiment {stage + 1}). The result is not at fault: mend the simulator, or narrow the prior."
        )

    @torch.no_grad()
    def typical_log_prob(self, draws: Tensor, history: History) -> Tensor:
        """The log-likelihood that each draw gives a typical result of its own in the last experiment."""
        outputs = self.outputs(draws, history.designs[:, -1:], history.before(history.stage - 1), False)
        found = joint_distribution(outputs, draws.shape[0] * draws.shape[1], 1)
        with seeded("typical"):
            own = found.log_prob(found.draw(strict=False)[None])
        return own.view(draws.shape[:2]).double().nan_to_num(0.0, 0.0, 0.0)

    def _terms(self, draws: Tensor, history: History, stages: slice, past: Named) -> Tensor:
        """``[batch, stages, count]``."""
        designs, results = history.designs[:, stages], history.observations[:, stages].flatten(0, 1)
        past = {name: x[:, : stages.start] for name, x in past.items()}
        found = joint_distribution(
            self._observe(draws, designs, history, stages.start, past), len(results), draws.shape[1]
        )
        return found.log_prob(results[None, :, :, None], graded=True).reshape(len(draws), -1, draws.shape[1])

    def _past(self, history: History, times: int, whole: bool, guess: int = 0) -> Named:
        """The ``history`` that ``observe`` gets, with one of three guesses for each lost reading."""
        if not self.reads_history:
            return {}
        kept = slice(None) if whole else slice(-1, None)
        seen = history.observations[:, kept]
        seen = seen.where(~seen.isnan(), self._guesses[guess].to(seen.device))
        named = self.simulator.history(history.designs[:, kept], seen, self.model.dtype)
        return {name: spread(x, times).expand(-1, history.stage, *x.shape[2:]) for name, x in named.items()}

    def _observe(self, draws: Tensor, designs: Tensor, history: History, stage: int, past: Named) -> list[Output]:
        model, simulator = self.model, self.simulator
        design = spread(designs.flatten(0, 1).to(model.dtype), draws.shape[1])
        design = design.contiguous().clone() if simulator.in_place else design
        context = spread(history.context, len(design) // len(history)) if "context" in model.observe_wants else None
        found = simulator.outcomes(model, self.named(draws, designs.shape[1]), design, stage, past, {}, context)
        outputs = []
        for variable in simulator.observations:
            distribution = found[variable.name]
            assert isinstance(distribution, Distribution)
            if variable.name not in self._result_dtypes:
                with seeded("dtype"):
                    sample = realize(distribution)
                self._result_dtypes[variable.name] = sample.dtype if sample.is_floating_point() else torch.float64
            outputs.append(Output(distribution, variable.shape, self._result_dtypes[variable.name]))
        return outputs

    @cached_property
    def form(self) -> Literal["finite", "normal", "other"]:
        """Of the results' distribution, which decides what a gain costs."""
        history = self.simulator.pilot()[:2].history(1)
        with seeded("form"), unvalidated():
            found = self.distribution(self.prior_draws(4).unflatten(0, (2, 2)), history.designs, history.before(0))
            return "normal" if isinstance(found, Gaussian) else "other" if found.probabilities() is None else "finite"

    @cached_property
    def noise_varies(self) -> bool:
        """Whether the scale of the noise is a function of the draws, and differs by a factor of 1.6 over the prior."""
        if all(variable.discrete for variable in self.simulator.observations):
            return False
        history = self.simulator.pilot()[:8].history(min(2, self.simulator.problem.horizon))
        with seeded("noise"), unvalidated():
            draws = self.prior_draws(64).expand(len(history), -1, -1)
            found, reversed_ = (
                self.typical_log_prob(draws, history),
                self.typical_log_prob(draws.flip(1), history).flip(1),
            )
        return float(found.std(1).mean()) > 0.5 and torch.allclose(found, reversed_, atol=1e-3)

    @cached_property
    def _guesses(self) -> Tensor:
        """``[3, columns]``: the pilot's median, lowest and highest readings."""
        seen = self.simulator.pilot().observations.flatten(0, 1)
        return torch.stack([seen.median(0).values, *seen.aminmax(dim=0)])

    @cached_property
    def _reads_last_only(self) -> bool:
        """Whether the pilot's results are as likely when the last experiment stands for all before it."""
        pilot = self.simulator.pilot()[:64]
        with seeded("memory"), unvalidated():
            draws = self.prior_draws(len(pilot))[:, None]
            for stage in range(2, pilot.designs.shape[1]):
                own, stages = pilot.history(stage + 1), slice(stage, stage + 1)
                whole, last = (
                    self._terms(draws, own, stages, self._past(pilot.history(stage), 1, flag)) for flag in (True, False)
                )
                if not torch.allclose(whole, last, equal_nan=True):
                    return False
        return pilot.designs.shape[1] > 3
