"""The mixture's density, draws and fit against scipy and known mixtures."""

import pytest
import scipy.stats
import torch
import torch.nn.functional as F

from lightning_vsoed.numerics.mixture import GaussianMixture, fit_mixture
from lightning_vsoed.seeding import seeded

WEIGHT = torch.tensor([[0.3, 0.7]]).double()
MEAN = torch.tensor([[[-4.0, 0.0], [3.0, 1.0]]]).double()[..., None]
ROOT = torch.tensor([[[[1.0, 0.0], [0.9, 0.2]], [[0.5, 0.0], [-0.5, 1.0]]]]).double()
MASSES = torch.tensor([[[0.9, 0.1, 0.0], [0.2, 0.2, 0.6]]]).double()


@pytest.mark.parametrize("freedom", [None, 5])
def test_the_density_is_scipys_and_the_draws_follow_it(freedom):
    mixture = GaussianMixture.of(WEIGHT, MEAN, ROOT).with_tails(freedom)
    with seeded(0):
        points, _ = mixture.sample(20_000)
    laws = [
        scipy.stats.multivariate_t(mean[:, 0], root @ root.T, df=freedom or float("inf"))
        for mean, root in zip(MEAN[0], ROOT[0], strict=True)
    ]
    exact = sum(float(w) * law.pdf(points[0].T[:50]) for w, law in zip(WEIGHT[0], laws, strict=True))
    assert mixture.log_prob(points)[0, :50].exp().numpy() == pytest.approx(exact, rel=1e-9)
    sums = [scipy.stats.t(freedom or 1e9, m.sum(), r.sum(0).norm()) for m, r in zip(MEAN[0], ROOT[0], strict=True)]
    assert scipy.stats.kstest(points[0].sum(0), lambda x: 0.3 * sums[0].cdf(x) + 0.7 * sums[1].cdf(x)).pvalue > 0.01


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1), (0, 1e-12)])
def test_the_fit_finds_a_known_mixture_in_any_units(offset, unit):
    with seeded(0):
        points, (values,) = GaussianMixture.of(WEIGHT, MEAN, ROOT, [MASSES]).sample(20_000)
        found = fit_mixture(offset + unit * points, 2, 100, one_hot=[F.one_hot(values).double().mT], tolerance=0.01)
    order = found.mean[0, :, 0, 0].argsort()
    fitted = found.log_weight.exp(), (found.mean - offset) / unit, found.root / unit, found.masses[0]
    for own, exact in zip(fitted, (WEIGHT, MEAN, ROOT, MASSES), strict=True):
        torch.testing.assert_close(own[:, order], exact, atol=0.04, rtol=0)


def test_a_weight_counts_as_copies_and_rows_can_share_their_noise():
    points = torch.tensor([[[0.0, 1.0, 5.0]]]).double()
    weighted = fit_mixture(points, 1, 1, weights=torch.tensor([1.0, 3.0, 1.0]).double())
    copies = fit_mixture(points[..., [0, 1, 1, 1, 2]], 1, 1)
    torch.testing.assert_close((weighted.mean, weighted.root), (copies.mean, copies.root))
    drawn, _ = weighted[torch.zeros(4).long()].sample(9, streams=2)
    assert drawn[:2].equal(drawn[2:]) and not drawn[0].equal(drawn[1])
