"""Designs that a model's hints give for draws of the posterior."""

import torch
from torch import Tensor

from ..inference.particles import Particles
from ..problem.design import DesignSpace

DRAWS = 16  # few beside the scattered starts, yet enough to fall on each large peak of the posterior


def hinted_designs(particles: Particles, space: DesignSpace) -> Tensor:
    """``[batch, count, design]``, where ``count`` is 0 without hints. The designs need not be allowed."""
    rows = len(particles.history)
    designs = [torch.zeros(rows, 0, space.size, dtype=torch.float64)]
    for likelihood in particles.filter.likelihoods:
        if not ((model := likelihood.model).places or model.warm_start):
            continue
        draws = particles.draws(likelihood.index, DRAWS)
        designs += [draws[..., list(block)] for block in model.places]
        if model.warm_start and model.prior.variables and not model.places:
            named = likelihood.named(draws)
            given = model.warm_start({variable.name: named[variable.name] for variable in model.prior.variables})
            if all(name in given for name in space.names):
                columns = [torch.as_tensor(given[name]).double().expand(rows * DRAWS) for name in space.names]
                designs.append(torch.stack(columns, -1).view(rows, DRAWS, -1).nan_to_num())
    return torch.cat(designs, 1)
