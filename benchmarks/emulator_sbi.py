"""The emulator against sbi's neural likelihood estimator at equal calls, on the tasks of sbibm.

    pip install sbi && pip download --no-deps sbibm
    python benchmarks/emulator_sbi.py sbibm-1.1.0-py2.py3-none-any.whl [TASK ...] [--calls 10000]

The wheel holds the observations and the reference posteriors (Lueckmann and others, 2021). Both methods have their
defaults, and the planner's particles sample both posteriors, so only the likelihoods differ. The score is the accuracy
with which sbi's classifier tells a posterior from the reference: 0.5 is perfect.
"""

import argparse
import bz2
import io
import json
import math
import tempfile
import time
import zipfile
from functools import partial

from emulator import RESULTS

# isort: split
import numpy as np
import torch
from sbi.inference import NLE
from sbi.utils.metrics import c2st
from sbi.utils.tracking import TensorBoardTracker
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Uniform, constraints
from torch.utils.tensorboard import SummaryWriter

import lightning_vsoed as vsoed

DRAWS, PARTICLES = 1000, 8192


def two_moons(theta: Tensor) -> Tensor:
    angle, radius = math.pi * (torch.rand(len(theta)) - 0.5), 0.1 + 0.01 * torch.randn(len(theta))
    first, second = theta.T / math.sqrt(2)
    return torch.stack([radius * angle.cos() + 0.25 - (first + second).abs(), radius * angle.sin() + second - first], 1)


def slcp(theta: Tensor) -> Tensor:
    noise, correlation = torch.randn(len(theta), 4, 2), theta[:, 4:].tanh()
    noise[..., 1] = correlation * noise[..., 0] + (1 - correlation**2).sqrt() * noise[..., 1]
    return (theta[:, None, :2] + (theta[:, None, 2:4] ** 4 + 1e-6).sqrt() * noise).flatten(1)


def gaussian_mixture(theta: Tensor) -> Tensor:
    return theta + torch.where(torch.rand(len(theta), 1) < 0.5, 1.0, 0.1) * torch.randn_like(theta)


def tasks(wheel: zipfile.ZipFile) -> dict:
    """The prior and the simulator of each."""
    covariates = torch.load(
        io.BytesIO(wheel.read("sbibm/tasks/bernoulli_glm/files/design_matrix.pt")), weights_only=True
    )
    difference = torch.eye(9) - torch.ones(8).diag(-1)
    roughness = difference @ difference + (torch.arange(9) / 9).sqrt().diag()
    smooth = MultivariateNormal(torch.zeros(10), None, torch.block_diag(torch.tensor(0.5), roughness.T @ roughness))

    def box(size: int, end: float) -> Distribution:
        return Independent(Uniform(torch.full((size,), -end), end), 1)

    return {
        "gaussian_linear": (Independent(Normal(torch.zeros(10), 0.1**0.5), 1), lambda x: Normal(x, 0.1**0.5).sample()),
        "two_moons": (box(2, 1.0), two_moons),
        "gaussian_mixture": (box(2, 10.0), gaussian_mixture),
        "slcp": (box(5, 3.0), slcp),
        "bernoulli_glm": (smooth, lambda theta: (theta @ covariates.T).sigmoid().bernoulli() @ covariates),
    }


class Flow(Distribution):
    """sbi's estimator at some parameters."""

    arg_constraints, support = {}, constraints.real_vector

    def __init__(self, estimator, theta: Tensor) -> None:
        self.estimator, self.theta = estimator, theta.float()
        super().__init__(theta.shape[:1], estimator.input_shape, validate_args=False)

    def sample(self, sample_shape=()) -> Tensor:
        return self.estimator.sample(torch.Size([math.prod(sample_shape)]), self.theta).view(
            self._extended_shape(sample_shape)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.float().expand(torch.broadcast_shapes(value.shape, self._extended_shape()))
        return self.estimator.log_prob(value.reshape(-1, *self._extended_shape()), self.theta).view(value.shape[:-1])


def problem_of(prior: Distribution, simulate) -> vsoed.Problem:
    """The tasks have no design, so this one has no effect."""
    model = vsoed.Model(lambda p, design: {"y": simulate(p["theta"])}, {"theta": prior})
    return vsoed.Problem(model, {"unused": vsoed.Choice([0, 1])}, 1)


def by_emulator(prior: Distribution, simulate, calls: int) -> vsoed.Problem:
    return vsoed.emulate(problem_of(prior, simulate), calls, progress=False)


def by_sbi(prior: Distribution, simulate, calls: int) -> vsoed.Problem:
    theta = prior.sample((calls,))
    with tempfile.TemporaryDirectory() as logs:
        method = NLE(prior, show_progress_bars=False, tracker=TensorBoardTracker(SummaryWriter(logs)))
        estimator = method.append_simulations(theta, simulate(theta)).train()
    return problem_of(prior, partial(Flow, estimator.eval().requires_grad_(False)))


def published(wheel: zipfile.ZipFile, task: str, number: int, name: str) -> Tensor:
    content = wheel.read(f"sbibm/tasks/{task}/files/num_observation_{number}/{name}")
    text = (bz2.decompress(content) if name.endswith(".bz2") else content).decode()
    return torch.tensor(np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1, ndmin=2), dtype=torch.float32)


def accuracy(wheel: zipfile.ZipFile, task: str, planner: vsoed.Planner, number: int) -> float:
    observed = published(wheel, task, number, "observation.csv")
    draws = planner.posterior(torch.zeros(1, 1, 1), observed[None]).sample(DRAWS)[:, 0].float()
    reference = published(wheel, task, number, "reference_posterior_samples.csv.bz2")[:DRAWS]
    return round(float(c2st(reference, draws, n_folds=2)), 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("wheel", type=zipfile.ZipFile)
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--calls", type=int, default=10_000)
    parser.add_argument("--observations", type=int, default=3, help="of the ten")
    options = parser.parse_args()
    known, path = tasks(options.wheel), RESULTS / "sbi.json"
    RESULTS.mkdir(exist_ok=True)
    for task in options.tasks or known:
        for name, fit in (("emulator", by_emulator), ("sbi", by_sbi)):
            torch.manual_seed(0)
            start = time.process_time()
            planner = vsoed.Planner(fit(*known[task], options.calls), particles=PARTICLES)
            result = {"seconds": round(time.process_time() - start)}
            result["c2st"] = [accuracy(options.wheel, task, planner, i + 1) for i in range(options.observations)]
            print(f"\n{task}, {options.calls} calls, {name}: {result}", flush=True)
            found = json.loads(path.read_text()) if path.exists() else {}
            path.write_text(json.dumps(found | {f"{task} {options.calls} {name}": result}) + "\n")
