"""The command: configs, runs, scores and the report."""

import html.parser
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import problems
import pytest
import torch
import yaml
from problems import ROOT, TINY_FLAGS
from processes import start
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.cli.config import load_configs
from lightning_vsoed.cli.lightning import VsOEDCLI
from lightning_vsoed.cli.main import main

CONFIGS = sorted(
    path.relative_to(ROOT / "configs").with_suffix("").as_posix() for path in ROOT.glob("configs/**/*.yaml")
)
FIT = ["fit", "--config", "quickstart", *TINY_FLAGS, "--trainer.default_root_dir", "run"]
SMALL_CASE = {"sir": {"bank_size": 64, "test_size": 64}, "plume": {"solves": 20, "surrogate_steps": 20}}


@pytest.mark.parametrize("name", [*CONFIGS, "plume goals/model-prediction"])
def test_every_shipped_config_trains_a_policy_that_loads(cli, name):
    config = load_configs(name.split())
    Path("small.yaml").write_text(yaml.dump({"problem_args": {"horizon": 2} | SMALL_CASE.get(config["problem"], {})}))
    flags = "--data.batch_size 8 --data.trajectories 16 --data.prefill 16"
    flags += " --data.validation_trajectories 8 --evaluation.contrasts 30"
    args = [
        "fit",
        *(word for part in name.split() for word in ("-c", part)),
        "-c",
        "small.yaml",
        "--trainer.max_steps",
        2,
        "--trainer.logger",
        "false",
        *flags.split(),
    ]
    if "trainer" in config:  # a strategy leaves a process group behind
        result = start(*args, "--trainer.default_root_dir", "run").result()
        status, error = result.returncode, result.stderr
    else:
        status, _, error = cli(*args, "--trainer.default_root_dir", "run")
    assert status == 0, error
    policy = vsoed.Policy.load("run/policy.safetensors")
    assert policy.provenance.iterations == 2
    assert list(policy.start().ask()) == policy.design_names
    assert name.split()[-1] in cli("configs")[1]


def test_the_papers_networks_have_the_sizes_of_its_tables():
    def layers(network):
        return [tuple(p.shape[::-1]) for p in network.parameters() if p.dim() == 2]

    def module(name):
        config = load_configs([name])
        return vsoed.VsOEDModule(vsoed.cases.source(**config["problem_args"]), **config["model"])

    gmm, middle = module("paper/source-gmm-iig"), [(256, 256)] * 2
    head = gmm.agent.belief.heads["7"].densities[0]
    assert layers(gmm.agent.actor) == [(30 + 29 * 3, 256), *middle, (256, 2)]
    assert layers(gmm.learner.critic) == [(30 + 29 * 3 + 2, 256), *middle, (256, 1)]
    assert layers(head) == [(21, 256), (256, 256), *middle, (256, 8), *middle, (256, 32), *middle, (256, 32)]
    assert head.ranges[:, 0, 0].tolist() == pytest.approx([-6, 6, 1e-5, 1])
    (heads,) = module("paper/source-flow-tig").agent.belief.heads.values()
    assert layers(heads) == [(90, 256), *middle, (256, 90), *[(92, 256), *middle, (256, 2)] * 16]


def test_a_run_from_fit_to_the_report(cli):
    status, out, error = cli(*FIT, "--trainer.max_steps", 4, "--model.iterations", 2)
    assert status == 0 and "random designs" in out and "vsoed report run/policy.safetensors\n" in out
    assert "bound" in error and "left" in error
    tags = EventAccumulator("run").Reload().Tags()
    curves = "train/utility loss/posterior loss/critic loss/actor schedule/eta schedule/exploration"
    curves += " train/trajectories_per_second"
    assert {*curves.split(), "validation/spce"} <= set(tags["scalars"])
    assert {"design_paths", "coverage"} <= set(tags["images"])

    effort = ["--data.test_trajectories", 50]
    assert "(20 fresh trajectories, 10,000 contrasts)" in cli("validate", "-c", "run/config.yaml")[1]
    tested = cli("test", "-c", "run/config.yaml", "--ckpt_path", "run/last.ckpt", *effort)[1]
    effort = ["--trajectories", 50, "--contrasts", 100, "--iterations", 2]
    scores = json.loads(cli("evaluate", "run/policy.safetensors", "--json", *effort)[1])["scores"]
    assert list(scores) == ["policy", "planner", "greedy", "fixed", "random"]
    assert f"this policy   {scores['policy']['information']['mean']:.2f} ±" in tested
    assert cli("report", "run", *effort)[0] == 0
    assert Path("run/report.html").read_text().count("data:image/png") == 6


