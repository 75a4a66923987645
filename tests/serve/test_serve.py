"""The server's routes, in this process: what they answer, and what they leave on the disk."""

import contextlib
import csv
import errno
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import lightning_vsoed as vsoed
from lightning_vsoed.serve.guard import as_browsers_send

FILE, TOKEN = Path("lab/a.csv"), "0123456789abcdef"
pytestmark = pytest.mark.filterwarnings("ignore:The designs are far")


@pytest.fixture
def client(serve, decay_policy):
    return serve(decay_policy)


def on_disk():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".lock"}


def test_a_whole_experiment_is_answered_as_next_answers(client, cli, decay_policy):
    decay_policy.save("policy.safetensors")
    answer, own = client.ask(), decay_policy.start()
    assert answer == json.loads(cli("next", "policy.safetensors", "--json")[1]) and not FILE.exists()
    for stage, signal in enumerate([0.9, 0.5, 40.0, 0.1, 0.2]):
        assert answer["design"] == own.ask()
        with pytest.warns(vsoed.VsOEDWarning) if signal > 9 else contextlib.nullcontext():
            own.tell({"signal": signal})
        answer = client.tell(stage, {"signal": signal})
        assert answer == client.ask() == json.loads(cli("next", "policy.safetensors", FILE, "--json")[1])
    assert answer["design"] is None and "a.csv, row 4" in answer["warnings"][0]
    assert "All 5 experiments are done" in client.tell(5, {"signal": 0.1}, status=422)["detail"]
    assert client.ask(posterior=False) == answer | {"posterior": None}
    assert client.ask(level=0.5)["posterior"]["level"] == 0.5
    own.save("saved.csv")
    assert client.get("/experiments/a/csv").content == FILE.read_bytes() == Path("saved.csv").read_bytes()


def test_a_retry_gets_the_same_answer_and_another_result_gets_409(client, serve, decay_policy):
    told = [({"signal": 0.9}, {}), ({"signal": 0.5}, {"design": {"time": 2.5}}), ({"signal": 0.5}, {})]
    answers = [client.tell(stage, result, **more) for stage, (result, more) in enumerate(told)]
    before = on_disk()
    for restarted in (False, True):
        client = serve(decay_policy) if restarted else client
        assert [client.tell(stage, result, **more) for stage, (result, more) in enumerate(told)] == answers
        client.tell(2, {"signal": 0.51}, status=409)
        client.tell(1, {"signal": 0.5}, design={"time": 2.6}, status=409)
        client.tell(1, {"signal": 0.5}, status=409)
        client.tell(4, {"signal": 0.5}, status=409)
    assert on_disk() == before


def test_of_results_that_race_for_a_stage_one_is_recorded(client):
    def post(signal):
        return client.post("/experiments/a/results", json={"stage": 0, "observation": {"signal": signal}}).status_code

    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(post, signals := [0.1, 0.2, 0.3, 0.4] * 2))
    (row,) = csv.DictReader(FILE.read_text().splitlines())
    assert statuses == [200 if signal == float(row["signal"]) else 409 for signal in signals]


def test_an_undone_result_can_be_posted_again(client):
    client.undo(0, status=409)
    first, second = client.tell(0, {"signal": 0.9}), client.tell(1, {"signal": 0.4}, design={"time": 3})
    whole = FILE.read_bytes()
    client.undo(0, status=409)
    assert client.undo(1) == client.undo(1) == first == client.ask()
    (undone,) = client.get("/experiments/a/undone").json()
    assert Path("lab/undone/a/1.csv").read_bytes() == whole
    assert client.post("/experiments/a/results", json=undone).json() == second and FILE.read_bytes() == whole


