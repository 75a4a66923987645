"""Small networks side by side. Rows are the last axis of every tensor, where elementwise arithmetic is fast."""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

CHUNK = 4096  # rows at a time, so that the activations stay in the processor's cache


class NetworkEnsemble(nn.Module):
    """Perceptrons whose last layer reads the inputs too, each added to a fixed linear model.

    Args:
        linear: That model, ``[members, outputs, inputs + 1]``. Its last column is the intercept.
        gain: The expected size of what it leaves unexplained, ``[members, outputs, 1]``.
        hidden: The widths of the hidden layers.
    """

    def __init__(self, linear: Tensor, gain: Tensor, hidden: Sequence[int]) -> None:
        super().__init__()
        members, outputs, inputs = *linear.shape[:2], linear.shape[2] - 1
        self.linear, self.gain = nn.Buffer(linear), nn.Buffer(gain)
        widths = [inputs, *hidden]
        pairs = list(itertools.pairwise(widths))
        weights = [torch.randn(members, after, before) / before**0.5 for before, after in pairs]
        biases = [0.5 * torch.randn(members, after, 1) for _, after in pairs]
        self.weights = nn.ParameterList([*weights, 0.01 * torch.randn(members, outputs, widths[-1] + inputs)])
        self.biases = nn.ParameterList([*biases, torch.zeros(members, outputs, 1)])

    def __len__(self) -> int:
        return len(self.linear)

    def forward(self, x: Tensor) -> Tensor:
        """``[members, inputs, rows] -> [members, outputs, rows]``."""
        (*weights, last), (*biases, last_bias), hidden = self.weights, self.biases, x
        for weight, bias in zip(weights, biases, strict=True):
            hidden = F.silu(torch.baddbmm(bias, weight, hidden))
        learned = torch.baddbmm(last_bias, last, torch.cat([hidden, x], 1))
        return torch.addcmul(torch.baddbmm(self.linear[..., -1:], self.linear[..., :-1], x), self.gain, learned)

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        """Every member's outputs for the same ``x [inputs, rows]``."""
        return torch.cat([self(part.expand(len(self), -1, -1)) for part in x.split(CHUNK, 1)], -1)

    def squared_weights(self) -> Tensor:
        """``[members]``."""
        return torch.cat([weight.flatten(1) for weight in self.weights], 1).square().sum(1)

    def copies(self, member: int, count: int) -> "NetworkEnsemble":
        """An ensemble of ``count`` copies of one member."""
        index = torch.full((count,), member)
        other = NetworkEnsemble(self.linear[index], self.gain[index], [len(b[0]) for b in list(self.biases)[:-1]])
        other.load_state_dict({name: x[index] for name, x in self.state_dict().items()})
        return other

    @torch.no_grad()
    def layers(self, member: int) -> list[Tensor]:
        """One member as :func:`evaluate` takes it: for each layer ``[after, before + 1]``, with the bias last."""
        layers = [torch.cat([w[member], b[member]], 1) for w, b in zip(self.weights, self.biases, strict=True)]
        layers[-1] *= self.gain[member]
        layers[-1][:, -self.linear.shape[2] :] += self.linear[member]
        return layers


def basis(layers: Sequence[Tensor], x: Tensor) -> Tensor:
    """What the last of ``layers`` multiplies: the last hidden layer, the inputs, and a row of ones."""
    hidden = x
    for layer in layers[:-1]:
        hidden = F.silu(torch.addmm(layer[:, -1:], layer[:, :-1], hidden), inplace=True)
    return torch.cat([hidden, x, torch.ones_like(x[:1])])


def evaluate(layers: Sequence[Tensor], x: Tensor) -> Tensor:
    """``[inputs, rows] -> [outputs, rows]``."""
    layers = [layer.to(x.device) for layer in layers]
    parts = [layers[-1] @ basis(layers, part) for part in x.split(CHUNK, 1)]
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def ridge(x: Tensor, y: Tensor, penalty: float = 1e-4) -> Tensor:
    """The coefficients ``[outputs, inputs]`` of a regression of ``y [outputs, rows]`` on ``x [inputs, rows]``."""
    x, y = x.double(), y.double()
    gram = x @ x.T / x.shape[1] + penalty * torch.eye(len(x))
    return torch.linalg.solve(gram, x @ y.T / x.shape[1]).T.float()


def linear_fit(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Slopes and intercepts ``[outputs, inputs + 1]``, and the standard deviation of the residuals ``[outputs]``."""
    x = torch.cat([x, torch.ones_like(x[:1])])
    coefficients = ridge(x, y, 1e-6 + (len(x) / x.shape[1]) ** 2 / 10)
    return coefficients, (y - coefficients @ x).square().mean(1).sqrt().clamp(min=1e-4)
