"""What a call returned, as plain numbers: the arguments of a known family of distributions, or else draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, Independent

from ..problem.distributions import ScipyDistribution
from ..problem.variables import Named
from ..simulation.outputs import realize
from ..simulation.stacking import scipy_arguments

DRAWS = 32  # kept of a distribution whose arguments are not learned. They cost no call

#: The families whose arguments are learned, by their names in torch. The last argument is the location.
FAMILIES = {
    **dict.fromkeys(("Normal", "LogNormal", "Laplace", "Cauchy", "Gumbel"), ("scale", "loc")),
    "StudentT": ("df", "scale", "loc"),
    "Poisson": ("rate",),
    "Bernoulli": ("logits",),
    "Binomial": ("total_count", "logits"),
}
_SCIPY = {"norm": "Normal", "laplace": "Laplace", "cauchy": "Cauchy", "gumbel_r": "Gumbel", "t": "StudentT"}
SURE = 16.0  # the logit that stands for a probability of 0 or 1


@dataclass
class Returned:
    """One observation in some calls.

    ``arrays`` has a family's arguments, each ``[calls, *shape]``. Without a family it has ``draws``,
    ``[calls, draws, *shape]``. All are in float64.
    """

    family: str
    arrays: Named

    @classmethod
    def of(cls, outcome: Tensor | Distribution) -> "Returned":
        if isinstance(outcome, Tensor):
            return cls("", {"draws": outcome.detach().cpu().double()[:, None].clone()})
        while type(outcome) is Independent:
            outcome = outcome.base_dist
        family, arguments = _from_scipy(outcome) if isinstance(outcome, ScipyDistribution) else _from_torch(outcome)
        if not family:
            return cls("", {"draws": torch.stack([realize(outcome).cpu().double() for _ in range(DRAWS)], 1)})
        arrays = {name: torch.as_tensor(arguments[name]).detach().cpu().double() for name in FAMILIES[family]}
        arrays = {name: x.clamp(-SURE, SURE) if name == "logits" else x for name, x in arrays.items()}
        return cls(family, {name: x.expand(outcome.batch_shape).clone() for name, x in arrays.items()})

    def __getitem__(self, rows: Any) -> "Returned":
        return Returned(self.family, {name: x[rows] for name, x in self.arrays.items()})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.arrays.values())).shape[1 if self.family else 2 :])

    @property
    def draw_count(self) -> int:
        return DRAWS if self.family else self.arrays["draws"].shape[1]

    def valid(self) -> Tensor:
        """Which calls gave finite numbers, and arguments that the family allows: ``[calls]``."""
        checks = []
        for name, x in self.arrays.items():
            allowed = x > 0 if name in ("scale", "df") else x >= 0 if name in ("rate", "total_count") else True
            checks.append((x.isfinite() & allowed).reshape(len(x), -1).all(1))
        return torch.stack(checks).all(0)

    def draws(self, count: int) -> Tensor:
        """``[calls, count, *shape]``, for a ``count`` up to ``draw_count``."""
        if not self.family:
            return self.arrays["draws"][:, :count]
        return distribution_of(self.family, self.arrays).sample(torch.Size([count])).transpose(0, 1)


def distribution_of(family: str, arguments: Named) -> Distribution:
    return getattr(distributions, family)(**arguments, validate_args=False)


def joined(parts: list[Returned]) -> Returned:
    """The calls of all ``parts``. Unless they are of one family, only draws are kept."""
    family = parts[0].family
    if family and all(part.family == family for part in parts):
        return Returned(family, {name: torch.cat([part.arrays[name] for part in parts]) for name in FAMILIES[family]})
    count = min(part.draw_count for part in parts)
    return Returned("", {"draws": torch.cat([part.draws(count) for part in parts])})


def _from_torch(outcome: Distribution) -> tuple[str, dict[str, Any]]:
    family = type(outcome).__name__
    if family not in FAMILIES or type(outcome) is not getattr(distributions, family):
        return "", {}
    return family, {name: getattr(outcome, name) for name in FAMILIES[family]}


def _from_scipy(outcome: ScipyDistribution) -> tuple[str, dict[str, Any]]:
    law = getattr(outcome.frozen, "dist", None)
    if law is None:
        return "", {}
    own = {
        name: torch.as_tensor(np.array(value, dtype=float)) for name, value in scipy_arguments(outcome.frozen).items()
    }
    if law.name in _SCIPY:
        return _SCIPY[law.name], own
    if own["loc"].any():  # torch's families below cannot be shifted
        return "", {}
    if law.name == "lognorm":
        return "LogNormal", {"loc": own["scale"].log(), "scale": own["s"]}
    if law.name == "poisson":
        return "Poisson", {"rate": own["mu"]}
    if law.name in ("bernoulli", "binom"):
        return "Binomial" if "n" in own else "Bernoulli", {"logits": own["p"].logit(), "total_count": own.get("n")}
    return "", {}
