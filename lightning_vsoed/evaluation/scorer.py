"""All the metrics of one score, batch by batch, on one rank or on several."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..live.advisor import Advisor
from ..live.contract import Judge
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..settings import plain
from ..simulation.simulator import Simulator
from .adaptive import adaptive_terms
from .metrics import ContrastiveBounds, Estimate, MeanWithError, Terms, VariationalBound, model_entropy, overconfident

Scores = dict[str, Any]
ADAPTIVE_KEYS = {"spce": "adaptive", "snmc": "adaptive_upper"}


class Scorer:
    """Without ``contrasts`` it is variational, and without ``stages`` it has no variational bound.

    With ``adaptive`` the contrasts follow each history, starting from the posterior of ``guide``.
    With ``patient``, particles give the models' evidence where contrasts from the prior fail to.
    """

    def __init__(
        self,
        simulator: Simulator,
        weights: dict[str, float],
        stages: list[int],
        contrasts: int | None,
        by_stage: bool = False,
        device: torch.device | str = "cpu",
        adaptive: bool = False,
        patient: bool = False,
        guide: Advisor | None = None,
    ) -> None:
        self.simulator, self.weights, self.contrasts = simulator, weights, plain(contrasts)
        self.adaptive, self.patient, self.guide, self.rescued = adaptive, patient, guide, False
        horizon = simulator.problem.horizon
        self.curve_stages = stages if not contrasts else list(range(1 if by_stage else horizon, horizon + 1))
        self.variational = {target: VariationalBound(len(stages)) for target in weights if stages}
        self.contrastive = {t: ContrastiveBounds(simulator, contrasts, t, by_stage) for t in weights if contrasts}
        self.bound, self.information = MeanWithError(len(stages)), MeanWithError(len(self.curve_stages))
        self.cost, self.utility = MeanWithError(), MeanWithError()
        totals = (self.bound, self.information, self.cost, self.utility)
        self.metrics = nn.ModuleList([*self.variational.values(), *self.contrastive.values(), *totals]).to(device)

    def keep_to_this_rank(self) -> "Scorer":
        for metric in self.metrics.modules():
            if isinstance(metric, MeanWithError):
                metric.keep_to_this_rank()
        return self

    @torch.no_grad()
    def update(self, judge: Judge | None, batch: Trajectories, key: tuple[int, int]) -> None:
        """Add a batch. ``key`` seeds its contrasts."""
        information: Any = 0.0
        if judge is not None:
            with seeded(*key, "judge"):
                log_q, log_priors = judge.assess(batch).log_q, judge.log_priors(batch)
            for target, weight in self.weights.items():
                self.variational[target].update(log_q[target], log_priors[target])
                information = information + weight * (log_q[target] - log_priors[target][:, None])
            self.bound.update(information)
        if self.contrasts:
            with seeded(*key, "contrasts"):
                terms = self._terms(batch.to("cpu") if self.simulator.on_cpu else batch, self.contrasts)
            information = sum(w * self.contrastive[t].record(terms[t]) for t, w in self.weights.items())
        self.information.update(information)
        self.cost.update(batch.costs.sum(1))
        self.utility.update(information[:, -1] - batch.costs.sum(1))

    def _terms(self, batch: Trajectories, contrasts: int) -> dict[str, Terms]:
        by_particles = [target for target in self.weights if self.adaptive or (self.rescued and target == "model")]
        terms = {t: metric.terms(batch) for t, metric in self.contrastive.items() if t not in by_particles}
        shortfall = terms["model"].shortfall if self.patient and "model" in terms else None
        if shortfall is not None and overconfident(shortfall.mean(0), len(batch)):
            self.rescued, by_particles = True, ["model"]
        if by_particles:
            likelihoods = self.contrastive[by_particles[0]].likelihoods
            terms |= adaptive_terms(likelihoods, batch, by_particles, contrasts, self.curve_stages, self.guide)
        return terms

    def compute(self) -> Scores:
        targets: dict[str, Any] = {t: {"weight": w, "variational_bound": None} for t, w in self.weights.items()}
        for target, variational in self.variational.items():
            estimate = variational.compute()
            targets[target]["variational_bound"] = (self._possible(estimate) if target == "model" else estimate).plain()
        for target, metric in self.contrastive.items():
            for key, estimate in metric.compute().items():
                targets[target][ADAPTIVE_KEYS[key] if self.adaptive else key] = estimate.plain()
        model = None
        if "model" in self.weights:
            model = self.contrastive["model"].lower if self.contrasts else self.variational["model"]
        information = self._total(self.information, model)
        bound = self._total(self.bound, self.variational.get("model")).plain() if self.variational else None
        return {
            "measure": "adaptive bound" if self.adaptive else "sPCE" if self.contrasts else "variational bound",
            "trajectories": information.samples,
            "contrasts": self.contrasts,
            "utility": self._total(self.utility, model).plain(),
            "information": information.plain(),
            "cost": self.cost.compute().plain() if self.simulator.problem.cost else None,
            "variational_bound": bound,
            "targets": targets,
            "by_stage": {"stage": self.curve_stages, **information.plain(slice(None))},
            "notes": self._notes(targets) + (self._model_notes(model.compute()) if model is not None else []),
        }

    def _possible(self, model: Estimate) -> Estimate:
        return model.within(0, model_entropy(self.simulator))

    def _total(self, total: MeanWithError, model: MeanWithError | None) -> Estimate:
        """With the ``model``'s part of it brought into the range that is possible."""
        estimate = total.compute()
        if model is None:
            return estimate
        weight, raw = self.weights["model"], model.compute()
        kept, part = (weight * x.mean[-len(estimate.mean) :] for x in (self._possible(raw), raw))
        alone = len(self.weights) == 1 and (total is not self.utility or not self.simulator.problem.cost)
        mean: Tensor = kept if alone else estimate.mean - part + kept
        return estimate._replace(mean=mean)

    def _notes(self, targets: dict[str, Any]) -> list[str]:
        notes = []
        if "prediction" in targets:
            notes.append("The prediction's prior term is omitted, so only differences between policies mean anything.")
        if any(store.bank.keep for store in self.simulator.banks.values()):
            notes.append("The bank is filtered, but the bound subtracts the log density of the unfiltered prior.")
        if self.near_cap(targets):
            notes.append(
                f"sPCE is near its cap of {self.cap:.2f} for this many contrasts; the true gain may be higher. "
                "The adaptive bound has no such cap."
            )
        return notes

    def _model_notes(self, raw: Estimate) -> list[str]:
        unresolved = self.contrasts and self.contrastive["model"].unresolved()
        if unresolved or raw.mean[-1] < -0.01 - 2 * raw.stderr[-1]:
            cause = "too few draws fit these histories" if self.contrasts else "the posterior over models is too poor"
            return [f"The information about the model could not be estimated: {cause}. Its figure may be far too low."]
        if self.rescued:
            return ["Too few contrasts from the prior fit these histories, so particles gave the models' evidence."]
        return []

    @property
    def cap(self) -> float:
        return math.log((self.contrasts or 0) // len(self.simulator.problem.models) + 1)

    def near_cap(self, targets: dict[str, Any]) -> bool:
        """Whether sPCE is near its cap on average, or in enough runs to leave sNMC well above it."""
        own = targets.get("parameters", {})
        return "spce" in own and (
            own["spce"]["mean"] > self.cap - 1.5 or own["snmc"]["mean"] > own["spce"]["mean"] + 0.5
        )
