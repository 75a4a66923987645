"""Learning the arguments of the distributions that a solver returns. Their family is kept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution, NegativeBinomial

from ..problem.variables import Named
from .heads import Head, ResultName
from .network import linear_fit
from .results import FAMILIES, Returned, distribution_of
from .scales import Scale, candidate_scales

LEAST_RATE = 1e-5  # of a Poisson; a smaller one is learned as this
#: The standard error of a logarithm of these arguments from one result: that of a normal's deviation, and roughly.
LOG_NOISE = {"scale": math.sqrt(0.5), "df": 3.0}


@dataclass(frozen=True)
class Argument:
    """One argument of one observation's distribution: a constant, a copy of an input, or else learned."""

    observation: ResultName
    family: str
    name: str
    constant: tuple[float, ...] | None = None
    copy_of: str | None = None
    scales: tuple[Scale, ...] = ()  # one for each column, if it is learned

    @property
    def is_location(self) -> bool:
        return self.name == FAMILIES[self.family][-1]


@dataclass(frozen=True)
class SolverHead(Head):
    names: tuple[ResultName, ...]
    wide: bool
    arguments: tuple[Argument, ...]  # the locations first
    tolerance: float  # the error, in units of the noise, below which little is to be gained

    @property
    def size(self) -> int:
        return sum(len(argument.scales) for argument in self.arguments)

    @property
    def widenable(self) -> int:
        locations = [argument for argument in self.arguments if argument.is_location]
        return 0 if any(own.name == "logits" for own in locations) else sum(len(own.scales) for own in locations)

    def with_scales(self, scales: list[Scale]) -> "SolverHead":
        """The same head with another scale for each of its outputs."""
        given = iter(scales)
        arguments = [replace(own, scales=tuple(next(given) for _ in own.scales)) for own in self.arguments]
        return replace(self, arguments=tuple(arguments))

    def columns(self, results: dict[str, Returned]) -> Iterator[tuple[Argument, Scale, Tensor, Tensor]]:
        """For each output: its argument, its scale, its true values, and the change in them that equals the noise."""
        for argument in self.arguments:
            arrays = {k: x.reshape(len(x), -1).T for k, x in results[argument.observation.name].arrays.items()}
            values, noise = _values_and_noise(argument.name, arrays)
            yield from ((argument, *own) for own in zip(argument.scales, values, noise, strict=False))

    def targets(self, results: dict[str, Returned]) -> Tensor:
        columns = self.columns(results)
        pairs = [
            [scale.forward(x), (noise * scale.log_slope(x).exp()).clamp(1e-6, 1e3)] for _, scale, x, noise in columns
        ]
        return torch.stack([torch.stack(pair) for pair in pairs], 1)[:, :, None].float()

    def start(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return linear_fit(x, targets[0, :, 0])

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        # Quadratic within the tolerance and linear beyond it, so that a few hard calls do not spoil the rest.
        return (outputs - targets[0]).hypot(self.tolerance * targets[1]).sum(0)

    def column_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 0.5 * ((outputs - targets[0]) / (self.tolerance * targets[1])).square().log1p()

    def distance(self, outputs: Tensor, others: Tensor, targets: Tensor) -> Tensor:
        return ((outputs - others) / targets[1]).square().sum(0)

    def location_and_noise(self, outputs: Tensor, inputs: Named) -> tuple[Tensor, Tensor]:
        scaled = [own for own in self._values(outputs, inputs).values() if "scale" in own]
        rows = [torch.zeros(0, outputs.shape[1])]
        pairs = [torch.broadcast_tensors(own["loc"], own["scale"], outputs[:1])[:2] for own in scaled]
        return torch.cat(rows + [loc for loc, _ in pairs]), torch.cat(rows + [scale for _, scale in pairs])

    def distributions(self, outputs: Tensor, inputs: Named, variance: Tensor | None) -> dict[str, Distribution]:
        values, found, rows = self._values(outputs, inputs), {}, outputs.shape[1]
        errors = {} if variance is None else self._errors(outputs, variance.sqrt())
        families = {argument.observation.name: argument.family for argument in self.arguments}
        for own in self.names:
            arguments, family = values[own.name], families[own.name]
            if own.name in errors and family == "Poisson":  # a Poisson whose rate is uncertain
                count = (arguments["rate"] / errors[own.name]).square().double().clamp(1e-2, 1e8)
                arguments = {"total_count": count, "logits": (arguments["rate"] / count).log()}
                family = NegativeBinomial.__name__
            elif own.name in errors:
                arguments["scale"] = arguments["scale"].hypot(errors[own.name])
            shaped = {name: x.expand(own.size, rows).T.reshape(rows, *own.shape) for name, x in arguments.items()}
            found[own.name] = distribution_of(family, shaped)
        return found

    def _values(self, outputs: Tensor, inputs: Named) -> dict[str, Named]:
        """Each observation's arguments, in shapes that broadcast to ``[columns, rows]``."""
        values: dict[str, Named] = {own.name: {} for own in self.names}
        rows = iter(outputs.to(self.dtype))
        for argument in self.arguments:
            if argument.constant is not None:
                own = torch.tensor(argument.constant, dtype=self.dtype, device=outputs.device)[:, None]
            elif argument.copy_of:
                own = inputs[argument.copy_of].to(self.dtype)[None]
                own = own.round() if argument.name == "total_count" else own
            else:
                own = torch.stack([scale.inverse(next(rows)) for scale in argument.scales])
            values[argument.observation.name][argument.name] = own
        return values

    def _errors(self, outputs: Tensor, sd: Tensor) -> Named:
        """The standard deviation ``sd`` of the outputs that are locations, in their own units."""
        errors, rows = {}, zip(outputs.to(self.dtype), sd, strict=False)
        for argument in (own for own in self.arguments if own.is_location and own.scales):
            columns = zip(argument.scales, rows, strict=False)
            slopes = [sd / scale.log_slope(scale.inverse(mean)).exp() for scale, (mean, sd) in columns]
            errors[argument.observation.name] = torch.stack(slopes)
        return errors


def solver_head(results: dict[str, Returned], inputs: Named, wide: bool, tolerance: float) -> SolverHead | None:
    """A head with linear or logarithmic scales, or ``None`` if the results must be learned from their draws."""
    if not all(own.family for own in results.values()):
        return None
    names, arguments = tuple(ResultName(name, own.shape) for name, own in results.items()), []
    for observation, own in zip(names, results.values(), strict=True):
        arrays = {name: x.reshape(len(x), -1).T for name, x in own.arrays.items()}
        for name, values in arrays.items():
            argument = Argument(observation, own.family, name)
            if (values == values[:, :1]).all():
                arguments.append(replace(argument, constant=tuple(values[:, 0].tolist())))
            elif source := _copied(values, inputs, name == "total_count"):
                arguments.append(replace(argument, copy_of=source))
            elif name == "total_count":
                return None
            else:
                scale = Scale("linear" if name in ("loc", "logits") else "log")
                columns = _values_and_noise(name, arrays)[0]
                arguments.append(replace(argument, scales=tuple(scale.fitted(x) for x in columns)))
    head = SolverHead(names, wide, tuple(sorted(arguments, key=lambda own: not own.is_location)), tolerance)
    return head if head.size else None


def scale_choices(head: SolverHead, results: dict[str, Returned]) -> list[list[Scale]]:
    """The scales that each output could be learned on."""
    return [
        [own for own in candidate_scales(values) if own.kind != "logit"] if argument.name == "loc" else [scale]
        for argument, scale, values, _ in head.columns(results)
    ]


def _values_and_noise(name: str, arrays: Named) -> tuple[Tensor, Tensor]:
    """An argument, and the change in it that one result can just detect: the inverse root of its Fisher information."""
    values = arrays[name]
    if name == "loc":
        return values, arrays["scale"]
    if name == "rate":
        return values.clamp(min=LEAST_RATE), values.clamp(min=LEAST_RATE).sqrt()
    if name == "logits":
        trials = arrays["total_count"].clamp(min=1) if "total_count" in arrays else 1.0
        return values, (trials * values.sigmoid() * (-values).sigmoid()).rsqrt()
    return values, LOG_NOISE[name] * values


def _copied(values: Tensor, inputs: Named, rounded: bool) -> str | None:
    """The input that every column of ``values [columns, calls]`` equals, as a noise level or a number of trials may."""
    for name, given in inputs.items():
        own = given.double().round() if rounded else given.double()
        if given.dim() == 1 and not name.startswith("last.") and values.isclose(own, rtol=1e-6, atol=0).all():
            return name
    return None
