"""The map to the real line, against its derivative and its inverse."""

import math

import pytest
import torch

from lightning_vsoed.numerics.transforms import from_line, to_line

LOW = torch.tensor([-math.inf, 2.0, -math.inf, -3.0], dtype=torch.float64)
HIGH = torch.tensor([math.inf, math.inf, 5.0, 1.0], dtype=torch.float64)


def test_it_inverts_and_gives_its_own_slope():
    free = torch.linspace(-4, 4, 16, dtype=torch.float64)[:, None].expand(-1, 4)
    values = from_line(free, LOW, HIGH)
    back, log_slope = to_line(values, LOW, HIGH)
    torch.testing.assert_close(back, free)
    step = (from_line(free + 1e-5, LOW, HIGH) - from_line(free - 1e-5, LOW, HIGH)) / 2e-5
    torch.testing.assert_close(log_slope, -step.abs().log(), atol=1e-5, rtol=0)
    assert values[0].tolist() == pytest.approx([-4, 2 + math.exp(-4), 5 - math.exp(-4), -3 + 4 * 3.16712e-5])


def test_a_value_on_a_bound_has_a_finite_image():
    assert torch.stack(to_line(torch.tensor([[0, 2, 5, -3], [0, 2, 5, 1]]).double(), LOW, HIGH)).isfinite().all()