@pytest.mark.parametrize(
    ("encoding", "before", "added"),
    [
        ("utf-8", "time,signal\n1,0.5", "\n2.5,1.125\n"),
        ("utf-8-sig", 'Signal,note,Time\r\n0.5,"tube 3,\r\ncloudy",1\r\n', "1.125,,2.5\r\n"),
        ("cp1252", "Probe Müller;;\r\nNotiz;time;signal\r\ntrüb;1;0,5\r\n", ";2,5;1,1250\r\n"),
        ("utf-16", "time\tsignal\r\ns\tV\r\n1\t0.5\r\n", "2.5\t1.1250\r\n"),
        ("utf-8", "| time | signal |\n|---|---|\n| 1 | 0.5 |\n", "| 2.5 | 1.1250 |\n"),
    ],
)
def test_a_file_edited_meanwhile_is_read_again_and_keeps_its_layout(client, decay_policy, encoding, before, added):
    client.tell(0, {"signal": 0.9})
    FILE.write_bytes(before.encode(encoding))
    assert client.ask()["design"] == decay_policy.start([{"time": 1, "signal": 0.5}]).ask()
    client.tell(1, {"signal": 1.125}, design={"time": 2.5})
    assert FILE.read_bytes() == (before + added).encode(encoding)
    assert decay_policy.start(FILE).history[1] == {"time": 2.5, "signal": 1.125}
    client.undo(1)
    assert FILE.read_bytes().decode(encoding).rstrip() == before.rstrip()


def test_a_result_belongs_to_the_design_that_was_given_before_an_edit(client, decay_policy):
    asked = client.tell(0, {"signal": 0.9})["design"]
    FILE.write_text(FILE.read_text().replace(",0.9\n", ",0.1\n"))
    assert decay_policy.start(FILE).ask() != asked
    assert client.tell(1, {"signal": 0.3}) == client.tell(1, {"signal": 0.3})
    assert [row["signal"] for row in decay_policy.start(FILE).history] == [0.1, 0.3]
    assert decay_policy.start(FILE).history[1]["time"] == asked["time"]


def test_an_edit_during_a_request_wins(client, monkeypatch):
    client.tell(0, {"signal": 0.9})
    monkeypatch.setattr(os, "fsync", lambda handle: FILE.write_text("time,signal\n1,0.5\n"))
    client.tell(1, {"signal": 0.3}, status=409)
    assert FILE.read_bytes() == b"time,signal\n1,0.5\n" and not list(Path().rglob("*.partial"))


def test_a_spoiled_file_is_refused_as_next_refuses_it_and_left_alone(client, cli, decay_policy):
    decay_policy.save("policy.safetensors")
    client.tell(0, {"signal": 0.9}, name="fine")
    FILE.write_text("time,signal\n1,#DIV/0!\n")
    before, message = on_disk(), cli("next", "policy.safetensors", FILE)[2].removeprefix("error: ").strip()
    assert client.ask() == client.tell(1, {"signal": 0.3}, status=422) == client.undo(0, 422) == {"detail": message}
    listed = {entry["name"]: (entry["stage"], entry["error"]) for entry in client.get("/experiments").json()}
    assert listed == {"a": (None, message), "fine": (1, None)} and on_disk() == before


def test_a_result_is_synced_and_renamed_and_its_folder_synced(client, monkeypatch):
    steps, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda handle: steps.append(os.fstat(handle).st_ino) or fsync(handle))
    monkeypatch.setattr(os, "replace", lambda *paths: steps.append("rename") or replace(*paths))
    client.tell(0, {"signal": 0.9})
    assert steps[:3] == [FILE.stat().st_ino, "rename", FILE.parent.stat().st_ino]


