import torch

from lightning_vsoed.numerics.strata import tree_order
from lightning_vsoed.seeding import seeded


def test_the_leaves_of_a_shuffled_lattice_are_its_quadrants():
    with seeded(0):
        points = torch.cartesian_prod(torch.arange(4.0), torch.arange(4.0))[torch.randperm(16)]
    leaves = points[tree_order(points.T[None], 2)[0]].view(4, 4, 2)
    assert leaves.mean(1).tolist() == [[0.5, 0.5], [0.5, 2.5], [2.5, 0.5], [2.5, 2.5]]
