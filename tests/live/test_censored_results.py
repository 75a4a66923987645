"""Results at a limit, from the cell to the posterior and the next design."""

from pathlib import Path

import numpy as np
import problems
import pytest
import scipy.stats as st
import torch
from torch.distributions import LogNormal, Normal, Poisson, StudentT, Uniform

import lightning_vsoed as vsoed

GRID = np.linspace(-6, 6, 4001)


def problem_of(observe, design=None, **more):
    model = vsoed.Model(observe, {"a": Normal(0.0, 1.0)})
    return vsoed.Problem(model, design or {"x": vsoed.Interval(0, 1)}, 8, **more)


def assay(p, d):
    return {"y": vsoed.Censored(Normal(3 + 2 * p["a"] * d["x"], 0.5), below=2.1, above=4)}


@pytest.fixture(scope="module")
def planner():
    return vsoed.Planner(problem_of(assay))


def file(text):
    Path("history.csv").write_text(text, encoding="utf-8")
    return "history.csv"


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@pytest.mark.parametrize(
    ("law", "right", "results"),
    [
        (lambda m: Normal(m, 0.5), lambda m: st.norm(m, 0.5), ["<2", "BLQ", 2.3]),
        (lambda m: Normal(m, 0.5), lambda m: st.norm(m, 0.5), ["<2"] * 4),
        (lambda m: Normal(m, 0.05), lambda m: st.norm(m, 0.05), ["<2", ">5", "<2"]),
        (lambda m: StudentT(4.0, m, 0.5), lambda m: st.t(4, m, 0.5), [">5", 4.5, ">5"]),
        (lambda m: LogNormal(m - 2, 0.3), lambda m: st.lognorm(0.3, scale=np.exp(m - 2)), ["<LOQ", 2.5]),
        (lambda m: Poisson((m - 2).exp()), lambda m: st.poisson(np.exp(m - 2)), [">5", 5, "<2", 2]),
        (lambda m: st.logistic(m.numpy(), 0.3), lambda m: st.logistic(m, 0.3), ["<2", 2.5]),
    ],
)
def test_the_posterior_matches_a_grid(law, right, results):
    problem = problem_of(lambda p, d: {"y": vsoed.Censored(law(3 + p["a"] * d["x"]), below=2, above=5)})
    found = vsoed.Planner(problem).start([{"x": 1, "y": y} for y in results]).posterior().summary()["parameters"]["a"]
    frozen, log_weights = right(3 + GRID), st.norm.logpdf(GRID)
    count = hasattr(frozen.dist, "pmf")
    for y in results:
        if isinstance(y, str):
            log_weights += frozen.logsf(5) if y == ">5" else frozen.logcdf(2 - count)
        else:
            log_weights += frozen.logpmf(y) if count else frozen.logpdf(y)
    weights = np.exp(log_weights - log_weights.max())
    mean, sd = np.average(GRID, weights=weights), np.cov(GRID, aweights=weights, ddof=0) ** 0.5
    assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.1 * sd)


@pytest.mark.parametrize("nuisance", [None, {"b": Normal(0.0, 0.05)}])
def test_designs_avoid_the_times_at_which_nothing_can_be_measured(nuisance):
    def first_time(limit):
        def observe(p, d):
            return {"y": vsoed.Censored(LogNormal(p.get("b", 0) - p["rate"] * d["t"], 0.2), below=limit)}

        model = vsoed.Model(observe, {"rate": Uniform(0.8, 1.2)}, nuisance)
        return vsoed.Planner(vsoed.Problem(model, {"t": vsoed.Interval(0, 20)}, 1)).start().ask()["t"]

    # The level falls to the limit at a time of about 5.
    assert 3.5 < first_time(np.exp(-5)) < 5.5 and first_time(1e-30) > 15


@pytest.mark.parametrize(
    ("cell", "shown"),
    [(x, "<2.1") for x in ("<2.1", "< 2,10", "≤2.1", "blq", "<LOQ", "<LLOQ", "BQL", 2.1, np.float32(2.1))]
    + [(x, ">4") for x in (">4", ">=4.0", ">ULOQ", "ALQ")],
)
def test_each_spelling_is_told_saved_and_read_back(planner, cell, shown):
    experiment = planner.start()
    experiment.tell({"y": cell}, {"x": 1})
    experiment.save("saved.csv")
    assert Path("saved.csv").read_text() == f"x,y\n1.0,{shown}\n"
    assert experiment.history == planner.start("saved.csv").history == [{"x": 1, "y": shown}]