def test_a_full_disk_gives_an_error_and_loses_nothing(client, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    answer, before = client.tell(0, {"signal": 0.9}), on_disk()
    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full)
        assert "No space left" in client.tell(1, {"signal": 0.4}, status=507)["detail"]
        client.undo(0, status=507)
        assert client.ask() == answer and on_disk() == before
    assert client.tell(1, {"signal": 0.4})["stage"] == 2


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ('{"stage": 1, "observation": {"signal": "high"}}', 422, 'signal is "high", which is not a number'),
        ('{"stage": 1, "observation": {"signal": NaN}}', 422, "signal is nan"),
        ('{"stage": 1, "observation": {"signal": 1e999}}', 422, "signal is inf"),
        ('{"stage": 1, "observation": {"signal": [1, [2]]}}', 422, "signal"),
        ('{"stage": 1, "observation": {"signal": {"a": 1}}}', 422, "not a number"),
        ('{"stage": 1, "observation": {"signal": "\\ud800"}}', 422, "not a number"),
        ('{"stage": 1, "observation": {"signl": 1}}', 422, 'Did you mean "signal"'),
        ('{"stage": 1, "observation": {}}', 422, "signal is missing"),
        ('{"stage": 1, "observation": {"signal": 1}, "design": {"time": 12}}', 422, "outside the design range"),
        ('{"stage": 1, "observation": {"signal": 1}, "desing": {"time": 2}}', 422, "desing"),
        ('{"stage": 1}', 422, "observation: Field required"),
        ('{"stage": true, "observation": {"signal": 1}}', 422, "stage"),
        ('{"stage": -1, "observation": {"signal": 1}}', 422, "stage"),
        ('{"stage": 1,', 422, "The body"),
        pytest.param('{"stage": 1, "observation": {"signal": ' + "[" * 90 + "]" * 90 + "}}", 422, "", id="nested"),
        pytest.param("[" * 100_000, 400, "body", id="deep"),
        pytest.param(" " * 2**20 + "{}", 413, "1 MiB", id="large"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(client, body, status, message):
    answer, before = client.tell(0, {"signal": 0.9}), on_disk()
    refusal = client.post("/experiments/a/results", content=body, headers={"Content-Type": "application/json"})
    assert refusal.status_code == status and message in refusal.json()["detail"]
    assert on_disk() == before and client.ask() == answer


def test_a_name_cannot_leave_the_folder(client):
    Path("outside.csv").write_text("time,signal\n")
    Path("lab/link.csv").symlink_to("../outside.csv")
    before = on_disk()
    names = [
        "..%2Foutside",
        "%2E%2E",
        "..%5Coutside",
        ".hidden",
        "a%00",
        "a%0A",
        "C:x",
        "NUL",
        "=1+1",
        "x" * 65,
        "link",
    ]
    for name in names:
        posted = client.post(f"/experiments/{name}/results", json={"stage": 0, "observation": {"signal": 1}})
        assert {posted.status_code, client.get(f"/experiments/{name}/csv").status_code} <= {404, 422}, name
    assert on_disk() == before
    client.tell(0, {"signal": 0.9}, name="Müller 3 (B.2)")
    saving = client.get("/experiments/Müller 3 (B.2)/csv").headers["content-disposition"]
    assert saving.endswith("M%C3%BCller%203%20%28B.2%29.csv") and Path("lab/Müller 3 (B.2).csv").exists()


def statuses(client, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    result = {"stage": 0, "observation": {"signal": 1}}
    answers = (
        client.get("/experiments", headers=headers),
        client.post("/experiments/a/results", json=result, headers=headers),
    )
    return {answer.status_code for answer in answers}


def test_another_site_can_neither_read_nor_post(client, serve, decay_policy):
    for origin in ("http://other.example", "null", "http://127.0.0.1:9000"):
        assert statuses(client, Origin=origin) == {403}
    assert statuses(client, Host="other.example:8765", Origin="http://other.example:8765") == {403}
    assert statuses(client, Host="127.0.0.1.other.example") == statuses(client, Sec_Fetch_Site="same-site") == {403}
    assert 415 in statuses(client, Content_Type="text/plain") and not FILE.exists()
    assert statuses(client, Origin="http://127.0.0.1:8765") == statuses(client, Host="localhost:9000") == {200}
    assert "frame-ancestors 'none'" in client.get("/").headers["content-security-policy"]

    task = "http://127.0.0.1:9000"
    client = serve(decay_policy, origins=[task])
    assert statuses(client, Origin=task, Sec_Fetch_Site="same-site") == {200}
    assert client.get("/experiments", headers={"Origin": task}).headers["access-control-allow-origin"] == task
    assert statuses(client, Origin="http://other.example") == {403}


def test_a_token_guards_all_but_the_pages_own_files(serve, decay_policy):
    client = serve(decay_policy, token=TOKEN)
    assert statuses(client) == statuses(client, Authorization="Bearer " + TOKEN[::-1]) == {401}
    assert client.get("/problem").status_code == 401 and client.get("/").status_code == 200 and not FILE.exists()
    assert statuses(client, Authorization=f"Bearer {TOKEN}", Host="bench.example") == {200}


def test_the_routes_are_described(client):
    paths = client.get("/openapi.json").json()["paths"]
    assert {"/experiments", "/experiments/{name}", "/experiments/{name}/results"} <= paths.keys()
    described = client.get("/openapi.json").json()["components"]["schemas"]["Status"]["properties"]
    assert described.keys() == client.ask().keys() | {"error"}


def test_the_description_covers_the_problem_the_posterior_and_the_token(client):
    page, summary, problem = (
        client.get("/openapi.json").json(),
        client.ask()["posterior"],
        client.get("/problem").json(),
    )
    fields = {name: schema["properties"].keys() for name, schema in page["components"]["schemas"].items()}
    assert fields["PosteriorSummary"] >= {"level", "model", "parameters", "models"} <= summary.keys()
    assert fields["Marginal"] >= {"mean", "sd", "low", "high"} <= summary["parameters"]["rate"].keys()
    assert fields["ProblemDescription"] == problem.keys() and fields["ColumnDescription"] == problem["design"][0].keys()
    assert "ProblemDescription" in json.dumps(page["paths"]["/problem"]["get"]["responses"]["200"])
    assert page["components"]["securitySchemes"]["HTTPBearer"]["scheme"] == "bearer"
    assert all(route["security"] == [{"HTTPBearer": []}] for path in page["paths"].values() for route in path.values())


@pytest.mark.parametrize("path", ["/", "/page/style.css", "/experiments", "/experiments/a", "/problem"])
def test_head_is_answered_as_get_is(client, path):
    head, get = client.head(path), client.get(path)
    assert (head.status_code, head.content, head.headers) == (200, b"", get.headers)


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ("https://Task.example:443/", "https://task.example"),
        ("http://task.example:80", "http://task.example"),
        ("http://task.example:443", "http://task.example:443"),
        ("http://[::1]:80", "http://[::1]"),
        ("https://bücher.example", "https://xn--bcher-kva.example"),
    ],
)
def test_an_allowed_origin_is_spelled_as_browsers_send_it(given, sent):
    assert as_browsers_send(given) == sent


