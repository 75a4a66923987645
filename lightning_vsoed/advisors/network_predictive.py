"""Replicates of a history's results from a policy's predictive network, for a check of the fit without a likelihood."""

import math

import torch
from torch import Tensor

from ..networks.agent import Agent
from ..problem.trajectories import History
from .predictive_check import PredictiveCheck, StateReader, embedded, unscaled


class NetworkPredictive:
    """Each reading is drawn from its own normal mixture, given the results of the rounds before it."""

    from_likelihood = False

    def __init__(self, agent: Agent, check: PredictiveCheck, inputs: Tensor) -> None:
        self.agent, self.check, self.inputs = agent, check, inputs  # [stages, size]

    @torch.no_grad()
    def replicates(self, draws: int, repeats: int, first: int = 0) -> Tensor:
        log_weight, mean, scale = self.check.mixture(self.inputs[first:])
        component = torch.distributions.Categorical(logits=log_weight).sample((draws, repeats))[..., None]
        mean, scale = (x.expand(draws, repeats, *x.shape).gather(-1, component)[..., 0] for x in (mean, scale))
        drawn = unscaled(self.agent, mean + scale * torch.randn_like(mean))
        variables = [variable for variable in self.agent.spec.problem.observations for _ in variable.columns]
        results = drawn.new_full((*drawn.shape[:-1], len(variables)), math.nan)
        for i, (variable, values) in enumerate(zip(variables, drawn.unbind(-1), strict=False)):
            results[..., i] = values.round() if variable.discrete or self.check.whole[i] else values
            if variable.labels or variable.kind == "binary":
                results[..., i].clamp_(0, max(1, len(variable.labels) - 1))
        return results

    def curve(self, designs: Tensor, draws: int, repeats: int) -> None:
        """The network is not to be trusted at designs that the policy does not make."""

    def plainly_fits(self) -> bool:
        return False


@torch.no_grad()
def network_predictives(agent: Agent, check: PredictiveCheck | None, history: History) -> list[NetworkPredictive]:
    """One for each history, or none if the policy has no such network."""
    if check is None or check.network is None:
        return []
    reader, batch = StateReader(agent), agent.spec.problem.batch
    states = torch.stack([reader(history.before(stage, batch))[1] for stage in range(history.stage)], 1)
    inputs = torch.cat([states, embedded(agent.space, history.designs)], -1)
    return [NetworkPredictive(agent, check, own) for own in inputs]
