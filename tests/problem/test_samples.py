"""A prior from draws is the one that the draws describe."""

from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pytest
import scipy.stats as st
import torch
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.problem.priors import Prior
from lightning_vsoed.seeding import seeded

pytestmark = pytest.mark.filterwarnings("error::lightning_vsoed.VsOEDWarning")
GRID = np.array([0, 0.01, 0.02, 0.05, 0.1])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def drawn(samples, names=None):
    prior = Prior({names: samples} if names else samples, "prior")
    with seeded(0):
        return {name: x.numpy() for name, x in prior.sample(20_000).items()}


def ends(column):
    (variable,) = vsoed.Samples({"a": column}).fit().variables
    return variable.low[0], variable.high[0]


def line(prior):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, prior)
    return vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 5)


@pytest.mark.parametrize("count", [50, 200, 400, 2000])
def test_a_tail_gets_no_end_of_its_own(rng, count):
    for _ in range(5):
        assert ends(rng.normal(size=count)) == (None, None)
        assert ends(rng.lognormal(1, 0.5, count)) == (0, None)


def test_true_ends_are_found(rng):
    assert ends(rng.uniform(2, 5, 1000)) == (2, 5)
    assert ends(rng.exponential(1, 1000) - 7) == (-7, None)
    assert ends(rng.beta(5, 20, 4000)) == (0, 1)
    assert ends(rng.lognormal(-1.8, 0.4, 4000)) == (0, None)


def test_a_posterior_beyond_the_draws_is_near_the_true_one_and_warns(rng):
    planner = vsoed.Planner(line(vsoed.Samples({"a": rng.lognormal(0, 0.5, 200)})))
    planner.start([{"x": 1, "y": 1.0}]).posterior().summary()
    with pytest.warns(vsoed.VsOEDWarning, match="posterior of a lies below .* a guess that ends at 0"):
        found = (
            planner.start([{"x": 1, "y": y} for y in (0.1, 0.2, 0.2, 0.2, 0.3)])
            .posterior()
            .summary()["parameters"]["a"]
        )
    grid = np.linspace(0.01, 1, 1000)
    weights = st.lognorm(0.5).pdf(grid) * st.norm(grid, 0.1).pdf(0.2) ** 5
    assert found["mean"] == pytest.approx(np.average(grid, weights=weights), abs=0.02)


@pytest.mark.parametrize(
    "declare",
    [
        lambda a, w: vsoed.Samples({"a": a, ".log_weight": np.where(w > 1e-99, np.log(w + 1e-99) - 900, -np.inf)}),
        lambda a, w: vsoed.Samples({"a": a, "weights": 7 * w}),
        lambda a, w: vsoed.Samples({"a": a, "w": w / w.sum()}),
        lambda a, w: vsoed.Samples({"a": a, "ratio": w}, weights="ratio"),
        lambda a, w: vsoed.Samples({"a": a}, weights=torch.tensor(w)),
        lambda a, w: vsoed.Samples({"a": (x := np.linspace(0, 4, 81))}, weights=st.norm(2, 0.3).pdf(x)),
    ],
)
def test_weights_are_used(rng, declare):
    a = rng.uniform(-6, 6, 8000)
    found = drawn(declare(a, st.norm(2, 0.3).pdf(a)))
    assert list(found) == ["a"] and (found["a"].mean(), found["a"].std()) == pytest.approx((2, 0.3), abs=0.03)


def test_a_column_called_weight_is_not_guessed_at(rng):
    table = {"a": rng.normal(size=100), "weight": rng.normal(70, 9, 100)}
    with pytest.warns(vsoed.VsOEDWarning, match='weights="weight"'):
        drawn(vsoed.Samples(table))
    assert Prior(vsoed.Samples(table), "context").names == ["a", "weight"]
    assert drawn(vsoed.Samples(table), ("weight",))["weight"].mean() == pytest.approx(table["weight"].mean(), abs=0.3)
    with pytest.raises(vsoed.InputError, match=r"leave as much as 1\.0 draws"):
        drawn(vsoed.Samples({"a": rng.normal(size=300)}, weights=np.eye(300)[0] + 1e-9))


def test_marked_warm_up_and_unused_columns_are_left_out(rng):
    def rows(far):
        return "".join(f"-7,{rng.normal(1, 0.1) + far * 0.9**i:.5f},{'inf' if i == 7 else i}\n" for i in range(200))

    chain = f"# save_warmup = true\nlp__,a,log_lik.1\n{rows(30)}# Adaptation terminated\n# 1\n{rows(0)}# Elapsed\n"
    Path("draws.csv").write_text(chain * 2)
    frame = pd.DataFrame({"a": np.r_[np.full(50, 9), rng.normal(1, 0.1, 400)], "warmup": np.arange(450) < 50})
    for source in ("draws.csv", frame.rename_axis("row"), frame.assign(step=range(450), lp=rng.normal(size=450))):
        found = drawn(vsoed.Samples(source))
        assert list(found) == ["a"] and found["a"].std() == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("shape", [(4, 500), (32, 60), (500, 32)])