@pytest.mark.parametrize("name", ["नमूना 1", "ตัวอย่างที่", "می\u200cشود", "COM10"])
def test_a_name_may_be_in_any_script(client, name):
    assert client.tell(0, {"signal": 0.9}, name=name)["stage"] == 1 and Path(f"lab/{name}.csv").exists()


@pytest.mark.parametrize("name", ["COM¹", "lpt³.old", "nul .x", "\u0301a", "AB", "aB"])
def test_a_name_that_another_system_would_misread_is_refused(client, name):
    client.tell(0, {"signal": 0.9}, name="ab")
    before = on_disk()
    assert name in client.tell(0, {"signal": 0.5}, name=name, status=422)["detail"] and on_disk() == before


def test_a_name_is_the_same_however_its_accents_are_composed(client):
    Path("lab/Zoe\u0308.csv").write_text("time,signal\n1,0.5\n")
    assert client.tell(1, {"signal": 0.4}, name="Zo\u00eb")["stage"] == 2 and len(list(Path("lab").glob("*.csv"))) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give a policy"),
        ("source --host bench.example", "needs a token"),
        ("source --token short", "A token is 16"),
        ("source --allow-origin *", "http://HOST:PORT"),
        ("source --port 70000", "--port is 70000"),
        ("source --horizon 40", "the planner's"),
        ("source --checks 0.25", "--checks is the planner's"),
        ("source --emulator e.safetensors", "Give --problem too"),
        ("--protocol plan.csv", "needs its problem"),
        ("source --problem source --protocol plan.csv", "not both"),
        ("--problem source --protocol plan.csv --checks 0.25", "designs are fixed"),
        ("--problem serving:line --protocol plan.csv", "plan.csv"),
        ("source --until speed=1", 'until names "speed"'),
        ("source --port 0", "Another server is using lab"),
    ],
)
def test_the_command_refuses(client, cli, flags, message):
    status, out, error = cli("serve", "--dir", "lab", *flags.split())
    assert (status, out) == (2, "") and message in error


def test_without_the_extra_the_command_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    status, _, error = cli("serve", "source", "--dir", "lab")
    assert status == 2 and 'pip install ".[serve]"' in error and not Path("lab").exists()
