"""Histories in the layouts of other programs, and in the types of NumPy and pandas."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.live.history import history_table

pytestmark = pytest.mark.filterwarnings("error::lightning_vsoed.VsOEDWarning", "ignore:.*no result for")
ONE = [{"x": 1, "y": 0.5}]


def planner_of(space, **more):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], 1.0)}, {"a": Normal(0.0, 1.0)})
    return vsoed.Planner(vsoed.Problem(model, {"x": space}, 5, **more))


@pytest.fixture(scope="module")
def planner():
    return planner_of(vsoed.Interval(0, 2))


def file(text):
    Path("history.csv").write_text(text)
    return "history.csv"


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('"rt","y","x"\n"512","0.5","1"\n"null","null",""\n', ONE),
        ("C,x,AMT,y,MDV\n.,0,100,.,1\n.,1,.,0.5,0\nC,2,.,9,0\n", ONE),
        ("ID,x,y,mdv\n1,1,0.5,0\n1,1,0,1\n", ONE),
        ("x,AMT,y\n0,100,.\n1,0,0.5\n", ONE),
        ("x;y;EVID;MDV\n48;0;1;1\n1;0,5;0;0\n2;0;0;1\n", [*ONE, {"x": 2, "y": None}]),
        ("id,subject,x,y,exclude\n1,s1,1,0.5,no\n2,,1,0.5,\n", ONE * 2),
        ("x,y\n1,0.25\n1,0.50", [{"x": 1, "y": 0.25}, *ONE]),
    ],
)
def test_only_the_rows_that_are_experiments_count(planner, text, rows):
    assert planner.start(file(text)).history == rows


def test_a_dose_record_is_no_row_for_the_server_to_write_in(planner):
    assert history_table(file("x,AMT,y,MDV\n0,100,.,1\n"), planner.columns).rows == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subject,x,y\ns1,1,0.5\ns2,1,0.7\n", 'row 3: subject is "s2", but "s1" above'),
        ("Participant ID,x,y\n1,1,0.5\n2,1,0.7\n", "pooled, as if of one subject"),
        ("ID,x,y\n1,1,0.5\n1,1,0.5\n2,1,0.7\n", 'row 4: ID is "2"'),
        ("DVID,x,y\n1,1,0.5\n2,1,0.7\n", "one endpoint"),
        ("x,y,Exclude\n1,0.5,\n1,0.7,TRUE\n", 'row 3: Exclude is "TRUE", but that column is not read'),
        ("x,y,AMT\n1,0.5,0\n0,0,100\n", "row 3: AMT gives a dose"),
        ("x,y\n1,0.512\n1,0.4", "row 3: .* may be cut off"),
        ("y,x,note\n0.5,1.25,a\n0.5,1.2", "row 3: .* may be cut off"),
        ("x,y\n1,1.5e-01\n1,1.25", "may be cut off"),
    ],
)
def test_a_doubtful_row_has_a_warning_for_as_long_as_it_stands(planner, text, message):
    with pytest.warns(vsoed.VsOEDWarning, match=message):
        experiment = planner.start(file(text))
    assert len(experiment.warnings) == 1
    experiment.undo()
    assert not experiment.warnings


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(ONE).set_index("x"),
        pd.DataFrame(ONE).assign(run=7).set_index(["run", "x"]),
        pd.DataFrame(ONE).set_index("x")["y"],
        [row for _, row in pd.DataFrame(ONE).iterrows()],
        {"x (min)": pd.to_timedelta(["60s"]), "y": [Decimal("0.5")]},
    ],
)
def test_tables_of_pandas(planner, table):
    assert planner.start(table).history == ONE


def test_a_masked_result_is_a_lost_one(planner):
    experiment = planner.start({"x": [1, 1], "y": np.ma.array([0.5, 1e20], mask=[0, 1])})
    experiment.tell({"y": np.ma.masked}, {"x": 1})
    experiment.tell(pd.Series({"y": 0.5}), pd.Series({"x": 1}))
    assert [row["y"] for row in experiment.history] == [0.5, None, None, 0.5]


def test_a_time_span_is_told_in_seconds_with_a_warning(planner):
    experiment = planner.start()
    with pytest.warns(vsoed.VsOEDWarning, match="read in seconds"):
        experiment.tell({"y": datetime.timedelta(milliseconds=500)}, {"x": np.timedelta64(10**9, "ns")})
    assert experiment.history == ONE


def test_a_time_span_is_read_in_the_declared_unit():
    experiment = planner_of(vsoed.Interval(0, 2), units={"x": "h"}).start({"x": pd.to_timedelta(["60min"]), "y": [0.5]})
    experiment.tell({"y": 0.5}, {"x": datetime.timedelta(hours=1)})
    assert experiment.history == ONE * 2


@pytest.mark.parametrize(("values", "no", "yes"), [([False, True], 0, 1), (["yes", "no"], "no", "yes")])
def test_a_choice_of_no_and_yes_takes_their_usual_spellings(values, no, yes):
    experiment = planner_of(vsoed.Choice(values)).start(file("x,y\nFALSE,0.1\nTRUE,0.5\nn,0\n"))
    experiment.tell({"y": 0.5}, {"x": np.True_})
    assert [row["x"] for row in experiment.history] == [no, yes, no, yes]
