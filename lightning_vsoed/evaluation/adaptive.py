"""The adaptive contrastive bound (Foster et al. 2020), which has no cap at the log of its contrasts.

With the truth as draw 0 and L contrasts from a proposal q, the lower bound's term is

    log p(y | truth) - log mean_{l = 0..L} p(draw l) p(y | draw l) / q(draw l),

and the upper bound's leaves draw 0 out. Both hold for any q that depends on the history alone: a poor
one only moves them apart. Here q is a density fitted to posterior draws, mixed with a tenth of the prior.
The draws are the advisor's own where a trial shows them to be good enough, and particles elsewhere.

Two steps lessen the noise and keep the mean. Given the L + 1 draws, each is the truth with a chance in
proportion to its weight, so the first term is averaged over them. And how far out in the prior a
run's posterior lies, whose mean is known, is regressed out.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..inference.contrastive import contrastive_bounds
from ..inference.likelihood import ModelLikelihood
from ..inference.observations import IMPOSSIBLE
from ..inference.particles import ParticleFilter
from ..live.advisor import Advisor
from ..problem.distributions import draw_seed, unvalidated
from ..problem.trajectories import History, Trajectories
from ..problem.variables import unpack, width
from .density import FittedDensity
from .metrics import Terms, model_terms

CONTRASTS = 2_000
DRAWS = 256  # to which a proposal is fitted, and the particles that give them
TRIAL, ENOUGH = 512, 24  # contrasts that try a proposal out, and how many of them must count
PRIOR_SHARE = 0.1
ROWS = 128  # histories at once
BLOCK = 2**17  # contrasts in memory at once


@torch.no_grad()
def adaptive_terms(
    likelihoods: list[ModelLikelihood],
    batch: Trajectories,
    targets: Sequence[str],
    contrasts: int,
    stages: Sequence[int],
    advisor: Advisor | None = None,
) -> dict[str, Terms]:
    """By target, after each of ``stages``. The model's bound uses the particles' own evidence."""
    simulator = likelihoods[0].simulator
    batch, models = batch.to("cpu"), simulator.spec.models
    smc = ParticleFilter(likelihoods, DRAWS * (2 if "model" in targets else 1), draw_seed())
    wanted = [index for index, model in enumerate(models) if model.parameters and "parameters" in targets]
    bounds = torch.zeros(3, len(batch), len(stages), dtype=torch.float64)
    pending = torch.isin(batch.model, torch.tensor(wanted))[:, None].repeat(1, len(stages))

    def add_bounds(column: int, index: int, rows: Tensor, draws: Tensor, on_trial: bool) -> None:
        history, truth = batch[rows].history(stages[column]), batch.parameters[rows, : width(models[index].parameters)]
        contrast = AdaptiveContrasts(smc.likelihoods[index], history, draws)
        good = contrast.effective(TRIAL) >= ENOUGH if on_trial else torch.ones_like(rows, dtype=torch.bool)
        if good.any():
            bounds[:, rows[good], column] = contrast[good].bounds(truth[good], contrasts)
            pending[rows[good], column] = False

    # The advisor's own posterior, or else the prior, is often near enough, and costs next to nothing.
    for column, stage in enumerate(stages if wanted else ()):
        beliefs = advisor.believe(batch.history(stage)) if advisor and advisor.has_posterior(stage) else None
        for index in wanted:
            if beliefs is not None and beliefs.has("parameters", index):
                draws = beliefs.sample("parameters", index, DRAWS)
            else:
                draws = smc.likelihoods[index].prior_draws(DRAWS).expand(len(batch), -1, -1)
            for rows in _pieces((batch.model == index) & draws.isfinite().all(2).all(1)):
                add_bounds(column, index, rows, draws[rows], True)

    evidence = bounds.new_zeros(len(batch), len(stages), len(models))
    for rows in _pieces(pending.any(1) | ("model" in targets)):
        particles = None
        for column, stage in enumerate(stages):
            particles = smc.run(batch[rows].history(stage), particles)
            evidence[rows, column] = particles.log_evidence
            for index in wanted:
                if (own := (batch.model[rows] == index) & pending[rows, column]).any():
                    add_bounds(column, index, rows[own], particles[own].draws(index, smc.count), False)
    terms = {"parameters": _with_control_variate(*bounds), "model": model_terms(simulator, evidence, batch.model)}
    return {target: terms[target] for target in targets}


def _pieces(chosen: Tensor) -> list[Tensor]:
    return [rows for rows in chosen.nonzero()[:, 0].split(ROWS) if len(rows)]


class AdaptiveContrasts:
    """One model's contrasts for each history, from a proposal fitted to ``draws [batch, count, parameters]``."""

    def __init__(self, likelihood: ModelLikelihood, history: History, draws: Tensor) -> None:
        labellings = likelihood.simulator.spec.models[likelihood.index].labellings("parameters")
        self.likelihood, self.history = likelihood, history
        self.proposal = FittedDensity(likelihood.variables, draws, likelihood.prior_draws(1000), labellings)

    def __getitem__(self, rows: Tensor) -> "AdaptiveContrasts":
        other = copy.copy(self)
        other.history, other.proposal = self.history[rows], self.proposal[rows]
        return other

    def bounds(self, truth: Tensor, count: int) -> Tensor:
        """``[3, batch]``: the lower and the upper bound's terms, and a control whose mean is 0."""
        size = max(1, BLOCK // len(truth))
        parts = [self._weigh(self.proposal.spread(truth[:, None]))]
        parts += [self._weigh(self._draw(min(size, count - done))) for done in range(0, count, size)]
        log_sums, fits, log_priors = torch.stack([_pooled(*part) for part in parts], -1)
        _, fit, log_prior = _pooled(log_sums, fits, log_priors)
        # The bounds are those of sPCE with weights for likelihoods, and the mean fit for the truth's weight.
        lower, upper = contrastive_bounds(log_sums[:, 0], log_sums[:, 1:].logsumexp(1), count)
        shift = fit - log_sums[:, 0]
        usual = self._log_prior(self.likelihood.prior_draws(len(truth) * DRAWS).view(len(truth), DRAWS, -1)).mean(1)
        return torch.stack([lower + shift, upper + shift, log_prior - usual])

    def effective(self, count: int) -> Tensor:
        """The effective number among ``count`` contrasts, ``[batch]``."""
        log_weights = self._weigh(self._draw(count))[0]
        return (1 / log_weights.softmax(1).square().sum(1)).where(log_weights.amax(1) > IMPOSSIBLE / 2, 0.0)

    def _draw(self, count: int) -> Tensor:
        drawn = self.proposal.sample(count)
        if (plain := torch.rand(drawn.shape[:2]) < PRIOR_SHARE).any():
            drawn[plain] = self.proposal.spread(self.likelihood.prior_draws(int(plain.sum())))
        return drawn

    def _weigh(self, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log weight, log-likelihood and log prior of each draw, ``[batch, draws]``."""
        values = self.proposal.gathered(spread)
        fit, log_prior = self.likelihood.log_prob(values, self.history), self._log_prior(values)
        odds = self.proposal.log_prob(spread) - log_prior + math.log(1 - PRIOR_SHARE)
        odds = odds.nan_to_num(math.inf, math.inf, -math.inf).logaddexp(odds.new_tensor(PRIOR_SHARE).log())
        return fit - odds, fit, log_prior

    def _log_prior(self, values: Tensor) -> Tensor:
        with unvalidated():
            named = unpack(self.likelihood.variables, values.flatten(0, 1))
            return self.likelihood.model.prior.log_prob(named, values.shape[:2].numel()).view(values.shape[:2])


def _pooled(log_weights: Tensor, *values: Tensor) -> Tensor:
    """The log of each row's total weight, and then its weighted mean of each of ``values``."""
    shares = log_weights.softmax(1)
    return torch.stack([log_weights.logsumexp(1), *((shares * x).where(shares > 0, 0.0).sum(1) for x in values)])


def _with_control_variate(lower: Tensor, upper: Tensor, control: Tensor) -> Terms:
    """Less as much of the ``control`` as explains the scatter between runs."""
    if len(lower) < 30:  # too few to tell how much
        return Terms(lower, upper)
    centred = control - control.mean(0)
    slope = ((centred * lower).sum(0) / centred.square().sum(0)).nan_to_num(0.0).clamp(-1.5, 0)
    shift = (slope * control).nan_to_num(0.0)
    return Terms(lower - shift, upper - shift)
