"""Two clients with stale views, a spreadsheet and restarts, held against a list of what was meant."""

import itertools
import random
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import serving
from serving import SLOPE, UNIT, Stepper

import lightning_vsoed as vsoed

FILE, STEPS = Path("lab/a.csv"), 120


@dataclass
class Meant:
    """A result as its author meant it."""

    x: float
    y: float | None


class Play:
    """``results`` is the model. It is kept by id, and ``changes`` counts what has happened to each id."""

    def __init__(self, serve, batch, seed):
        problem = vsoed.Problem(vsoed.Model(serving.line.models[0].observe, SLOPE), UNIT, 60, batch=batch)
        self.start = lambda: serve(Stepper(problem))
        self.client, self.chance, self.batch = self.start(), random.Random(seed), batch
        self.results, self.changes, self.outcomes, self.sent = {}, Counter(), Counter(), []
        self.values = (number / 8 for number in itertools.count(1))
        self.numbers, self.views = {}, [[], []]
        for who in (0, 1):
            self.look(who)

    def look(self, who):
        if self.chance.random() < 0.5:
            self.client.get("/experiments/a/view")  # as the page does, which writes a plate into the file
        runs = self.client.runs()
        assert {run["id"] for run in runs if run["done"]} == set(self.results)
        for run in runs if self.batch > 1 else ():
            assert self.numbers.setdefault(run["id"], run["number"]) == run["number"]
        self.views[who] = [run | {"seen": self.changes[run["id"]]} for run in runs]

    def pick(self, who, done):
        runs = [run for run in self.views[who] if run["done"] == done]
        return self.chance.choice(runs) if runs else None

    def save(self, who, done=False):
        if run := self.pick(who, done):
            x = self.chance.choice([run["design"]["x"]] * 3 + [0.5, self.chance.random()])
            self.send(run, Meant(x, self.chance.choice([next(self.values)] * 4 + [None])))

    def correct(self, who):
        self.save(who, done=True)

    def undo(self, who):
        if run := self.pick(who, True):
            self.send(run, None)

    def retry(self, who):
        """Any earlier request arrives again, however late."""
        if self.sent:
            self.send(*self.chance.choice(self.sent[-6:]))

    def send(self, run, meant):
        self.sent.append((run, meant))
        path, fresh = f"/experiments/a/runs/{run['id']}", run["seen"] == self.changes[run["id"]]
        due = run["id"] in {own["id"] for own in self.client.runs()}
        if meant is None:
            answer = self.client.delete(path, params={"version": run["version"]})
        else:
            body = {"version": run["version"], "design": {"x": meant.x}, "observation": {"y": meant.y}}
            answer = self.client.put(path, json=body)
        assert answer.is_success or answer.status_code == 409, answer.text
        if self.results.get(run["id"]) == meant:
            assert answer.is_success or not due
            self.outcomes["repeat"] += 1
        elif answer.is_success:
            assert fresh, "a stale view changed the file"
            self.changes[run["id"]] += 1
            self.results = {key: own for key, own in (self.results | {run["id"]: meant}).items() if own}
            self.outcomes["changed"] += 1
        else:
            assert not (fresh and due), answer.text
            self.outcomes["refused"] += 1

    def restart(self, who):
        self.client = self.start()

    def edit(self, who):
        """A spreadsheet sorts the rows, and may correct or remove one result."""
        if not FILE.exists():
            return
        rows = [(row["x"], row["y"]) for row in serving.rows()]
        self.chance.shuffle(rows)
        alone = Counter(x for x, _ in rows)
        known = [key for key, own in self.results.items() if own.y is not None and alone[repr(own.x)] == 1]
        if known and (kind := self.chance.choice(["sort", "correct", "remove"])) != "sort":
            old = self.results.pop(key := self.chance.choice(known))
            index = rows.index((repr(old.x), repr(old.y)))
            del rows[index]
            if kind == "correct":
                self.results[key] = Meant(old.x, next(self.values))
                rows.insert(index, (repr(old.x), repr(self.results[key].y)))
            self.changes[key] += 1
        FILE.write_text("x,y\r\n" + "".join(f"{x},{y}\r\n" for x, y in rows))
        self.client.runs()

    def check(self):
        found = [(float(row["x"]), row["y"]) for row in (serving.rows() if FILE.exists() else [])]
        meant = [(own.x, "" if own.y is None else repr(own.y)) for own in self.results.values()]
        assert sorted(row for row in found if row[1] != "(pending)") == sorted(meant)


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("seed", range(2))
def test_the_file_always_holds_what_was_meant(serve, batch, seed):
    play = Play(serve, batch, seed)
    weights = {play.look: 8, play.save: 8, play.retry: 4, play.correct: 2, play.undo: 2, play.edit: 2, play.restart: 1}
    for step in play.chance.choices(list(weights), list(weights.values()), k=STEPS):
        step(play.chance.randrange(2))
        play.check()
    assert min(play.outcomes[kind] for kind in ("changed", "repeat", "refused")) >= 3, play.outcomes
