"""What a history file cannot say of its rows: their ids, the order of their results, and what was proposed."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..live.history import Run, take_back

MOST_OFFERS = 2000  # the latest are kept, which is more than the largest round


def digest(*parts: Any) -> str:
    """Twelve characters that differ when ``parts`` do."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class TrackedRun:
    """One design, from its proposal on.

    Attributes:
        id: It never changes.
        number: Its place in the experiment, from 1, which also gives its round and its well.
        version: It changes whenever the design or the result does.
        proposed: The design as it first was.
        order: Rises with each result that is recorded. It is 0 without one.
        handed_out: Whether the file held it as pending.
        cells: What its row holds in the user's own columns, by heading.
        undone: The design and the result that were last taken back.
        basis: A digest of the results that its round was planned on.
        check: Whether it was proposed to test the model.
    """

    id: str
    number: int
    version: str
    design: list[float]
    proposed: list[float]
    result: list[float] | None = None
    order: int = 0
    handed_out: bool = False
    cells: dict[str, str] = field(default_factory=dict)
    undone: tuple[list[float], list[float]] | None = None
    basis: str = ""
    check: bool = False

    def changed(self, design: list[float], result: list[float] | None, order: int) -> "TrackedRun":
        """``order`` counts only if it had no result."""
        order = 0 if result is None else self.order or order
        version = digest(self.version, design, result)
        return replace(self, design=design, result=result, order=order, version=version, undone=None)

    def plain(self) -> Run:
        return Run(self.design, self.result)


@dataclass(frozen=True)
class Ledger:
    """One experiment's runs. Each change gives a new ledger.

    Attributes:
        layout: A digest of the problem's columns, which the numbers in the runs depend on.
        salt: It makes the ids differ from those of other experiments.
        runs: Those in the file, in its order.
        offers: Designs that were proposed and are not in the file, the latest last.
        issued: How many ids were made.
        given: The id of the last design given to a client that names results by their stage.
        going_on: Whether the stopping rule was set aside.
        confirmed: A digest of an unusual context that someone said is right.
        stopped: Whether the stopping rule is met, with a digest of the file and the rule that this holds for.
    """

    layout: str
    salt: str
    batch: int
    runs: tuple[TrackedRun, ...] = ()
    offers: tuple[TrackedRun, ...] = ()
    issued: int = 0
    given: str = ""
    going_on: bool = False
    confirmed: str = ""
    stopped: tuple[bool, str] = (False, "")

    @property
    def done(self) -> list[TrackedRun]:
        """The runs with a result, in the order of their results."""
        return sorted((run for run in self.runs if run.result is not None), key=lambda run: run.order)

    @property
    def pending(self) -> list[TrackedRun]:
        return [run for run in self.runs if run.result is None]

    @property
    def next_order(self) -> int:
        return 1 + max((run.order for run in self.runs), default=0)

    @property
    def due(self) -> list[TrackedRun]:
        """The offers for the rest of the round. A single design may have earlier proposals before it."""
        count = -len(self.runs) % self.batch or (0 if self.pending else self.batch)
        numbers = self.free_numbers(count)
        return sorted((offer for offer in self.offers if offer.number in numbers), key=lambda offer: offer.number)

    @property
    def advised(self) -> list[TrackedRun]:
        """The latest of the due offers for each number."""
        return list({offer.number: offer for offer in self.due}.values())

    def free_numbers(self, count: int) -> list[int]:
        taken = {run.number for run in self.runs}
        return list(itertools.islice((n for n in itertools.count(1) if n not in taken), count))

    def round_of(self, run: TrackedRun) -> int:
        """From 1."""
        return (run.number - 1) // self.batch + 1

    def find(self, run_id: str) -> TrackedRun | None:
        return next((run for run in (*self.runs, *self.due) if run.id == run_id), None)

    def issue(self, design: list[float], number: int) -> tuple["Ledger", TrackedRun]:
        """A run with a new id. The id follows from the ledger, so it is the same again if that was not stored."""
        run_id = digest(self.layout, self.salt, self.issued, design)
        return replace(self, issued=self.issued + 1), TrackedRun(run_id, number, digest(run_id), design, design)

    def offering(self, run: TrackedRun) -> "Ledger":
        """With ``run`` as the latest offer. A well has one offer only."""
        rivals = {run.id} | {offer.id for offer in self.offers if self.batch > 1 and offer.number == run.number}
        others = [offer for offer in self.offers if offer.id not in rivals]
        return replace(self, offers=(*others[-MOST_OFFERS:], run))

    def handing_out(self, offers: Sequence[TrackedRun]) -> "Ledger":
        """With ``offers`` in the file, as pending."""
        return self._appending([replace(offer, handed_out=True) for offer in offers])

    def recording(self, run: TrackedRun, design: list[float], result: list[float]) -> "Ledger":
        """With this design and result for ``run``. A round's first result puts all of the round in the file."""
        ledger = self
        if all(own.id != run.id for own in self.runs):
            ledger = self.handing_out(self.due) if self.batch > 1 else self._appending([run])
        runs = [own.changed(design, result, self.next_order) if own.id == run.id else own for own in ledger.runs]
        return replace(ledger, runs=tuple(runs))

    def annotating(self, run_id: str, cells: dict[str, str]) -> "Ledger":
        runs = [replace(run, cells=run.cells | cells) if run.id == run_id else run for run in self.runs]
        return replace(self, runs=tuple(runs))

    def undoing(self, run: TrackedRun) -> "Ledger":
        """Without the result of ``run``. What leaves the file becomes an offer, and so keeps its id."""
        assert run.result is not None
        ledger, later = self, [own for own in self.runs if self.round_of(own) > self.round_of(run)]
        if self.batch > 1 and all(own.result is None for own in later):  # those rounds wait for this one again
            ledger = self._withdrawing(later)
        pending = replace(run.changed(run.design, None, 0), undone=(run.design, run.result))
        ranked = sorted(ledger.runs, key=lambda own: own.number)
        kept = {own.id: own for own in take_back(ranked, ranked.index(run), pending, run.handed_out)}
        ledger = replace(ledger, runs=tuple(kept[own.id] for own in ledger.runs if own.id in kept))
        return ledger if run.id in kept else ledger.offering(replace(pending, design=run.proposed))

    def without(self, dropped: Sequence[TrackedRun]) -> "Ledger":
        ids = {run.id for run in dropped}
        runs, offers = (tuple(run for run in own if run.id not in ids) for own in (self.runs, self.offers))
        return replace(self, runs=runs, offers=offers).renumbered()

    def renumbered(self) -> "Ledger":
        """Single experiments are counted without gaps. A well keeps its number."""
        if self.batch > 1:
            return self
        ranks = {number: rank for rank, number in enumerate(sorted(run.number for run in self.runs), 1)}
        return replace(self, runs=tuple(replace(run, number=ranks[run.number]) for run in self.runs))

    def _appending(self, runs: Sequence[TrackedRun]) -> "Ledger":
        numbers = {run.number for run in runs}
        offers = tuple(offer for offer in self.offers if offer.number not in numbers)
        return replace(self, runs=(*self.runs, *runs), offers=offers)

    def _withdrawing(self, runs: Sequence[TrackedRun]) -> "Ledger":
        ledger = self.without(runs)
        return replace(ledger, offers=(*ledger.offers, *runs))
