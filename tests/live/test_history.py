"""The live experiment, and histories as people save them."""

import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_vsoed as vsoed

CLEAN = "time,signal\n0.5,1.25\n2,-0.03\n"
EXPECTED = [{"time": 0.5, "signal": 1.25}, {"time": 2.0, "signal": -0.03}]


def read(policy, content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "history.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return policy.start(path).history


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


TABLE = [["Run 7"], [], [None, "Signal", "Time"], [None, 1.25, "0.5"], [], ["x", -0.03, 2]]
SAME = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": "time,signal,Größe\n0.5,1.25,µ\n2,-0.03,°\n".encode("cp1252"),
    "full-width digits": CLEAN.replace("25", "\uff12\uff15"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": "time;signal\n0,5;1,250\n2;-0,03\n",
    "excel's hint": "sep=;\ntime;signal\n0,5;1,25\n2;-3,0E-2\n",
    "quoted commas": 'time,signal\n"0,5","1,25"\n2,"-0,03"',
    "tabs": "time\tsignal\n0,5\t1,25\n2\t-0,03\n",
    "spaces": "  time   signal\n  0.5    1.25\n  2     -0.03\n",
    "headers": ' SIGNAL , "Time"\u00a0,note\n1.25, .5,"a,\nb"\n\u22120.03,+2\n',
    "title and gaps": "Decay, run 7; time series\n\ntime,signal\n\n0.5,1.25\n,\n2,-0.03,\n \n",
    "xlsx": workbook([["notes"]], TABLE),
    "units": CLEAN.replace("signal\n", "signal\ns,mV\n"),
    "units in brackets": CLEAN.replace("signal\n", "signal\n[1/s],-\n"),
    "units in the header": CLEAN.replace("time,signal", "Time (s),signal [mV]"),
    "markdown": "Run 7:\n\n| time | **signal** |\n|--:|:-:|\n| (s) | |\n| 0.5 | 1.25 |\n2 | -0.03\n\nSo far, 2 of 5.",
    "code fence": f"Here:\n```csv\n{CLEAN}```\nThanks, Jo\n",
    "a row added under the fence": "~~~\ntime,signal\n0.5,1.25\n~~~\n2,-0.03\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_history_reads_the_same_however_it_was_saved(decay_policy, name):
    assert read(decay_policy, SAME[name]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "needs a header row with: time, signal"),
        ("time,sgnal\n1,2\n", "no column for signal"),
        ("time,signal,Time\n1,2,3\n", '"time" heads 2 columns'),
        (CLEAN + "1,nan\n", "row 4, column 2: signal is nan"),
        (CLEAN + ",1\n", "row 4, column 1: time is missing"),
        (CLEAN + "1,#DIV/0!\n", 'row 4, column 2: signal is "#DIV/0!"'),
        ("time,signal\n#REF!,#DIV/0!\n", 'row 2, column 1: time is "#REF!"'),
        ("time,signal\n1 s,0.2 V\n", 'row 2, column 1: time is "1 s"'),
        (CLEAN + "s,V\n", 'row 4, column 1: time is "s"'),
        (CLEAN + "1 s,0.2\n", 'row 4, column 1: time is "1 s", which is not a number'),
        (CLEAN + "12.5,0.2\n", "row 4: time is 12.5, outside the design range 0 to 10"),
        (CLEAN + "1,1\n" * 4, "row 7: this is experiment 6, but the policy's horizon is 5"),
        ("time,signal\n0,5,1,25\n", "row 2: there are 4 cells under 2 headings"),
        ("time;signal\n1;1,250\n", "row 2, column 2: .* decimal mark or a thousands separator"),
        ("time;signal\n0.5;1,25\n", "one decimal mark throughout"),
        ('time,signal,note\n1,1,"open\n2,1,shut\n', "row 2: a quotation mark is left open"),
        (workbook(TABLE, TABLE), "each of the sheets"),
        (workbook(TABLE)[:500], "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected"),
    ],
)
def test_a_bad_or_ambiguous_history_is_refused_with_its_place(decay_policy, content, message):
    with pytest.raises(vsoed.InputError, match=message):
        read(decay_policy, content)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp850", "mac_roman"])
