"""The bench's page and the report in headless Chromium. Without one, these are skipped."""

import csv
import re
from pathlib import Path

import httpx
import pytest
import serving
from playwright.sync_api import expect, sync_playwright
from serving import MARKUP, program, served

import lightning_vsoed as vsoed

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    """It fails on a script's error, and on any request beyond this machine."""
    path, faults = program("chromium", "chromium-browser", "google-chrome"), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*QUIET, "--no-proxy-server"])
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1[:/])"), lambda route: (faults.append(route), route.abort()))
        yield page
        browser.close()
    assert faults == []


def planned(name, *flags):
    return served("--problem", f"serving:{name}", "--particles", 256, *flags)


def rows(name):
    return list(csv.DictReader(Path(f"lab/{name}.csv").read_text("utf-8-sig").splitlines()))


def at(page, heading):
    expect(page.locator("#heading")).to_contain_text(heading)


def enter(page, text):
    page.keyboard.type(text)
    page.keyboard.press("Enter")


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_whole_experiment_by_keyboard(page, decay_policy):
    decay_policy.save("policy.safetensors")
    with served("policy.safetensors") as (address, _):
        page.goto(address)
        expect(page.locator("#name")).to_be_focused()
        enter(page, "Müller 1")
        at(page, "Experiment 1 of 5")
        shown = float(page.locator(".design b").inner_text())
        assert shown == pytest.approx(decay_policy.start().ask()["time"], abs=5e-4)
        enter(page, "0,9")
        page.keyboard.press("Enter")
        at(page, "Experiment 2 of 5")
        enter(page, "1,500")
        expect(page.locator("#error")).to_contain_text("1.500 or as 1500")
        page.keyboard.press("Control+a")
        enter(page, "high")
        expect(page.locator("#error")).to_contain_text("not a number")
        page.keyboard.press("Control+a")
        enter(page, "40")
        expect(page.locator("#warnings")).to_contain_text("Check its unit")

        expect(page.locator("#undo")).to_have_attribute("aria-disabled", "false")
        page.locator("#undo").dblclick(delay=60)
        at(page, "Experiment 2 of 5")
        page.get_by_role("button", name="Put it back").click()
        at(page, "Experiment 3 of 5")
        for key in ("Tab", "Tab", "Enter"):  # to "I did something else"
            page.keyboard.press(key)
        page.keyboard.type("2.5")
        page.keyboard.press("Tab")
        enter(page, "0.3")
        at(page, "Experiment 4 of 5")

        # An instrument comes first, while a result is being typed.
        page.keyboard.type("0.25")
        result = {"stage": 3, "observation": {"signal": 0.2}}
        httpx.post(f"{address}experiments/Müller 1/results", json=result, trust_env=False).raise_for_status()
        page.keyboard.press("Enter")
        expect(page.locator("#error")).to_contain_text("You had entered: signal 0.25")
        enter(page, "0.1")
        expect(page.locator("#designs")).to_have_text("All experiments are done.")

        assert [row["signal"] for row in rows("Müller 1")] == ["0.9", "40.0", "0.3", "0.2", "0.1"]
        assert rows("Müller 1")[2]["time"] == "2.5"
        expect(page.locator("#history tbody tr")).to_have_count(5)
        expect(page.locator("#list")).to_contain_text("5 of 5 done")
        expect(page.locator("polyline").first).to_have_attribute("points", re.compile(r"^(\S+ ){5}\S+$"))
        assert page.locator("figure svg").count() == 4 and fits(page)
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").click()
        assert download.value.suggested_filename == "Müller 1.csv"
        assert download.value.path().read_bytes() == Path("lab/Müller 1.csv").read_bytes()


def test_labels_are_buttons_and_stay_text_behind_a_token(page):
    with planned("awkward", "--token", token := "0123456789abcdef") as (address, _):
        page.goto(f"{address}#name=a")
        expect(page.locator("#token")).to_be_focused()
        enter(page, token)
        at(page, "Experiment 1 of 4")
        page.get_by_role("button", name="+left").dblclick(delay=150)
        at(page, "Experiment 2 of 4")
        expect(page.locator("#failed")).to_have_attribute("aria-disabled", "false")
        page.keyboard.press("3")
        at(page, "Experiment 3 of 4")
        page.get_by_role("button", name="The run failed").click()
        expect(page.locator("#warnings")).to_contain_text(f"Experiment 3: no result for {MARKUP}")
        assert [row[MARKUP] for row in rows("a")] == ["'+left", "unsure", ""]
        expect(page.locator("#history th").last).to_have_text(MARKUP)
        assert page.locator("img").count() == 0 and page.title() == "a - vsoed" and fits(page)


def test_a_context_a_stopping_rule_and_a_round(page):
    with planned("dosing", "--until", "a=0.2") as (address, _):
        page.goto(f"{address}#name=patient")
        at(page, "Before the first experiment")
        enter(page, "64")
        expect(page.locator("#goals")).to_contain_text("the goal is ±0.2")
        for key in ("1", ".", "1", "Tab", "n"):
            page.keyboard.press(key)
        page.get_by_role("button", name="Record the result").click()
        expect(page.locator("#designs")).to_have_text("You can stop: a is known to ±0.2.")
        assert [(row["weight"], row["level"], row["nausea"]) for row in rows("patient")] == [("64.0", "1.1", "0")]
    with planned("samples") as (address, _):
        page.goto(f"{address}#name=plate")
        at(page, "Experiments 1 to 2 of 4")
        page.locator("button.design").last.click()
        enter(page, "0.7")
        at(page, "Experiment 2 of 4")
        assert [row["y"] for row in rows("plate")] == ["(pending)", "0.7"]


def test_the_report_shows_all_its_pictures(page):
    problem = vsoed.Problem(vsoed.Model(serving.line.models[0].observe, serving.SLOPE, name=MARKUP), serving.UNIT, 2)
    policy = vsoed.VsOEDModule(problem).policy()
    comparison = vsoed.evaluate(policy, problem, baselines=["random"], trajectories=20, contrasts=20, progress=False)
    vsoed.write_report("report.html", policy, problem, comparison)
    page.goto(Path("report.html").resolve().as_uri())
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) >= 4 and all(widths) and fits(page)
    expect(page.locator("body")).to_contain_text(f"{comparison['scores']['policy']['information']['mean']:.2f}")
