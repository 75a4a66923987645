"""The contrastive bounds against closed forms and plain computations."""

import math

import problems
import pytest
import torch
from problems import linear, roll_out
from torch.distributions import Bernoulli, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.marginals import MarginalDraws
from lightning_vsoed.evaluation.metrics import MeanWithError
from lightning_vsoed.inference import contrastive
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.problem.variables import unpack
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.designer import Proposal
from lightning_vsoed.simulation.simulator import Simulator


def bounds(problem, batch, contrasts, **options):
    metric = vsoed.ContrastiveBounds(problem, contrasts, **options)
    for i, part in enumerate(batch.split(50)):
        with seeded(i):
            metric.update(part)
    return metric.compute()


def test_spce_and_snmc_bracket_the_exact_information_at_every_stage():
    batch = roll_out(linear(3), [0.7], 4000)
    exact = 0.5 * torch.log1p(4 * torch.arange(1, 4.0))
    few, many = (bounds(linear(3), batch, contrasts, by_stage=True) for contrasts in (4, 1000))
    assert (few["spce"].mean + 3 * few["spce"].stderr < exact).all()
    assert (few["snmc"].mean - 3 * few["snmc"].stderr > exact).all()
    assert few["spce"].mean.max() < math.log(5)
    for estimate in many.values():
        assert ((estimate.mean - exact).abs() < 3 * estimate.stderr + 0.01).all()


def test_normal_designs_score_the_published_figure_on_source():
    problem = vsoed.cases.source()
    with seeded(0):
        batch = Simulator(problem).roll_out(lambda past: Proposal(torch.randn(len(past), 2).double()), 400)
    estimate = bounds(problem, batch, 100_000)["spce"]
    # 8.30 at half a million contrasts; a fifth as many lose about 0.1.
    assert float(estimate.mean) == pytest.approx(8.25, abs=3 * float(estimate.stderr))


def near_the_truth(problem, count):
    """Sharp histories, on which pruning drops nearly everything. Only a test may look at the truth."""
    batch = roll_out(problem, None, count)
    if problem.design.size == 2:
        with seeded(0):
            batch.designs = batch.parameters.view(count, 2, 2).repeat(1, problem.horizon // 2, 1) + 0.05 * torch.randn(
                count, problem.horizon, 2
            )
            model = problem.models[0]
            p = {name: x.float() for name, x in unpack(model.prior.variables, batch.parameters).items()}
            for k in range(problem.horizon):
                design = problem.design.named(batch.designs[:, k], torch.float32)
                batch.observations[:, k, 0] = model.observe(p, design)["log_intensity"].sample()
    return batch


def with_history():
    def observe(p, design, stage, history):
        before = history["y"][:, -1] if stage else 0.0
        p["theta"] *= 5  # in place, on purpose
        return {"y": Normal(0.5 * before + design["d"] * p["theta"], 0.1), "hit": Bernoulli(logits=p["theta"])}

    return vsoed.Problem(vsoed.Model(observe, {"theta": Normal(0.0, 1.0)}), {"d": vsoed.Interval(0, 1)}, 4)


@pytest.mark.parametrize("by_stage", [False, True])
@pytest.mark.parametrize("make", [vsoed.cases.source, vsoed.cases.ces, with_history])
def test_pruning_equals_the_plain_computation(make, by_stage, monkeypatch):
    monkeypatch.setattr(contrastive, "BLOCK", 40_000)
    problem, contrasts = make(), 100_000
    model, batch, simulator = problem.models[0], near_the_truth(problem, 4), Simulator(problem)
    with seeded(0):
        blocks = [model.sample(size) for size in contrastive._block_sizes(contrasts)]
    truth = unpack(model.prior.variables, batch.parameters)
    lower, upper = [], []
    for row in range(len(batch)):
        p = {
            name: torch.cat([truth[name][row : row + 1].to(model.dtype), *(b[name] for b in blocks)]) for name in truth
        }
        designs, seen = (
            x[row].to(model.dtype).repeat(contrasts + 1, 1, 1) for x in (batch.designs, batch.observations)
        )
        terms = []
        for k in range(problem.horizon):
            history = simulator.history(designs[:, :k], seen[:, :k], model.dtype)
            found = simulator.outcomes(model, {n: x.clone() for n, x in p.items()}, designs[:, k], k, history, {})
            terms.append(sum(found[n].log_prob(y) for n, y in unpack(simulator.observations, seen[:, k]).items()))
        sums = torch.stack(terms).double().cumsum(0)[0 if by_stage else -1 :]
        lower.append(sums[:, 0] - sums.logsumexp(1) + math.log(contrasts + 1))
        upper.append(sums[:, 0] - sums[:, 1:].logsumexp(1) + math.log(contrasts))

    evaluated, observe = [], model.observe
    model.observe = lambda p, design, **extras: (
        evaluated.append(len(next(iter(p.values())))) or observe(p, design, **extras)
    )
    result = bounds(problem, batch, contrasts, by_stage=by_stage)
    torch.testing.assert_close(result["spce"].mean, torch.stack(lower).mean(0), atol=1e-4, rtol=0)
    torch.testing.assert_close(result["snmc"].mean, torch.stack(upper).mean(0), atol=1e-4, rtol=1e-6)
    assert sum(evaluated) < 0.9 * len(batch) * contrasts * problem.horizon
    assert max(evaluated) <= contrastive.CHUNK


