"""Rewards from an explicit likelihood: the gain to expect of each experiment, under the posterior before it.

Neither the truth nor the experiment's result enters, so these rewards have none of their noise.
"""

import torch
from torch import Tensor

from ..design.gain import information
from ..inference.likelihood import CHUNK, ModelLikelihood
from ..inference.observations import Gaussian, ObservationDistribution
from ..networks.heads import Posteriors, Quantity
from ..problem.distributions import unvalidated
from ..problem.trajectories import History, Trajectories
from ..seeding import seeded

DRAWS = 16  # of the posterior, for each experiment


class ExpectedGainReward:
    """For a problem's one model, whose parameters are ``quantity``."""

    def __init__(self, likelihood: ModelLikelihood, quantity: Quantity) -> None:
        self.simulator, self.likelihood, self.quantity = likelihood.simulator, likelihood, quantity
        self.staged = likelihood.ordered and not self._is_markov()

    @torch.no_grad()
    def gains(self, posteriors: Posteriors | None, batch: Trajectories) -> Tensor:
        """``[batch, horizon]``, from the posteriors at all stages. NaN where the likelihood needs a lost reading."""
        assert posteriors is not None
        z = posteriors.densities[0].sample(DRAWS, even=True)
        draws, history = self.quantity.map.inverse(z.unflatten(0, (len(batch), -1))[:, :-1]), batch.history()
        if self.simulator.on_cpu:
            draws, history = draws.cpu(), history.to("cpu")
        with unvalidated():
            return (self._by_stage if self.staged else self._at_once)(draws, history).to(z.device)

    def _by_stage(self, draws: Tensor, runs: History) -> Tensor:
        return torch.stack([self._after(draws[:, k], runs.designs[:, k], runs.before(k)) for k in range(runs.stage)], 1)

    def _at_once(self, draws: Tensor, runs: History) -> Tensor:
        """For a Markov simulator: all experiments after the first go into one call, each with the one before it."""
        first = self._after(draws[:, 0], runs.designs[:, 0], runs.before(0))[:, None]
        if runs.stage == 1:
            return first
        designs, results = (x[:, :-1].flatten(0, 1)[:, None] for x in (runs.designs, runs.observations))
        history = History(designs, results, runs.context.repeat_interleave(runs.stage - 1, 0))
        rest = self._after(draws[:, 1:].flatten(0, 1), runs.designs[:, 1:].flatten(0, 1), history)
        return torch.cat([first, rest.unflatten(0, (len(runs), -1))], 1)

    def _after(self, draws: Tensor, designs: Tensor, history: History) -> Tensor:
        parts = [slice(start, start + CHUNK // DRAWS) for start in range(0, len(draws), CHUNK // DRAWS)]
        return torch.cat([_gain(self.likelihood.distribution(draws[i], designs[i, None], history[i])) for i in parts])

    def _is_markov(self) -> bool:
        """Whether the simulator reads only the last experiment, and treats all stages after the first alike."""
        runs = self.simulator.pilot()[:16].history()
        with seeded("markov"), unvalidated():
            draws = self.likelihood.prior_draws(DRAWS).expand(len(runs), runs.stage, -1, -1)
            try:
                quickly = self._at_once(draws, runs)
            except (IndexError, RuntimeError):  # the simulator indexes experiments before the last
                return False
            return torch.allclose(quickly, self._by_stage(draws, runs), rtol=0.01, atol=1e-4)


def _gain(found: ObservationDistribution) -> Tensor:
    """For normal results: -mean_i log mean_j BC(i, j)^2, with BC the Bhattacharyya coefficient of draws i and j.

    That needs no simulated result. It is exact in the limit of small gains, and close for a linear model.
    """
    if not isinstance(found, Gaussian):
        return information(found, strict=False)
    loc, scale = found.loc, found.scale
    if scale.shape[-1] == 1:
        z = ((loc - loc[..., :1]) / (2 * scale)).float()
        distance = (z[..., None] - z[..., None, :]).square_()
    else:
        loc, scale = ((loc - loc[..., :1]) / scale[..., :1]).float(), (scale / scale[..., :1]).float()
        both = scale[..., None].square() + scale[..., None, :].square()
        distance = (loc[..., None] - loc[..., None, :]).square_().div_(2 * both)
        distance += both.div_(2 * scale[..., None] * scale[..., None, :]).log_()
    return -distance.sum(1).clamp_(max=30).neg_().exp_().mean(-1).log_().mean(-1)
