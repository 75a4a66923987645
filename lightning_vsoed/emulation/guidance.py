"""Moving some of the calls to the designs that an experiment is likely to use.

Good designs often fill a small part of their space, such as the flanks of a resonance, so that few evenly spread
calls fall there. A rough fit to the calls so far gives each design's Fisher information, and a call's design is then
drawn from a nearly D-optimal design for that call's own parameters. The emulator learns results given their inputs,
so this choice does not bias it.
"""

import math

import torch
from torch import Tensor

from ..problem.variables import Named
from ..seeding import seeded
from .calls import Calls, concatenated, select
from .features import choose_features, feature_matrix, inputs_of
from .fitting import Examples, rough_fit
from .network import evaluate
from .placement import BLOCK, Placement

FIRST_GUIDED = 512  # calls. The rough fit is made then, and again each time that they have doubled.
SHARE = 0.5  # of the later calls. The rest stay spread out, for other goals and for what the rough fit has missed.
MOST_FAILED = 0.05  # the share of failures beyond which no call is moved, since the fit knows nothing of where they are
CANDIDATES = 48  # designs for each call
ITERATIONS = 6  # of the multiplicative algorithm. So few leave the design diffuse, as it is for uncertain parameters.
MOST_DIRECTIONS = 8  # in the parameters. With more parameters, random combinations stand for them.
STEP = 0.05  # of a finite difference, in the parameters' standard deviations
MOST_NUMBERS = 2**21  # in the derivatives that are held at once


def round_start(number: int) -> int:
    """How many calls are known when call ``number`` is placed. It does not depend on the budget."""
    return 0 if number < FIRST_GUIDED else FIRST_GUIDED << (number // FIRST_GUIDED).bit_length() - 1


def guided_inputs(placement: Placement, numbers: list[int], batches: list[Calls]) -> Named:
    """The inputs of the calls ``numbers``, which are all of one round, given the ``batches`` so far."""
    inputs, start = placement.inputs(numbers), round_start(numbers[0])
    earlier = [batch[batch.inputs["number"] < start] for batch in batches if batch.results]
    if not start or sum(map(len, earlier)) < (1 - MOST_FAILED) * start:
        return inputs
    with seeded(*placement.key, "guide", start), torch.inference_mode(False), torch.no_grad():
        calls = concatenated([batch for batch in earlier if len(batch)])
        guide = _Guide(placement, calls[calls.inputs["number"].argsort()])
        # Drawn for the whole round, so that a call is placed alike under every budget.
        shares = torch.rand(start, 2)[torch.tensor(numbers) - start]
        firsts = torch.randint(BLOCK, (start, 1))[torch.tensor(numbers) - start]
        pool = placement.inputs(list(range(BLOCK)))["design"]
        size = max(1, MOST_NUMBERS // (CANDIDATES * max(guide.head.size, MOST_DIRECTIONS) * MOST_DIRECTIONS))
        for rows in filter(len, (shares[:, 0] < SHARE).nonzero()[:, 0].split(size)):
            candidates = pool[(firsts[rows] + torch.arange(CANDIDATES)) % BLOCK]
            weights = optimal_weights(guide.information(select(inputs, rows), candidates) * placement.problem.horizon)
            chosen = (weights.cumsum(1)[:, :-1] < shares[rows, 1:]).sum(1)
            inputs["design"][rows] = candidates[torch.arange(len(rows)), chosen]
    return inputs


def optimal_weights(information: Tensor) -> Tensor:
    """Steps towards a D-optimal design under a standard normal prior: ``[rows, designs, n, n] -> [rows, designs]``.

    Each step multiplies a design's weight by its leverage, which is the multiplicative algorithm.
    """
    weights, unit = information.new_ones(information.shape[:2]), torch.eye(information.shape[-1])
    for _ in range(ITERATIONS):
        weights = weights / weights.sum(1, keepdim=True)
        covariance = torch.linalg.inv_ex(unit + torch.einsum("rk,rkij->rij", weights, information)).inverse
        weights = weights * torch.einsum("rij,rkij->rk", covariance, information).nan_to_num(0.0).clamp(min=1e-12)
    return weights / weights.sum(1, keepdim=True)


class _Guide:
    """A rough fit to some calls."""

    def __init__(self, placement: Placement, calls: Calls) -> None:
        self.problem, self.model = placement.problem, placement.model
        inputs = inputs_of(self.problem, self.model, calls.inputs)
        self.features = choose_features(self.problem, self.model, inputs)
        self.head, self.layers = rough_fit(Examples(inputs, feature_matrix(self.features, inputs), calls.results))
        unknown = torch.tensor([own.name.startswith("p.") for own in self.features for _ in range(own.size)])
        rotation = torch.linalg.qr(torch.randn(int(unknown.sum()), int(unknown.sum()))).Q[:MOST_DIRECTIONS]
        self.directions = torch.zeros(max(1, len(rotation)), len(unknown))
        self.directions[: len(rotation), unknown] = rotation

    def information(self, inputs: Named, designs: Tensor) -> Tensor:
        """Fisher's, of ``designs [calls, candidates, design]``: ``[calls, candidates, directions, directions]``."""
        each = {name: x.repeat_interleave(designs.shape[1], 0) for name, x in inputs.items()}
        x = feature_matrix(self.features, inputs_of(self.problem, self.model, each | {"design": designs.flatten(0, 1)}))
        law, changes = self.head.form.read(evaluate(self.layers, x)), []
        for direction in self.directions:
            moved = self.head.form.read(evaluate(self.layers, x + STEP * direction[:, None]))
            parts = [(moved.mean - law.mean) / law.sd, math.sqrt(2) * (moved.sd / law.sd).log()]
            pairs = zip(moved.log_chances, law.log_chances, strict=True)
            parts += [2 * ((new / 2).exp() - (old / 2).exp()) for new, old in pairs]
            changes.append(torch.cat(parts)[:, 0])
        slopes = torch.stack(changes).permute(2, 0, 1).double() / STEP
        return (slopes @ slopes.mT).unflatten(0, designs.shape[:2])
