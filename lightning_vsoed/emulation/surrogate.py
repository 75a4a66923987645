"""A network that stands in for one slow part of a simulator, fitted to a bank of its runs.

It is the emulator's network, for a user who writes the rest of ``observe`` by hand.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import safetensors.torch
import torch
from filelock import FileLock
from safetensors import SafetensorError
from torch import Tensor, nn
from tqdm import tqdm

from .. import limits
from ..errors import require, require_count, suggest
from ..files import StrPath, write_whole
from ..numerics.fitting import minimize
from ..problem.model import Bank, Model
from ..seeding import seeded
from ..simulation.bank import BankStore
from ..simulation.fingerprint import digest
from ..simulation.probe import coarse_outcome
from .network import NetworkEnsemble

BATCH = 512


class Surrogate(nn.Module):
    """Maps a dict of batched inputs to one output. Get one from :meth:`fit`.

    Attributes:
        error: The mean square error on the bank's test part, in the output's units.
        variance: The output's variance there, to compare the error with.
    """

    shift: Tensor  # the inputs' means
    scale: Tensor  # the inputs' standard deviations
    output: Tensor  # the output's mean and standard deviation, [2, size]
    held_out: Tensor  # the error and the variance

    def __init__(
        self,
        inputs: Sequence[str],
        width: int,
        shape: Sequence[int],
        hidden: Sequence[int],
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        self.inputs, self.shape = list(inputs), tuple(shape)
        outputs = math.prod(shape)
        self.network = NetworkEnsemble(torch.zeros(1, outputs, width + 1), torch.ones(1, outputs, 1), hidden)
        self.register_load_state_dict_pre_hook(_upgrade_weights)
        for name, size in (("shift", (width,)), ("scale", (width,)), ("output", (2, outputs)), ("held_out", (2,))):
            self.register_buffer(name, torch.ones(size, dtype=dtype))

    @property
    def error(self) -> float:
        return float(self.held_out[0])

    @property
    def variance(self) -> float:
        return float(self.held_out[1])

    def forward(self, values: Mapping[str, Tensor]) -> Tensor:
        parts = [values[name].reshape(len(values[name]), -1).to(self.shift.dtype) for name in self.inputs]
        x = torch.cat(parts, -1)
        if x.device != self.shift.device:  # Lightning moves submodules only, and a simulator is not one
            self.to(x.device)
        return self._predict(x).reshape(len(x), *self.shape)

    def _predict(self, x: Tensor) -> Tensor:
        standardized = ((x - self.shift) / self.scale).float()
        return self.output[0] + self.output[1] * self.network(standardized.T[None])[0].T

    @classmethod
    def fit(
        cls,
        bank: Bank,
        prior: Mapping[str, Any],
        *,
        inputs: Sequence[str],
        output: str,
        points: bool = False,
        hidden: Sequence[int] = (128, 128, 128, 128),
        steps: int = 10_000,
        bank_dir: StrPath | None = None,
    ) -> "Surrogate":
        """Fit ``output`` as a function of ``inputs``, and print the held-out error.

        The bank is generated if it is missing, and the network is kept beside it for the next call.

        Args:
            bank: The solver. Its test part is held out.
            prior: The distributions of all that the solver is given, designs included.
            inputs: Names from ``prior`` or from the solver's results.
            output: A name from the results.
            points: Each run gives many examples: results are ``[batch, points, ...]``.
            hidden: The network's hidden layers.
            steps: Steps of Adam.
            bank_dir: A folder for the bank, in place of the cache.
        """
        require_count(steps, "A surrogate's steps", 1, limits.BATCH)
        model = Model(lambda p, design: {}, nuisance=prior, bank=bank)
        store = BankStore(model.widened() if model.coarse else model, bank_dir)
        x, y = _examples(store, "test", inputs, output, points)
        dtype = torch.float64 if model.coarse or coarse_outcome(y, y) else torch.float32
        x, y = x.to(dtype), y.to(dtype)
        key = digest(repr([list(inputs), output, points, list(hidden), steps]))[:12]
        path = store.folder / f"surrogate-{key}.safetensors"
        with seeded(bank.seed, "surrogate"), FileLock(store.folder / ".surrogate.lock"):
            surrogate = cls(inputs, x.shape[1], y.shape[1:], hidden, dtype)
            try:
                surrogate.load_state_dict(safetensors.torch.load(path.read_bytes()))
            except (
                FileNotFoundError,
                SafetensorError,
                RuntimeError,
                KeyError,
            ):  # only a cache, so fit again
                given, wanted = _examples(store, "train", inputs, output, points)
                surrogate._train(given.to(dtype), wanted.to(dtype), steps, output)
                with torch.no_grad():
                    errors = torch.cat([surrogate._predict(part) for part in x.split(2**14)]) - y.reshape(len(y), -1)
                surrogate.held_out.copy_(torch.stack([errors.square().mean(), y.var(0).mean()]))
                write_whole(path, safetensors.torch.save(surrogate.state_dict()))
        report = f"held-out mean square error {surrogate.error:.3g}, against a variance of {surrogate.variance:.3g}"
        tqdm.write(f'Surrogate of "{output}": {report}.', file=sys.stderr)
        return surrogate.requires_grad_(False)

    def _train(self, x: Tensor, y: Tensor, steps: int, name: str) -> None:
        y = y.reshape(len(y), -1)
        spreads = [values.std(0).nan_to_num() for values in (x, y)]
        self.shift, self.scale = x.mean(0), spreads[0].where(spreads[0] > 0, 1.0)
        self.output = torch.stack([y.mean(0), spreads[1].where(spreads[1] > 0, 1.0)])

        def loss() -> Tensor:
            rows = torch.randint(len(x), (BATCH,))
            return ((self._predict(x[rows]) - y[rows]) / self.output[1]).square().mean()

        minimize(self.parameters(), loss, steps, warmup=200, beta2=0.99, max_norm=0.3, label=f"Fitting {name}")


def _upgrade_weights(surrogate: Surrogate, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Earlier releases saved a plain perceptron, which is this network with no path from its inputs to its output."""
    name, network = f"{prefix}network", surrogate.network
    if f"{name}.0.weight" not in state:
        return
    state[f"{name}.linear"], state[f"{name}.gain"] = torch.zeros_like(network.linear), torch.ones_like(network.gain)
    for i, own in enumerate(network.weights):
        weight, bias = state.pop(f"{name}.{2 * i}.weight"), state.pop(f"{name}.{2 * i}.bias")
        state[f"{name}.weights.{i}"] = nn.functional.pad(weight, (0, own.shape[-1] - weight.shape[-1]))[None]
        state[f"{name}.biases.{i}"] = bias[None, :, None]


def _examples(store: BankStore, split: str, inputs: Sequence[str], output: str, points: bool) -> tuple[Tensor, Tensor]:
    """``[examples, inputs]`` and ``[examples, *shape]``."""
    parameters, results = store.read(split, 0, store.sizes[split])
    values = parameters | results
    for name in (*inputs, output):
        require(name in values, f'The bank holds no "{name}", only {", ".join(values)}.{suggest(name, values)}')
    if points:
        require(values[output].dim() > 1, f'With points, "{output}" must be [batch, points, ...].')
        count = values[output].shape[1]
        values = {
            name: values[name].repeat_interleave(count, 0) if name in parameters else values[name].flatten(0, 1)
            for name in (*inputs, output)
        }
    y = values[output]
    return torch.cat([values[name].reshape(len(y), -1) for name in inputs], -1), y