def test_a_thousand_epochs_are_a_budget_like_any_other(monkeypatch):
    monkeypatch.setattr(VsOEDCLI, "_run_subcommand", lambda self, name: None)
    flags = ["-c", "quickstart", "--trainer.max_epochs", "1000", "--model.iterations", "3", "--trainer.logger", "false"]
    assert VsOEDCLI("fit", flags).trainer.max_steps == 3000


def test_a_seed_fixes_the_result(cli):
    weights = []
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(
            *FIT,
            "--trainer.max_steps",
            2,
            "--trainer.logger",
            "false",
            "--seed_everything",
            seed,
            "--trainer.default_root_dir",
            folder,
        )
        weights.append(
            torch.nn.utils.parameters_to_vector(vsoed.Policy.load(f"{folder}/policy.safetensors").agent.parameters())
        )
    assert weights[0].equal(weights[1]) and not weights[0].equal(weights[2])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model.actr.kind x", "actr"),
        ("--model.actor.kind greedy", "greedy"),
        ("--problem_args.horizon 0", "horizon is 0"),
        ("--problem_args.horizn 3", "It takes: horizon"),
        ("--model.goal.parameters 0", "weights are zero"),
        ("--model.goal.prediction 1", "no predict function"),
        ("--model.posterior.mean_range.rate [1,1]", "empty range"),
        ("--data.batch_size 0", "data.batch_size is 0"),
        ("--trainer.max_time soon", "max_time"),
        ("--trainer.max_steps 0", "budget is zero"),
        ("--trainer.precision bf16-mixed", "model.bf16"),
        ("--trainer.gradient_clip_val 1", "model.optimizer.clip"),
        ("--config sorce", 'Did you mean "source"'),
        ("--config plume --evaluation.measure spce", "nuisance"),
        ("--problem nowhere:problem", 'no module "nowhere"'),
        ("--problem nowhere.py", "no file nowhere.py"),
        ("--ckpt_path none.ckpt", "no checkpoint"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, flags, message):
    status, out, error = cli(*FIT, *flags.split())
    assert (status, out) == (2, "")
    assert error.startswith("error: ") and error.count("\n") == 1 and message in error
    assert not Path("run/last.ckpt").exists()


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}, *a{i - 1}]\n" for i in range(1, 25))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem: decay\nmodle: {}", "modle"),
        ("problem: decay\nmodel: {actor: {knd: 1}}", "knd"),
        ("problem: decay\nproblem: ces", 'line 2, column 1: not valid YAML: "problem" stands twice'),
        ("problem: [", "not valid YAML"),
        ("- 1", "keys and values"),
        ("", "No problem is given"),
        ("extends: ./bad.yaml", "no config"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: &a [*a]", "contains itself"),
        pytest.param("a: " + "[" * 5000, "nests deeper", id="deep"),
        pytest.param(BOMB, "expands to more", id="aliases"),
        pytest.param("#" * 2**21, "larger than", id="large"),
    ],
)
def test_a_bad_config_is_refused(cli, text, message):
    Path("bad.yaml").write_text(text)
    status, _, error = cli("check", "--config", "bad.yaml")
    assert status == 2 and error.count("\n") == 1 and message in error


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_reads_the_same_in_any_encoding(cli, encoding):
    text = (
        "# Größe\r\nextends: quickstart\r\nmodel: {optimizer: {actor_lr: 1e-4}}\r\ntrainer: {max_time: 1:00:00:00}\r\n"
    )
    Path("own.yaml").write_bytes(text.encode(encoding))
    expected = load_configs(["quickstart"])
    expected["model"]["optimizer"], expected["trainer"] = {"actor_lr": 1e-4}, {"max_time": "1:00:00:00"}
    assert load_configs(["own.yaml"]) == expected


def test_configs_stack_and_flags_win(capsys, cli):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "--model.entropy", 0.5, "-c", "paper/plume-gmm-tig", "-c", "goals/model", "--print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["problem"], config["data"]["batch_size"], config["model"]["entropy"]) == ("plume", 10_000, 0.5)
    assert config["model"]["goal"] == {"model": 1, "parameters": 0, "prediction": 0}


