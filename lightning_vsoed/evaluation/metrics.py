"""Bounds on the information gain as torchmetrics, with standard errors."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from .. import limits
from ..errors import require, require_count
from ..inference.contrastive import ContrastSums, contrastive_bounds
from ..inference.likelihood import likelihoods_of
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..simulation.simulator import Simulator

MODEL_FLOOR = 1e-3  # the share of the prior in estimated model probabilities: one miss then costs 7 nats at most


class _EstimateFields(NamedTuple):
    mean: Tensor
    stderr: Tensor
    samples: int


class Estimate(_EstimateFields):
    """By stage, ``[stages]``. torchmetrics squeezes a result and builds it again, and then the axis is put back."""

    def __new__(cls, mean: Tensor, stderr: Tensor, samples: int) -> "Estimate":
        return super().__new__(cls, mean.reshape(-1), stderr.reshape(-1), samples)

    def plain(self, index: int | slice = -1) -> dict[str, Any]:
        return {"mean": self.mean[index].tolist(), "stderr": self.stderr[index].tolist()}

    def within(self, low: float, high: float) -> "Estimate":
        return self._replace(mean=self.mean.clamp(low, high))


class MeanWithError(Metric):
    """The mean of each column of ``[batch, size]``. Batches and ranks are merged by Chan's formula."""

    full_state_update = True
    moments: Tensor  # the count, the mean, and the sum of squared deviations

    def __init__(self, size: int = 1) -> None:
        super().__init__()
        self.add_state("moments", torch.zeros(3, size, dtype=torch.float64), dist_reduce_fx=_merge)

    def update(self, values: Tensor) -> None:
        if len(values):
            values = values.detach().double().reshape(len(values), -1)
            mean = values.mean(0)
            own = torch.stack([torch.full_like(mean, len(values)), mean, (values - mean).square().sum(0)])
            self.moments = _merge(torch.stack([self.moments, own]))

    def compute(self) -> Estimate:
        count, mean, deviations = self.moments
        return Estimate(mean, (deviations / (count * (count - 1))).sqrt(), int(count[0]))

    def keep_to_this_rank(self) -> None:
        self.distributed_available_fn = lambda: False


def _merge(moments: Tensor) -> Tensor:
    """``[parts, 3, size] -> [3, size]``."""
    count, mean, deviations = moments.unbind(1)
    total = count.sum(0)
    overall = (count * mean).sum(0) / total.clamp(min=1)
    return torch.stack([total, overall, (deviations + count * (mean - overall).square()).sum(0)])


class VariationalBound(MeanWithError):
    """The lower bound ``E[log q(truth | history) - log p(truth)]``, after each of ``size`` stages."""

    def update(self, log_posterior: Tensor, log_prior: Tensor) -> None:  # type: ignore[override]
        """``log_posterior [batch, size]`` and ``log_prior [batch]``."""
        super().update(log_posterior.reshape(len(log_prior), -1) - log_prior[:, None])


def why_not_contrastive(simulator: Simulator, target: str) -> str | None:
    """Why sPCE is not valid for ``target``, if it is not."""
    models = simulator.problem.models
    if target == "prediction":
        return "the likelihood given a prediction is not known"
    if not simulator.explicit:
        return f"the likelihood is implicit ({simulator.why_implicit})"
    if any(model.bank or "state" in model.observe_wants for model in models):
        return "the likelihood depends on a hidden state"
    if target == "parameters" and any(model.nuisance.variables for model in models):
        return "the nuisance parameters would have to be integrated out of the likelihood"
    return None


class Terms(NamedTuple):
    """Each trajectory's share of a target's bounds, ``[batch, stages]``."""

    lower: Tensor
    upper: Tensor | None = None
    #: For the model, ``[batch, 2]``: by how much the last term falls short of what the estimated
    #: probabilities expect of it, and the variance of that if they are right.
    shortfall: Tensor | None = None


def model_terms(simulator: Simulator, log_evidence: Tensor, truth: Tensor) -> Terms:
    """From ``log_evidence [batch, stages, models]``. It is a lower bound however poor that estimate is."""
    log_prior = log_evidence.new_tensor(simulator.problem.probabilities).log()
    log_q = (log_evidence.clamp(min=-1e300) + log_prior).log_softmax(-1)
    log_q = log_q.where((log_evidence > -math.inf).any(-1, keepdim=True), log_prior)
    gains = (log_q - log_prior + math.log1p(-MODEL_FLOOR)).logaddexp(log_prior.new_tensor(math.log(MODEL_FLOOR)))
    lower = gains.gather(-1, truth[:, None, None].expand(-1, gains.shape[1], 1))[..., 0]
    q, last = log_q[:, -1].exp(), gains[:, -1]
    expected = (q * last).sum(-1)
    variance = (q * (last - expected[:, None]).square()).sum(-1)
    return Terms(lower, None, torch.stack([expected - lower[:, -1], variance], 1))


