"""The private names of torch, Lightning and nflows that we rely on."""

import inspect

import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from nflows.transforms import AffineCouplingTransform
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


@pytest.mark.parametrize(
    ("base", "name"), [(LightningCLI, "_parse_ckpt_path"), (AffineCouplingTransform, "_scale_and_shift")]
)
def test_a_private_method_that_we_override_is_still_called(base, name):
    """If it were renamed, our own would be passed over without a word."""
    assert callable(getattr(base, name)) and f"self.{name}(" in inspect.getsource(base)