def test_chains_are_joined(rng, shape):
    found = drawn(vsoed.Samples({"a": rng.normal(1, 0.1, shape)}, chains=True if shape[0] == 500 else None))["a"]
    assert found.shape == (20_000,) and found.std() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda z: {"a": z.reshape(250, 8)}, "chains=True"),
        (lambda z: {"a": z + 50 * 0.95 ** np.arange(2000)}, "as in a warm-up"),
        (lambda z: {"a": z.reshape(4, 500) + 50 * 0.9 ** np.arange(500)}, "as in a warm-up"),
        (lambda z: {"a": z + 5 * (np.arange(2000) < 500), "chain": np.arange(2000) // 500}, "chains disagree"),
        (lambda z: {"a": z * (np.arange(2000) % 3 > 0)}, "33% of the draws of a are exactly"),
        (lambda z: dict(zip("ab", st.dirichlet([1, 1, 1]).rvs(2000, 0).T, strict=False)), r"a \+ b lies from"),
    ],
)
def test_draws_that_may_mislead_warn(rng, table, message):
    with pytest.warns(vsoed.VsOEDWarning, match=message):
        drawn(vsoed.Samples(table(rng.normal(size=2000))))


@pytest.mark.parametrize("column", ["density", "count", "log_post"])
def test_a_grid_with_its_density_is_weighted_or_warns(column):
    grid = np.linspace(0, 4, 201)
    density = st.norm.pdf(grid, 2, 0.3)
    table = {"a": grid, column: np.log(density) if "log" in column else 1000 * density}
    with pytest.warns(vsoed.VsOEDWarning, match="points of an even grid"):
        drawn(vsoed.Samples(table), ("a",))
    for samples in vsoed.Samples(table, weights=column), vsoed.Samples({"a": grid, "posterior": density / 50}):
        assert drawn(samples)["a"].std() == pytest.approx(0.3, abs=0.01)


def test_sorted_draws_and_joined_modes_are_no_warm_up(rng):
    drawn(vsoed.Samples({"a": np.sort(rng.lognormal(size=1000))[::-1]}))
    drawn(vsoed.Samples({"a": np.r_[rng.normal(20, 1, 200), rng.normal(size=800)]}))


@pytest.mark.parametrize(
    "prior",
    [
        lambda: vsoed.Samples({"a": np.tile(GRID, 100)}),
        lambda: vsoed.Samples({"a": GRID, "probability": np.full(5, 0.2)}),
        lambda: {"a": st.rv_discrete(values=(GRID, np.full(5, 0.2)))},
    ],
)
def test_a_grid_of_fractions_has_the_exact_posterior(prior):
    posterior = vsoed.Planner(line(prior())).start([{"x": 1, "y": 0.2}]).posterior()
    right, found = st.norm(GRID, 0.1).pdf(0.2), posterior.summary()["parameters"]["a"]
    assert list(found["probabilities"]) == ["0", "0.01", "0.02", "0.05", "0.1"] and found["mode"] == 0.1
    assert list(found["probabilities"].values()) == pytest.approx(right / right.sum(), abs=0.025)
    assert set(posterior.to_dict()["a"].flatten()) == set(GRID)


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
def test_a_policy_keeps_to_a_grid_and_learns_no_more_than_its_entropy():
    problem = line({"a": st.rv_discrete(values=([-1.5, 0.25, 4000], [0.25, 0.5, 0.25]))})
    problems.quick(problem, 3).save("policy.safetensors")
    policy = vsoed.Policy.load("policy.safetensors")
    assert set(policy.start().posterior().to_dict()["a"].flatten()) == {-1.5, 0.25, 4000}
    for measure in ("variational", "adaptive"):
        found = vsoed.score(policy, problem, measure=measure, trajectories=100)["information"]
        assert -3 < found["mean"] < 1.5 * np.log(2) + 3 * found["stderr"]
    assert found["mean"] > 0.8


def test_doses_stay_on_their_grid_and_rounded_draws_do_not(rng):
    assert set(drawn(vsoed.Samples({"a": rng.choice([0, 5, 5000], 300)}))["a"]) == {0, 5, 5000}
    rounded = drawn(vsoed.Samples({"a": rng.normal(1, 0.2, 4000).round(1)}))["a"]
    assert len(set(rounded)) > 19_000 and rounded.std() == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("law", [st.uniform(0, 24), st.norm()])
def test_draws_in_order_keep_it_in_a_normalised_density(law):
    table = dict(zip("cab", np.sort(law.rvs((4000, 3), 0), 1).T[[2, 0, 1]], strict=True))
    prior = Prior(vsoed.Samples(table), "prior")
    with seeded(0):
        values = prior.sample(20_000)
    assert (values["a"] <= values["b"]).all() and (values["b"] <= values["c"]).all()
    truth = np.log(6) + sum(law.logpdf(x) for x in values.values())
    log_ratio = truth - prior.log_prob(values, 20_000).numpy()
    assert np.exp(log_ratio).mean() == pytest.approx(1, abs=0.02) and abs(np.median(log_ratio)) < 0.1
    assert prior.log_prob(values | {"b": values["a"] - 0.01}, 20_000).isneginf().all()


@pytest.mark.parametrize("form", ["({:.3f})", "{:.3f}-"])
def test_a_column_of_negatives_in_an_accountants_form_is_refused_and_not_dropped(rng, form):
    Path("draws.csv").write_text("rate,volume\n" + "".join(f"{form.format(a)},{b}\n" for a, b in rng.random((50, 2))))
    with pytest.raises(vsoed.InputError, match="rate"):
        drawn(vsoed.Samples("draws.csv"))