def test_a_lone_row_does_not_end_the_pruning():
    problem = vsoed.cases.source()
    sums = contrastive.ContrastSums(*likelihoods_of(Simulator(problem)))
    sums.log_sum(near_the_truth(problem, 2).history(), contrastive.PILOT + 1, False)
    assert sums.ceiling == pytest.approx(-math.log(0.5 * math.sqrt(2 * math.pi)))


def test_a_likelihood_whose_support_moves():
    """y is uniform within 0.5 of theta, itself uniform on [0, 1]: the information is 1/2."""
    model = vsoed.Model(lambda p, d: {"y": Uniform(p["theta"] - 0.5, p["theta"] + 0.5)}, {"theta": Uniform(0.0, 1.0)})
    problem = vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 1)
    estimate = bounds(problem, roll_out(problem, None, 1000), 2000)["spce"]
    assert float(estimate.mean) == pytest.approx(0.5, abs=3 * float(estimate.stderr))


def test_the_bounds_with_several_models():
    problem = problems.two_models(0.3)
    batch = roll_out(problem, [2.0], 3000)
    for target, exact in (
        ("model", problems.two_models_information(2.0, 0.3)),
        ("parameters", 0.3 * 0.5 * math.log(5)),
    ):
        estimate = bounds(problem, batch, 4000, target=target)["spce"]
        assert float(estimate.mean) == pytest.approx(exact, abs=3 * float(estimate.stderr))
    # With one contrast a model it is still a lower bound, which it would not be with the truth among them.
    assert bounds(problem, batch, 2, target="model")["spce"].mean < problems.two_models_information(2.0, 0.3)


def test_a_wrong_likelihood_bound_is_refused():
    model = vsoed.Model(linear().models[0].observe, {"theta": Normal(0.0, 1.0)}, log_likelihood_bound=lambda p: -5.0)
    problem = vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 1)
    with pytest.raises(vsoed.SimulationError, match="below a log-likelihood"):
        bounds(problem, roll_out(problem, None, 4), 100)


@pytest.mark.parametrize(
    ("make", "target", "reason"),
    [
        (problems.bisection, "parameters", "implicit"),
        (vsoed.cases.plume, "parameters", "nuisance"),
        (vsoed.cases.source, "prediction", "given a prediction"),
    ],
)
def test_an_invalid_score_says_why(make, target, reason):
    with pytest.raises(vsoed.InputError, match=reason):
        vsoed.ContrastiveBounds(make(), 100, target)


def test_means_and_errors_survive_a_large_offset():
    values = 1e7 + torch.randn(1000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    metric = MeanWithError(2)
    for part in values.split(37):
        metric.update(part)
    torch.testing.assert_close(metric.compute().mean, values.mean(0))
    torch.testing.assert_close(metric.compute().stderr, values.std(0) / 1000**0.5)


def test_coverage_tells_a_calibrated_posterior_from_an_overconfident_one():
    with seeded(0):
        truth, samples = torch.randn(4000), torch.randn(399, 4000)
    for width, expected in ((1.0, 0.9), (0.5, 0.589)):  # P(|z| < 1.645 width)
        covered = MarginalDraws("a", 0, torch.arange(4000), truth, width * samples).coverage(torch.tensor([0.9]))
        assert float(covered) == pytest.approx(expected, abs=0.02)


def test_a_policy_is_not_scored_on_another_problem(decay_policy):
    with pytest.raises(vsoed.InputError, match="horizon was 5 and is now 6"):
        vsoed.score(decay_policy, vsoed.cases.decay(horizon=6))
