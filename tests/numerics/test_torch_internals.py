"""The private names of torch that we rely on."""

import pytest
import torch
from torch.distributions import Normal

from lightning_vsoed.numerics.torch_internals import validates_by_default, write_count
from lightning_vsoed.problem.distributions import unvalidated


def test_validation_is_switched_off_and_restored():
    with unvalidated():
        assert not validates_by_default() and Normal(0.0, -1.0).scale == -1
    assert validates_by_default()
    with pytest.raises(ValueError, match="scale"):
        Normal(0.0, -1.0)


def test_a_write_through_a_view_is_counted_though_it_changes_nothing():
    matrix = torch.ones(2, 2)
    before = write_count(matrix)
    matrix[:, 0].clamp(min=0)
    assert write_count(matrix) == before
    matrix[:, 0].clamp_(min=0)
    assert write_count(matrix) > before
