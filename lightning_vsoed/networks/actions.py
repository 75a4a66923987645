"""The stochastic actor's distribution over actions."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .layers import log_softmax

#: slot -> the sorted rows of a large table that are on offer
Pools = dict[int, Tensor]


@dataclass
class ActionMixture:
    """A mixture whose components are normal in the continuous slots and categorical in each choice."""

    log_weight: Tensor  # [..., modes]
    mean: Tensor  # [..., modes, slots]
    log_scale: Tensor  # [..., modes, slots]
    continuous: Tensor  # [slots], 1 or 0
    choices: dict[int, Tensor]  # slot -> log probabilities [..., modes, values]
    pools: Pools = field(default_factory=dict)  # where there is one, the values are its rows

    def log_prob(self, action: Tensor) -> Tensor:
        """Up to a constant."""
        z = (action[..., None, :] - self.mean) * (-self.log_scale).exp()
        terms = self.log_weight - ((0.5 * z.square() + self.log_scale) * self.continuous).sum(-1)
        for slot, log_probs in self.choices.items():
            index = action[..., slot].long()
            if (pool := self.pools.get(slot)) is not None:
                wanted, index = index, torch.searchsorted(pool, index).clamp(max=len(pool) - 1)
                terms = terms - 1e4 * (pool[index] != wanted)[..., None].float()  # replayed from another pool
            # Several actions for each state gather along the last axis, so that the table is not repeated.
            index = index.reshape(-1, *log_probs.shape[:-2]).movedim(0, -1)[..., None, :]
            chosen = log_probs.gather(-1, index.expand(*log_probs.shape[:-1], -1))
            terms = terms + chosen.movedim(-1, 0).reshape(terms.shape)
        return terms.logsumexp(-1)

    def entropy(self) -> Tensor:
        """A measure of spread to encourage: the weights' entropy, and the components' own."""
        weight = self.log_weight.exp()
        own = (self.log_scale * self.continuous).sum(-1)
        for log_probs in self.choices.values():
            own = own - (log_probs.exp() * log_probs).sum(-1)
        return (weight.detach() * own - 1.5 * weight * self.log_weight).sum(-1)

    def given(self, noise: Tensor, correlation: float) -> "ActionMixture":
        """With continuous draws that have this ``correlation`` with the draw for ``noise [..., 1 + slots]``."""
        step = self.log_scale.exp() * torch.special.ndtri(noise[..., None, 1:]) * self.continuous
        log_scale = self.log_scale + math.log1p(-(correlation**2)) / 2
        return replace(self, mean=self.mean + correlation * step, log_scale=log_scale)

    def draw(self, noise: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        """The action for uniform ``noise [..., 1 + slots]``. At temperature 0 it is the main mode."""
        mode = _invert(self.log_weight, noise[..., :1], temperature)[..., None]

        def chosen(x: Tensor) -> Tensor:
            return x.gather(-2, mode.expand(*mode.shape[:-1], x.shape[-1]))[..., 0, :]

        action = chosen(self.mean) + temperature * chosen(self.log_scale).exp() * torch.special.ndtri(noise[..., 1:])
        for slot, log_probs in self.choices.items():
            action[..., slot] = self._row(
                slot, _invert(chosen(log_probs), noise[..., slot + 1, None], temperature)[..., 0]
            )
        return action

    def draws(self, count: int, temperature: float = 1.0) -> Tensor:
        """``[count, ..., slots]``, spread evenly over the components."""
        shape, device = self.log_weight.shape[:-1], self.mean.device
        levels = (torch.arange(count, device=device) + self.mean.new_empty(*shape, 1).uniform_()) / count
        mode = torch.searchsorted(_tempered(self.log_weight, temperature).cumsum(-1)[..., :-1].contiguous(), levels)
        mean, log_scale = (
            x.gather(-2, mode[..., None].expand(*mode.shape, x.shape[-1])) for x in (self.mean, self.log_scale)
        )
        action = mean + temperature * log_scale.exp() * torch.randn_like(mean)
        for slot, log_probs in self.choices.items():
            # The components' distribution functions end to end: component m covers m to m + 1.
            values, cumulative = log_probs.shape[-1], _tempered(log_probs, temperature).flatten(-2).cumsum(-1)
            index = torch.searchsorted(cumulative, mode + 0.001 + 0.998 * torch.rand_like(levels))
            action[..., slot] = self._row(slot, (index - mode * values).clamp(0, values - 1))
        return action.movedim(-2, 0)

    def _row(self, slot: int, index: Tensor) -> Tensor:
        return self.pools[slot][index] if slot in self.pools else index


def _tempered(log_probs: Tensor, temperature: Tensor | float) -> Tensor:
    return log_softmax(log_probs / (temperature + 1e-4)).exp()


def _invert(log_probs: Tensor, uniform: Tensor, temperature: Tensor | float) -> Tensor:
    """The index at which the tempered distribution function passes ``uniform``, ``[..., 1]``."""
    cumulative = _tempered(log_probs, temperature).cumsum(-1)
    return (cumulative < uniform * cumulative[..., -1:]).sum(-1, keepdim=True)