def overconfident(shortfall: Tensor, count: int) -> bool:
    """Whether the mean of ``count`` trajectories' ``Terms.shortfall`` shows that the evidence is far off."""
    return bool(shortfall[0] > 0.02 + 3 * (shortfall[1] / count).sqrt())


def model_entropy(simulator: Simulator) -> float:
    return -sum(p * math.log(p) for p in simulator.problem.probabilities)


class ContrastiveBounds(Metric):
    """sPCE (a lower bound) and sNMC (an upper one) for the parameters, or a lower bound for the model.

    With M models, each gets ``contrasts // M``, and the parameters' come from the generating model.
    The model's bound leaves the generating parameters out of the evidence, or it would be no bound.
    It is kept between 0 and the prior's entropy, and is loose if ``unresolved()``.
    """

    full_state_update = True

    def __init__(
        self, problem: Problem | Simulator, contrasts: int, target: str = "parameters", by_stage: bool = False
    ) -> None:
        super().__init__()
        self.simulator = problem if isinstance(problem, Simulator) else Simulator(problem)
        why = why_not_contrastive(self.simulator, target)
        require(not why, f"sPCE is not valid for the {target} here: {why}. Use the variational bound.")
        models = len(self.simulator.problem.models)
        require_count(contrasts, "contrasts", models, limits.CONTRASTS)
        self.target, self.by_stage, self.each = target, by_stage, contrasts // models
        self.likelihoods = likelihoods_of(self.simulator)
        self.sums = [ContrastSums(likelihood) for likelihood in self.likelihoods]
        size = self.simulator.problem.horizon if by_stage else 1
        self.lower, self.upper, self.shortfall = MeanWithError(size), MeanWithError(size), MeanWithError(2)

    def update(self, batch: Trajectories) -> None:
        self.add(batch)

    def add(self, batch: Trajectories) -> Tensor:
        """Update, and return each trajectory's term of the lower bound, ``[batch, stages]``."""
        return self.record(self.terms(batch))

    def record(self, terms: Terms) -> Tensor:
        for metric, values in zip((self.lower, self.upper, self.shortfall), terms, strict=True):
            if values is not None:
                metric.update(values.to(metric.device))
        return terms.lower.to(self.lower.device)

    def terms(self, batch: Trajectories) -> Terms:
        own = batch.designs.new_zeros(len(batch), self.lower.moments.shape[1])
        truth = own.clone()
        for index, sums in enumerate(self.sums):
            rows = batch.model == index
            if (part := batch[rows]) and (self.target == "model" or sums.model.prior.variables):
                own[rows] = sums.log_sum(part.history(), self.each, self.by_stage)
                if self.target == "parameters":
                    truth[rows] = sums.of_truth(part.parameters, part.history()).cumsum(1)[:, -own.shape[1] :]
            elif part:  # a model without parameters teaches nothing about them
                own[rows] = math.log(self.each)
        if self.target == "model":
            return model_terms(self.simulator, self._log_evidence(batch, own), batch.model)
        return Terms(*contrastive_bounds(truth, own, self.each))

    def _log_evidence(self, batch: Trajectories, own: Tensor) -> Tensor:
        """``[batch, stages, models]``, up to a constant."""
        least, terms = math.log(min(self.simulator.problem.probabilities)), []
        for index, sums in enumerate(self.sums):
            total, rows = own.clone(), batch.model != index
            if part := batch[rows]:
                floor = own[rows, -1] + least
                total[rows] = sums.log_sum(part.history(), self.each, self.by_stage, floor)
            terms.append(total)
        return torch.stack(terms, -1)

    def compute(self) -> dict[str, Estimate]:
        if self.target == "parameters":
            return {"spce": self.lower.compute(), "snmc": self.upper.compute()}
        return {"spce": self.lower.compute().within(0, model_entropy(self.simulator))}

    def unresolved(self) -> bool:
        """Whether the models' evidence could not be estimated, as when too few contrasts fit a sharp history."""
        if self.target != "model":
            return False
        shortfall = self.shortfall.compute()
        return overconfident(shortfall.mean, shortfall.samples)

    def _wrap_compute(self, compute: Any) -> Any:
        return compute  # the means sync and cache for themselves

    def reset(self) -> None:
        super().reset()
        for metric in (self.lower, self.upper, self.shortfall):
            metric.reset()
