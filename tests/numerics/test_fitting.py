"""The Adam loop."""

import pytest
import torch

from lightning_vsoed.numerics.fitting import minimize, scheduled_rate


def test_minibatches_reach_the_least_squares_solution_even_under_no_grad():
    torch.manual_seed(0)
    x = torch.randn(500, 3)
    y = x @ torch.tensor([1.0, -2.0, 0.5]) + 0.3 * torch.randn(500)
    weights = torch.zeros(3, requires_grad=True)

    def loss():
        rows = torch.randint(len(x), (1024,))
        return (x[rows] @ weights - y[rows]).square().mean()

    with torch.no_grad():
        minimize([weights], loss, 400, rate=0.05)
    assert weights.tolist() == pytest.approx(torch.linalg.lstsq(x, y[:, None]).solution[:, 0].tolist(), abs=0.01)


def test_the_rate_rises_over_the_warmup_and_falls_to_zero():
    assert [scheduled_rate(step, 100, 10) for step in (0, 9, 50, 99)] == pytest.approx([0.1, 0.91, 0.5, 0.01])


def test_a_step_with_a_nan_gradient_leaves_no_trace():
    weight = torch.zeros(1, requires_grad=True)
    factors = iter([1.0, float("nan")] + [1.0] * 198)
    minimize([weight], lambda: next(factors) * (weight - 1).square().sum(), 200, rate=0.05)
    assert weight.item() == pytest.approx(1.0, abs=0.01)


def test_weight_decay_shrinks_what_the_loss_ignores():
    weight = torch.ones(1, requires_grad=True)
    minimize([weight], lambda: 0 * weight.sum(), 50, rate=0.1, weight_decay=0.5, warmup=1)
    expected = torch.tensor([1 - 0.05 * (1 - step / 50) for step in range(50)]).prod()
    assert weight.item() == pytest.approx(float(expected), rel=1e-4)