def test_names_labels_and_answers(mixed_policy, encoding):
    header = "Dose;Färbung;Well;Count;Alive;bands[0];bands [1]\n"
    (row,) = read(mixed_policy, (header + "1,5;GRÜN;3,5;4;Yes;0,1;0,2\n").encode(encoding))
    assert row == {
        "dose": 1.5,
        "färbung": "grün",
        "well": 3.5,
        "count": 4,
        "alive": 1,
        "bands[0]": 0.1,
        "bands[1]": 0.2,
    }
    for bad, message in (
        ("1;blau;1;4;1;0;0", "not one of rot, grün"),
        ("1;rot;3;4;1;0;0", "not one of 1, 2, 3.5, 4"),
        ("1;rot;1;4,5;1;0;0", "whole number"),
        ("1;rot;1;4;2;0;0", "yes or no"),
        ("1;rot;1;4;1;0;0\n1;rot;1;4;1;0;0", "row 3: well is 1 again"),
    ):
        with pytest.raises(vsoed.InputError, match=message):
            read(mixed_policy, (header + bad).encode(encoding))


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@settings(max_examples=400)
@given(
    st.sampled_from([b"", b"time,signal\n", b"time;signal\n", b"\xff\xfe", b"PK\x03\x04"]),
    st.binary() | st.text('01.,;e-"\n\t nai').map(str.encode),
)
def test_any_bytes_give_a_history_or_our_own_error(decay_policy, start, rest):
    with contextlib.suppress(vsoed.InputError):
        for row in read(decay_policy, start + rest):
            assert 0 <= round(row["time"], 4) <= 10 and (row["signal"] is None or np.isfinite(row["signal"]))


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.booleans(), st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=2)),
        max_size=3,
    )
)
def test_a_saved_experiment_resumes_exactly(mixed_policy, results):
    experiment = mixed_policy.start()
    for count, alive, bands in results:
        experiment.tell({"count": count, "alive": alive, "bands": np.array(bands)})
    with tempfile.TemporaryDirectory() as folder:
        experiment.save(Path(folder) / "history.csv")
        resumed = mixed_policy.start(Path(folder) / "history.csv")
    assert resumed.history == experiment.history
    assert resumed.ask() == experiment.ask()
    assert len({row["well"] for row in resumed.history}) == len(results)


def test_ask_tell_undo(decay_policy):
    experiment = decay_policy.start()
    first = experiment.ask()
    experiment.tell({"signal": torch.tensor(0.5)})
    second, summary = experiment.ask(), experiment.posterior().summary()
    assert (experiment.ask(), experiment.posterior().summary()) == (second, summary)
    experiment.tell({"signal": 0.25}, design={"time": 3})
    assert experiment.history == [first | {"signal": 0.5}, {"time": 3, "signal": 0.25}]
    assert experiment.undo() == {"time": 3, "signal": 0.25}
    for bad, message in (({"signl": 1}, 'Did you mean "signal"'), ({}, "missing"), ({"signal": np.nan}, "nan")):
        with pytest.raises(vsoed.InputError, match=message):
            experiment.tell(bad)
    assert experiment.ask() == second
    while experiment.ask():
        experiment.tell({"signal": 0.1})
    assert experiment.finished and experiment.posterior().sample(7).shape == (7, 2)
    with pytest.raises(vsoed.InputError, match="are done"):
        experiment.tell({"signal": 0.1})


def test_an_observation_far_from_all_that_training_saw_warns(decay_policy):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        decay_policy.start().tell({"signal": 2.0})
    with pytest.warns(vsoed.VsOEDWarning, match="signal is 410, far outside"):
        decay_policy.start().tell({"signal": 410})


def test_next(cli, decay_policy):
    decay_policy.save("policy.safetensors")
    Path("history.csv").write_text(CLEAN)
    answer = json.loads(cli("next", "policy.safetensors", "history.csv", "--json")[1])
    assert answer["stage"] == 2
    assert answer["design"] == {"time": decay_policy.design([[[0.5], [2]]], [[[1.25], [-0.03]]])[0, 0]}
    assert answer["posterior"] == decay_policy.start("history.csv").posterior().summary()
    assert "Experiment 1 of 5: time = " in cli("next", ".")[1]

    Path("history.csv").write_text(CLEAN + "1,0.2\n" * 2 + "1,99\n")
    status, out, error = cli("next", "policy.safetensors", "--json", "history.csv")
    assert status == 0 and json.loads(out)["design"] is None and json.loads(out)["posterior"]["parameters"]
    assert error.startswith("warning: history.csv, row 6: signal is 99")
    assert cli("next", "policy.safetensors", "none.csv")[::2] == (
        2,
        "error: Cannot read the history none.csv: No such file or directory.\n",
    )


def test_saving_does_not_lose_a_users_notes(decay_policy):
    Path("history.csv").write_text("time,signal,note\n1,0.5,cloudy\n")
    experiment = decay_policy.start("history.csv")
    with pytest.raises(vsoed.InputError, match="would be lost"):
        experiment.save("history.csv")
    assert "cloudy" in Path("history.csv").read_text()
    for _ in range(2):
        experiment.save("plain.csv")
    assert Path("plain.csv").read_text() == "time,signal\n1.0,0.5\n"