def test_a_config_names_a_users_problem_beside_it(cli):
    Path("lab").mkdir()
    Path("lab/my_lab.py").write_text("from problems import linear\ndef make(n):\n    return linear(n)\n")
    Path("lab/own.yaml").write_text("problem: my_lab:make\nproblem_args: {n: 3}\n")
    assert cli("check", "-c", "lab/own.yaml")[1].startswith("3 experiments")
    for folder in ("runs/own", "runs/own-2"):
        out = cli("fit", "-c", "lab/own.yaml", *TINY_FLAGS, "--trainer.max_steps", 1, "--trainer.logger", "false")[1]
        assert f"vsoed report {folder}/policy.safetensors --config {folder}/config.yaml" in out
    assert (
        cli("evaluate", "runs/own", "-c", "runs/own/config.yaml", "--baselines", "none", "--trajectories", 10)[0] == 0
    )


def test_light_commands_leave_heavy_libraries_alone(decay_policy):
    decay_policy.save("policy.safetensors")
    script = """
import sys
from lightning_vsoed.cli.main import main
assert main(["--help"]) == main(["--version"]) == main(["configs"]) == 0 and "torch" not in sys.modules
assert main(["next", "."]) == 0 and not {"lightning", "matplotlib", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_reader_that_has_left_ends_the_command_without_a_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing) as pipe:
        result = subprocess.run(
            [sys.executable, "-m", "lightning_vsoed", "configs"], stdout=pipe, stderr=subprocess.PIPE
        )
    assert (result.returncode, result.stderr) == (141, b"")


def test_a_broken_pipe_that_is_not_the_output_is_not_hidden(monkeypatch):
    def run(command, rest):
        raise BrokenPipeError("the instrument hung up")

    monkeypatch.setattr("lightning_vsoed.cli.shipped.run", run)
    with pytest.raises(BrokenPipeError, match="hung up"):
        main(["configs"])


def test_users_names_stay_text_in_the_report():
    names = ["<script>alert(1)</script>", '"><img src=x>', r"$\frac{$ & {{ 7*7 }}", "</td><b>", "_hidden"]

    def model(name, scale):
        return vsoed.Model(
            lambda p, d: {names[1]: Normal(scale * p[names[2]] * d[names[0]], 1.0)},
            {names[2]: Normal(0.0, 1.0)},
            name=name,
        )

    problem = vsoed.Problem([model(names[3], 1), model(names[4], 3)], {names[0]: vsoed.Interval(0, 1)}, 2)
    policy = problems.quick(problem, 1)
    policy.provenance.command = "<iframe>"
    vsoed.write_report(
        "report.html",
        policy,
        problem,
        vsoed.evaluate(policy, problem, baselines=["random"], trajectories=20, contrasts=20),
    )
    tags, text, page = [], [], html.parser.HTMLParser()
    page.handle_starttag, page.handle_data = lambda tag, attributes: tags.append((tag, dict(attributes))), text.append
    page.feed(Path("report.html").read_text(encoding="utf-8"))
    assert all(name in "".join(text) for name in [*names, "<iframe>"])
    assert not {"script", "iframe", "link", "a"} & {tag for tag, _ in tags}
    assert [attributes["src"][:10] for tag, attributes in tags if tag == "img"] == ["data:image"] * 7


#: Those that take minutes as their argument. The emulator's and the protocols' tests run the others.
TIMED_EXAMPLES = [
    path
    for path in sorted(ROOT.glob("examples/*.py"))
    if not re.search(r"vsoed\.(emulate|Protocol)\(", path.read_text("utf-8"))
]


@pytest.mark.parametrize("script", TIMED_EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_to_its_posterior(script):
    result = subprocess.run([sys.executable, script, "0.02"], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("{") >= 3 and "90% interval" in result.stdout


def test_a_stray_byte_does_not_garble_the_rest_of_a_config():
    Path("own.yaml").write_bytes(b"# 5 \xb5m\n" + "trainer: {default_root_dir: läufe}".encode())
    assert load_configs(["own.yaml"]) == {"trainer": {"default_root_dir": "läufe"}}
