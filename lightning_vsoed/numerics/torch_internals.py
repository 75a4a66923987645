"""What we need of torch and it has no public name for. A test pins each, so that a new torch fails there first."""

from torch import Tensor
from torch.distributions import Distribution


def validates_by_default() -> bool:
    """Whether new distributions check their arguments. Torch has a setter for this, but no getter."""
    return Distribution._validate_args


def write_count(tensor: Tensor) -> int:
    """How often a tensor has been written to in place, even where no value changed."""
    return tensor._version
