import pytest
import torch
from torch.distributions import Normal

from lightning_vsoed.design.gain import information
from lightning_vsoed.inference.observations import Gaussian
from lightning_vsoed.seeding import seeded


def test_the_gain_about_pairs_of_draws_keeps_the_shape_of_their_mixture():
    """The result is a standard normal parameter, plus or minus 0.8, plus noise. A normal for each pair gives 0.43."""
    grid = torch.linspace(-8, 8, 4001)

    def entropy(sd):
        density = Normal(torch.tensor([[-0.8], [0.8]]), sd).log_prob(grid).exp().mean(0)
        return -float(torch.trapezoid(density.xlogy(density), grid))

    with seeded(0):
        means = torch.randn(4096, 1) + torch.tensor([-0.8, 0.8])
        found = information(Gaussian(means.view(1, 1, -1), torch.full((1, 1, 1), 0.3)), 2)
    assert float(found) == pytest.approx(entropy(1.09**0.5) - entropy(0.3), abs=0.05)
