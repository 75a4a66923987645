"""The concentration from one steady source in a uniform wind: by finite volumes, and by quadrature.

``dG/dt = laplacian(G) - wind . grad(G) + source``, from G = 0. Sources and winds are ``[batch, 2]``.
"""

import math

import numpy as np
import torch
from torch import Tensor

STRENGTH, WIDTH = 2.0, 0.05
LOW, HIGH, CELLS, STEP = -1.0, 2.0, 300, 5e-4  # the paper's grid
FLUX_TIME = 0.2
_NODES, _WEIGHTS = (torch.from_numpy(x) for x in np.polynomial.legendre.leggauss(24))


def _puffs(source: Tensor, wind: Tensor, time: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The free-space field as 24 normals: their centres' x and y, their variances and their masses.

    A puff of age ``a`` has the variance ``WIDTH**2 + 2 a``; the nodes are spaced in its logarithm.
    """
    half = 0.5 * math.log1p(2 * time / WIDTH**2)
    variance = WIDTH**2 * (half * (_NODES + 1)).exp()
    mass = STRENGTH * half * _WEIGHTS * variance / 2
    variance, mass = variance.to(source), mass.to(source)
    age = (variance - WIDTH**2) / 2
    return source[:, :1] + wind[:, :1] * age, source[:, 1:] + wind[:, 1:] * age, variance, mass


def concentration(source: Tensor, wind: Tensor, point: Tensor, time: float) -> Tensor:
    """The free-space concentration at ``point [batch, 2]``."""
    x, y, variance, mass = _puffs(source, wind, time)
    distance = (point[:, :1] - x).square() + (point[:, 1:] - y).square()
    return (distance / (-2 * variance)).clamp(min=-60).exp() @ (mass / (2 * math.pi * variance))


def flux(source: Tensor, wind: Tensor) -> Tensor:
    """The free-space diffusive flux through x = 1, 0 <= y <= 1 at ``FLUX_TIME``."""
    x, y, variance, mass = _puffs(source, wind, FLUX_TIME)
    scale = variance.sqrt()
    slope = (1 - x) / variance * ((1 - x).square() / (-2 * variance)).exp() / (math.sqrt(2 * math.pi) * scale)
    return (slope * (torch.special.ndtr((1 - y) / scale) - torch.special.ndtr(-y / scale))) @ mass


def source_profile(centre: Tensor, cells: int) -> Tensor:
    """Cell averages of the source's 1-D factor, ``[batch, cells]``."""
    edges = torch.linspace(LOW, HIGH, cells + 1, dtype=centre.dtype, device=centre.device)
    return torch.special.ndtr((edges - centre[:, None]) / WIDTH).diff() * (cells / (HIGH - LOW))


class FiniteVolumes:
    """Crank-Nicolson fractional steps in x and y, second order in space and time.

    The two directions commute and the source is a product. So the field after n steps is the
    trapezoid sum, over the ages 0 to n, of outer products of two 1-D solutions.
    """

    def __init__(
        self, source: Tensor, wind: Tensor, end: float = FLUX_TIME, cells: int = CELLS, step: float = STEP
    ) -> None:
        self.cells, self.step, self.dx = cells, step, (HIGH - LOW) / cells
        speed, profile = wind.double().flatten(), source_profile(source.double().flatten(), cells)
        ages = _crank_nicolson(profile.T.numpy(), speed.numpy(), self.dx, step, round(end / step))
        self.x, self.y = torch.from_numpy(ages).permute(2, 0, 1).unflatten(0, (-1, 2)).unbind(1)  # [batch, ages, cells]

    def field(self, time: float) -> Tensor:
        """Cell averages ``[batch, x, y]``."""
        weights = self._weights(self.x.new_tensor(time))
        return (self.x * weights[:, None]).transpose(1, 2) @ self.y

    def at(self, points: Tensor, times: Tensor) -> Tensor:
        """Bilinear values at ``points [batch, count, 2]`` and ``times [batch, count]``."""
        place = ((points.double() - LOW) / self.dx - 0.5).clamp(0, self.cells - 1 - 1e-9)
        product = self._weights(times.double()).transpose(1, 2)
        for axis, ages in enumerate((self.x, self.y)):
            cell = place[:, None, :, axis].long().expand(-1, ages.shape[1], -1)
            product = product * ages.gather(2, cell).lerp(ages.gather(2, cell + 1), place[:, None, :, axis].frac())
        return product.sum(1)

    def flux(self) -> Tensor:
        """The flux through x = 1, 0 <= y <= 1 at ``FLUX_TIME``: a difference and the midpoint rule."""
        first, face = round(-LOW / self.dx), round((1 - LOW) / self.dx)
        through = (self.x[..., face - 1] - self.x[..., face]) * self.y[..., first:face].sum(-1)
        return through @ self._weights(self.x.new_tensor(FLUX_TIME))

    def _weights(self, times: Tensor) -> Tensor:
        last, ages = (times[..., None] / self.step).round(), torch.arange(self.x.shape[1], dtype=times.dtype)
        return STRENGTH * self.step * (((ages < last).double() + ((ages > 0) & (ages <= last)).double()) / 2)


def _crank_nicolson(start: np.ndarray, speed: np.ndarray, dx: float, step: float, steps: int) -> np.ndarray:
    """``[cells, lines] -> [steps + 1, cells, lines]``: all lines as one banded system, factored once."""
    from scipy.linalg import lapack

    cells, lines = start.shape
    left = np.repeat(step / 2 * (1 / dx**2 + speed / (2 * dx))[:, None], cells, 1)
    right = np.repeat(step / 2 * (1 / dx**2 - speed / (2 * dx))[:, None], cells, 1)
    left[:, 0] = right[:, -1] = 0
    *factors, _ = lapack.dgttrf(-left.ravel()[1:], 1 + (left + right).ravel(), -right.ravel()[:-1])
    ages = np.empty((steps + 1, lines * cells))
    ages[0] = start.T.ravel()
    for age in range(steps):  # (I - A)^-1 (I + A) = 2 (I - A)^-1 - I
        ages[age + 1] = 2 * lapack.dgttrs(*factors, ages[age])[0] - ages[age]
    return ages.reshape(-1, lines, cells).transpose(0, 2, 1)
