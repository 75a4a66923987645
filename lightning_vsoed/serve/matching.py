"""Which row of a history is which run, after someone has sorted, corrected, added or removed rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from .ledger import Ledger, TrackedRun
from .sheet import Sheet, SheetRow

SAME_DESIGN = 1e-7  # relative: Excel writes a CSV with as few as 8 significant digits
SAME_RESULT = 1e-14  # relative: a spreadsheet keeps 15
ROUNDED = 0.02  # relative: a design that was cut to two or three digits


def alike(one: Sequence[float] | None, other: Sequence[float] | None, tolerance: float = SAME_RESULT) -> bool:
    if one is None or other is None:
        return one is other
    pairs = zip(one, other, strict=True)
    return all(math.isclose(a, b, rel_tol=tolerance) or (math.isnan(a) and math.isnan(b)) for a, b in pairs)


def _same_design(run: TrackedRun, row: SheetRow) -> bool:
    return alike(run.design, row.design, SAME_DESIGN)


def _unchanged(run: TrackedRun, row: SheetRow) -> bool:
    return _same_design(run, row) and alike(run.result, row.result)


def _same_result(run: TrackedRun, row: SheetRow) -> bool:
    return run.result is not None and alike(run.result, row.result)


#: From the strongest evidence to the weakest. A wrong match does no harm to a client that names a version,
#: since any match but the first two gives the run a new one.
_EVIDENCE: tuple[Callable[[TrackedRun, SheetRow], bool], ...] = (
    lambda run, row: _unchanged(run, row) and run.cells == row.cells,
    _unchanged,
    lambda run, row: alike(run.design, row.design, ROUNDED) and _same_result(run, row),
    _same_design,
    lambda run, row: alike(run.design, row.design, ROUNDED),
    _same_result,
)


def match(runs: Sequence[TrackedRun], rows: Sequence[SheetRow]) -> dict[int, TrackedRun]:
    """The run of each row that has one. Among equals, and with no other evidence, a run stays in its place."""
    found: dict[int, TrackedRun] = {}
    left = dict(enumerate(runs))
    for same in _EVIDENCE:
        for index in [i for i in left if i < len(rows) and i not in found and same(left[i], rows[i])]:
            found[index] = left.pop(index)
        for index in [i for i in range(len(rows)) if i not in found]:
            if (own := next((i for i, run in left.items() if same(run, rows[index])), None)) is not None:
                found[index] = left.pop(own)
    return found | {index: run for index, run in left.items() if index < len(rows) and index not in found}


def reconciled(ledger: Ledger, sheet: Sheet) -> Ledger:
    """``ledger`` with the rows of ``sheet``. This also completes a change that reached the file but not the ledger."""
    found = match([*ledger.runs, *ledger.advised], sheet.rows)
    ids, numbers = {run.id for run in found.values()}, {run.number for run in found.values()}
    removed = any(run.id not in ids for run in ledger.runs)
    offers = () if removed else tuple(offer for offer in ledger.offers if offer.number not in numbers)
    runs, order = [], ledger.next_order
    last = max(numbers, default=0)
    free = (n for n in range(1 if ledger.batch > 1 else last + 1, last + len(sheet.rows) + 1) if n not in numbers)
    for index, row in enumerate(sheet.rows):
        if (run := found.get(index)) is None:
            ledger, run = ledger.issue(row.design, next(free))
        if not _unchanged(run, row):
            run = run.changed(row.design, row.result, order + index)
        handed_out = run.handed_out or row.result is None
        runs.append(replace(run, design=row.design, result=row.result, cells=row.cells, handed_out=handed_out))
    if ledger.batch > 1:  # a round that is in the file was handed out as a whole
        waiting = {ledger.round_of(run) for run in runs if run.result is None}
        runs = [replace(run, handed_out=True) if ledger.round_of(run) in waiting else run for run in runs]
    return replace(ledger, runs=tuple(runs), offers=offers).renumbered()


def with_released_order(ledger: Ledger, told: Mapping[int, int]) -> Ledger:
    """The first release noted only the row of each stage's result, and only where that row had been pending."""
    done = [index for index, run in enumerate(ledger.runs) if run.result is not None]
    told = {stage: row for stage, row in told.items() if 0 <= stage < len(done)}
    if len(set(told.values()) & set(done)) < len(told):  # the file was edited since
        return ledger
    runs, others = list(ledger.runs), iter(sorted(set(done) - set(told.values())))
    for stage in range(len(done)):
        row = told[stage] if stage in told else next(others)
        runs[row] = replace(runs[row], order=stage + 1, handed_out=stage in told)
    return replace(ledger, runs=tuple(runs))
