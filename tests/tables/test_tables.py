"""Tables of candidates and of samples: how they are read, and what they stand for."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.stats
import torch
from problems import roll_out
from torch.distributions import Bernoulli, Normal

import lightning_vsoed as vsoed
from lightning_vsoed.problem.priors import Prior
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

CLEAN = "name,dose,hours\nÄ1,0.5,2\nB2,1.25,4\nC3,2,8\n"
MARKDOWN = "| name | dose | hours |\n|:--|--:|---|\n| **Ä1** | 0.5 | 2 |\n| B2 | 1.25 | 4 |\n| C3 | 2 | 8 |\n"
COLUMNS = {"name": ["Ä1", "B2", "C3"], "dose": [0.5, 1.25, 2], "hours": [2, 4, 8]}


def workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


def source(content):
    if not isinstance(content, str | bytes):
        return content
    Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return "table.csv"


SAME = {
    "plain": CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "european": CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "title": "Doses, spring 2026,\n,,\n" + CLEAN,
    "units": CLEAN.replace("hours\n", "hours\n,mg,h\n"),
    "no units": CLEAN.replace("hours\n", "hours\n,-,-\n"),
    "decomposed": CLEAN.replace("Ä", "A\u0308"),
    "markdown": f"The doses, as agreed:\n\n{MARKDOWN}\nThat is all, 3 of them.\n",
    "fence": f"Here it is:\n```csv\n{CLEAN}```\nThanks, Jo\n",
    "pandas' index": CLEAN.replace("name", ""),
    "r": 'dose hours\n"Ä1" 0.5 2\n"B2" 1.25 4\n"C3" 2 8\n',
    "xlsx": workbook([["Doses"], [], list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]),
    "dict": COLUMNS,
    "rows": [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)],
    "frame": pd.DataFrame({"dose": COLUMNS["dose"], "hours": COLUMNS["hours"]}, COLUMNS["name"]),
}


@pytest.mark.parametrize("name", SAME)
def test_candidates_read_the_same_however_they_come(name):
    found = vsoed.Candidates(source(SAME[name]))
    assert (found.values, found.columns) == (("Ä1", "B2", "C3"), {"dose": (0.5, 1.25, 2), "hours": (2, 4, 8)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "D4,#DIV/0!,1\n", 'row 5, column 2: dose is "#DIV/0!"'),
        (CLEAN + "D4,1,inf\n", 'row 5, column 3: hours is "inf"'),
        (CLEAN + "b2,1,1\n", 'row 5, column 1: "b2" is also the name of row 3'),
        (CLEAN.replace("hours", "dose"), '"dose" heads two columns'),
        (CLEAN + "Total,3.75,14\n", 'row 5: "Total" seems to sum up'),
        ("1,2\n3,4\n", "needs a header row"),
        ({"dose": [1, 2], "hours": [1]}, "differ in length"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), '"a" heads two columns'),
        ({"dose": range(100_001)}, "2 to 100,000 rows"),
        (3, "must be a file's path, a DataFrame"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(content, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.Candidates(source(content))


def test_names_in_an_unknown_code_page_warn():
    with pytest.warns(vsoed.VsOEDWarning, match="not UTF-8"):
        vsoed.Candidates(source(CLEAN.replace("Ä1", "\u0434\u043e\u0437\u0430").encode("cp1251")))


def test_the_simulator_gets_the_columns_and_the_user_the_name():
    table = {"item": [101, 205, 307, 411], "hard": [-1, 0, 1, 2.0], "topic": ["verbal", "maths", "verbal", "maths"]}

    def observe(p, design):
        return {"right": Bernoulli(logits=p["skill"] - design["hard"]), "echo": 10 * design["hard"] + design["topic"]}

    problem = vsoed.Problem(
        vsoed.Model(observe, {"skill": Normal(0.0, 1.0)}), {"item": vsoed.Candidates(table, repeats=False)}, 3
    )
    batch, space = roll_out(problem, None, 2400), Simulator(problem).spec.design_space()
    rows = batch.designs[..., 0].long()
    assert batch.observations[..., 1].equal(torch.tensor([-9, 0, 11, 20.0]).double()[rows])
    counts = rows.unique(dim=0, return_counts=True)[1]
    assert len(counts) == 24 and counts.min() > 65  # every order of three different rows, evenly
    assert space.readable([2.0]) == {"item": 307} and "item is 307 again" in space.fault([2.0], [[2.0]])
    hard = np.array(table["hard"])
    scaled = 3 * np.arcsinh((hard - hard.mean()) / hard.std(ddof=1) / 3)
    np.testing.assert_allclose(space.tables[0][1].features, np.c_[scaled, [0, 1, 0, 1], [1, 0, 1, 0]], atol=1e-6)
    assert vsoed.Candidates({"hard": [3, 4]}).values == (0, 1)


def fitted(table, count=20_000, **more):
    prior = Prior(vsoed.Samples(table, **more), "prior")
    with seeded(0):
        return prior, prior.sample(count)


def test_samples_of_a_normal_give_that_normals_posterior():
    mean, covariance = np.array([1.0, -2.0]), np.array([[4.0, -1.6], [-1.6, 1.0]])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 8000)
    _, values = fitted({"a": draws[:, 0], "b": draws[:, 1]}, 100_000)
    drawn = torch.stack([values["a"], values["b"]], 1).numpy()
    weights = scipy.stats.norm(drawn[:, 0] + drawn[:, 1], 0.5).pdf(1.0)  # one reading of a + b
    gain = covariance.sum(1) / (covariance.sum() + 0.25)
    assert np.average(drawn, 0, weights) == pytest.approx(mean + gain * (1.0 - mean.sum()), abs=0.06)
    assert np.cov(drawn.T, aweights=weights) == pytest.approx(covariance - np.outer(gain, covariance.sum(1)), abs=0.06)


def test_samples_keep_bounds_modes_and_discrete_values_in_a_normalised_density():
    rng = np.random.default_rng(1)
    kind = rng.integers(0, 2, 3000)
    table = {"kind": kind, "share": rng.uniform(2, 5, 3000), "rate": rng.lognormal(3 * kind, 0.4)}
    prior, values = fitted(table)
    assert [(v.kind, *v.low, *v.high) for v in prior.variables] == [
        ("integer", 0, 1),
        ("real", 2, 5),
        ("real", 0, None),
    ]
    for name, column in table.items():
        assert scipy.stats.ks_2samp(values[name], column).statistic < 0.03
    assert ((values["rate"].log() > 1.5) == values["kind"]).double().mean() > 0.995
    axes = torch.arange(2.0), torch.arange(1.505, 5.5, 0.01), torch.arange(-3, 6, 0.05).exp()
    grid = dict(zip(table, torch.cartesian_prod(*axes).double().T, strict=True))
    mass = prior.log_prob(grid, len(grid["rate"])).exp() * grid["rate"] * 0.01 * 0.05
    assert mass.sum() == pytest.approx(1, abs=0.005)
    assert mass @ grid["rate"].log() == pytest.approx(float(values["rate"].log().mean()), abs=0.04)


def test_a_samplers_file_is_read_as_it_was_written():
    rng = np.random.default_rng(2)
    shares, scale = rng.dirichlet([2, 3, 4], 600), rng.gamma(2, 1, 600)
    rows = [f"-7.1,0.9,{s:.6g},{a:.6g},{b:.6g},{c:.6g}" for s, (a, b, c) in zip(scale, shares, strict=True)]
    text = ["# model = pilot", "#", "lp__,accept_stat__,scale,w.1,w.2,w.3", "# Step size = 0.9", "# 1, 1, 1", *rows]
    path = source("\n".join([*text, "# ", "#  Elapsed Time: 0.01 seconds (Warm-up)"]))
    prior, values = fitted(path)
    assert [(v.name, v.shape, v.kind) for v in prior.variables] == [("scale", (), "real"), ("w", (3,), "simplex")]
    truth = scipy.stats.dirichlet([2, 3, 4]).logpdf(values["w"].T) + scipy.stats.gamma(2).logpdf(values["scale"])
    assert 0 < (prior.log_prob(values, 20_000).numpy() - truth).mean() < 0.2  # a divergence
    beside = Prior({("scale",): vsoed.Samples(path), "b": Normal(0.0, 1.0)}, "prior")
    assert beside.factors == [("scale",), ("b",)]
    assert fitted({"scale": scale.reshape(4, 150)})[0].variables == prior.variables[:1]  # chains


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: ({"a": a, "twice": 2 * a}, None), '"twice" follows from the columns before it'),
        (lambda a: ({"a": a, "one": 0 * a + 1.5}, None), '"one" is the same in every draw'),
        (lambda a: ({"a": a[:5]}, None), "5 draws"),
        (lambda a: ({"a": a}, {"a": (0, None)}), "past its bounds"),
        (lambda a: ({"a": a}, {"aa": (0, None)}), 'Did you mean "a"'),
    ],
)
def test_draws_with_no_density_are_refused(change, message):
    table, bounds = change(np.random.default_rng(0).normal(size=100))
    with pytest.raises(vsoed.InputError, match=message):
        fitted(table, bounds=bounds)