@pytest.mark.parametrize(
    "text",
    [
        "x;y\n1;<2,1\n0,5;2,5\n1;>4\n",
        "x,y,BLQ,ALQ\n1,0,1,0\n0.5,2.5,0,0\n1,.,0,1\n",
        "x,y,CENS\n1,2.1,1\n0.5,2.5,0\n1,4,-1\n",
        "x,y,censored\n1,1.05,yes\n0.5,2.5,no\n1,4,yes\n",
    ],
)
def test_files_with_marks_or_flags(planner, text):
    assert [row["y"] for row in planner.start(file(text)).history] == ["<2.1", 2.5, ">4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,<3\n", "row 2, column 2: .* the problem's limit is <2.1"),
        ("x,y\n1,1.5\n", 'beyond the limit .* Enter "<2.1"'),
        ("x,y,BLQ\n1,3,1\n", "the problem's limit is <2.1"),
        ("x,y\n1,<lots\n", "not a number"),
        ("x,y\n<1,3\n", "not a number"),
    ],
)
def test_a_result_that_disagrees_with_the_limit_is_refused(planner, text, message):
    with pytest.raises(vsoed.InputError, match=message):
        planner.start(file(text))


@pytest.mark.parametrize(
    ("text", "mend"), [("x,y\n1,>100\n", "above=100"), ("x,y\n1,BLQ\n", "below="), ("x,y,BLQ\n1,0,1\n", "below=")]
)
def test_with_no_declared_limit_the_message_says_how_to_declare_one(text, mend):
    plain = vsoed.Planner(problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.5)}))
    with pytest.raises(vsoed.InputError, match=rf"vsoed\.Censored\(distribution, {mend}"):
        plain.start(file(text))


def test_a_limit_may_follow_a_candidate_and_the_context():
    def observe(p, d, context):
        return {"y": vsoed.Censored(Normal(p["a"], 0.1), below=0.1 * d["dilution"] - context["blank"])}

    design = {"tube": vsoed.Candidates({"name": ["neat", "thin"], "dilution": [1, 7]})}
    planner = vsoed.Planner(problem_of(observe, design, context={"blank": Uniform(0.0, 1.0)}))
    experiment = planner.start([{"tube": "thin", "y": "<0.4"}], context={"blank": 0.3})
    experiment.tell({"y": "BLQ"}, {"tube": "neat"})
    experiment.save("saved.csv")
    assert [row["y"] for row in planner.start("saved.csv").history] == ["<0.4", "<-0.2"]
    weights = st.norm.pdf(GRID) * st.norm(GRID, 0.1).cdf(0.4) * st.norm(GRID, 0.1).cdf(-0.2)
    found = experiment.posterior().summary()["parameters"]["a"]["mean"]
    assert found == pytest.approx(np.average(GRID, weights=weights), abs=0.05)


def test_a_limit_that_is_not_linear_is_entered_as_its_number():
    planner = vsoed.Planner(problem_of(lambda p, d: {"y": vsoed.Censored(Normal(p["a"], 0.1), torch.log(1 + d["x"]))}))
    with pytest.raises(vsoed.InputError, match="plain number"):
        planner.start([{"x": 1, "y": "BLQ"}])
    found = planner.start([{"x": 0, "y": 0}]).posterior().summary()["parameters"]["a"]["mean"]
    assert found == pytest.approx(-np.sqrt(2 / np.pi / 1.01), abs=0.05)


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
def test_a_policys_file_holds_its_limits():
    problems.quick(problem_of(assay), 2).save("policy.safetensors")
    experiment = vsoed.Policy.load("policy.safetensors").start()
    experiment.tell({"y": "BLQ"})
    assert experiment.history[0]["y"] == "<2.1" and experiment.runs[0].result == [2.1] and experiment.ask()


@pytest.mark.filterwarnings("error::lightning_vsoed.VsOEDWarning")
def test_censored_results_that_the_model_expects_fit_it():
    problem = problem_of(lambda p, d: {"y": vsoed.Censored(Normal(p["a"] - 20 * d["x"], 0.1), below=0.1 - 5)})
    rows = [{"x": 1, "y": "BLQ"}] * 6 + [{"x": 0, "y": 0.3}, {"x": 0, "y": 0.4}]
    assert vsoed.Planner(problem).start(rows).check_fit()["p_value"] > 0.2
