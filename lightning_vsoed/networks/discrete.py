"""Mixtures over unknowns of which some take whole numbers. Within a component, those are independent."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .layers import Exact
from .mixture import Mixture, MixtureHead
from .settings import PosteriorSettings
from .standardize import level_spacing


@dataclass
class DiscreteMixture:
    """A density in the continuous columns, and a mass in the others."""

    continuous: Mixture
    log_masses: dict[int, Tensor]  # column -> [rows, values, components]
    size: int

    def _smooth_columns(self) -> list[int]:
        return [column for column in range(self.size) if column not in self.log_masses]

    def _joined(self, smooth: Tensor, indices: dict[int, Tensor]) -> Tensor:
        columns = dict(zip(self._smooth_columns(), smooth.unbind(-1), strict=True))
        for column, index in indices.items():
            count = self.log_masses[column].shape[1]
            columns[column] = (index.float() - (count - 1) / 2) * level_spacing(count)
        return torch.stack([columns[column] for column in range(self.size)], -1)

    def log_prob(self, z: Tensor) -> Tensor:
        terms = self.continuous.log_terms(z[..., self._smooth_columns()])
        for column, log_mass in self.log_masses.items():
            count = log_mass.shape[1]
            index = (z[..., column].nan_to_num() / level_spacing(count) + (count - 1) / 2).round().clamp(0, count - 1)
            terms = terms + log_mass.gather(1, index.long()[..., None].expand_as(terms))
        return terms.logsumexp(-1)

    def sample(self, count: int, even: bool = False) -> Tensor:
        drawn, indices = self.continuous.components(count, even), {}
        for column, log_mass in self.log_masses.items():
            # The components' distribution functions end to end: component c covers c to c + 1.
            values, cumulative = log_mass.shape[1], log_mass.double().softmax(1).mT.flatten(1).cumsum(-1)
            index = torch.searchsorted(cumulative, drawn + torch.rand_like(drawn, dtype=torch.float64))
            indices[column] = (index - drawn * values).clamp(0, values - 1)
        return self._joined(self.continuous.sample_from(drawn, even), indices)

    def peak(self) -> tuple[Tensor, Tensor]:
        """A discrete column has its most probable value, and its entropy in place of a log scale."""
        place, log_scale = self.continuous.peak()
        weight = self.continuous.log_weight.exp()[:, None]
        masses = {column: (log_mass.exp() * weight).sum(-1) for column, log_mass in self.log_masses.items()}
        scales = dict(zip(self._smooth_columns(), log_scale.unbind(-1), strict=True))
        scales |= {column: torch.special.entr(mass).sum(-1) for column, mass in masses.items()}
        best = self._joined(place, {column: mass.argmax(-1) for column, mass in masses.items()})
        return best, torch.stack([scales[column] for column in range(self.size)], -1)

    def negative_entropy(self) -> None:
        return None


class DiscreteHead(nn.Module):
    """``counts`` gives each column's number of values, or 0 for a continuous one."""

    def __init__(self, context: int, anchors: int, counts: list[int], settings: PosteriorSettings) -> None:
        super().__init__()
        self.size, self.components = len(counts), settings.components
        self.counts = {column: count for column, count in enumerate(counts) if count}
        self.continuous = MixtureHead(context, anchors, counts.count(0), settings)
        self.out = Exact(context + anchors, sum(2 + count for count in self.counts.values()) * self.components, 0.3)

    def forward(self, hidden: Tensor, anchors: Tensor) -> DiscreteMixture:
        out = self.out(torch.cat([hidden, anchors], -1)).unflatten(-1, (-1, self.components))
        log_masses = {}
        for (column, count), own in zip(
            self.counts.items(), out.split([2 + n for n in self.counts.values()], 1), strict=True
        ):
            # Neighbouring values are often alike, so free logits are added to a bell over the values.
            centre, log_scale, logits = own.split([1, 1, count], 1)
            levels = (
                torch.arange(count, dtype=out.dtype, device=out.device)[:, None] - (count - 1) / 2
            ) * level_spacing(count)
            bell = ((levels - centre) * (-2 * log_scale).clamp(-4, 7).exp()).square()
            log_masses[column] = (logits - 4 * (bell / 8).log1p()).log_softmax(1)
        return DiscreteMixture(self.continuous(hidden, anchors), log_masses, self.size)
