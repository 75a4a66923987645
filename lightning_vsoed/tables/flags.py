"""Columns of a history that the problem does not name, but that say how its rows are to be taken.

MDV, EVID, AMT, C, BLQ and CENS are those of the pharmacometric layout, as NONMEM and Monolix read it.
"""

import re
from collections.abc import Iterator

from .cells import is_gap, parse_number, tidy, yes_or_no
from .headers import key
from .table import Row, Table

_SUBJECT = re.compile(r"u?(subj(ect)?|participant|patient|animal|individual|mouse|rat)\.?(id|nr|no|number|code)?")
_ENDPOINT = re.compile(r"dvid|ytype|cmt")
_EXCLUDED = re.compile(r"excluded?|omit(ted)?|ignored?|invalid|failed|outlier|reject(ed)?|discard(ed)?")
_INCLUDED = re.compile(r"included?|valid")


class Flags:
    """Those of one table, whose ``places`` are the problem's own columns."""

    def __init__(self, table: Table) -> None:
        self.table, own = table, set(table.places.values())
        self.places = {key(name): place for place, name in enumerate(table.heading) if place not in own}

    def number(self, row: Row, name: str) -> float | None:
        """A flag as a number, if the table has it and the row fills it in."""
        cell = row.cells[self.places[name]] if name in self.places else None
        answer, text = yes_or_no(cell), str(cell)
        return parse_number(text.replace(",", "."), ".") if answer is None else answer

    def is_no_experiment(self, row: Row, has_result: bool) -> bool:
        """Whether a row is commented out, or records a dose or another event."""
        if self.places.get("c") == 0 and tidy(str(row.cells[0])) == "c":
            return True
        event, missing = self.number(row, "evid"), self.number(row, "mdv")
        if event is not None:
            return event != 0
        return bool(self.number(row, "amt") and not has_result) if missing is None else missing != 0

    def lacks_result(self, row: Row) -> bool:
        """Whether a row's result is a placeholder, such as 0, for a sample that was lost."""
        return bool(self.number(row, "mdv"))

    def censored_side(self, row: Row) -> str | None:
        """For a row that is flagged as censored: "<", ">", or "" where the flag does not say which."""
        if any(self.number(row, name) for name in ("blq", "bloq", "bql")):
            return "<"
        flag = next((x for name in ("cens", "censor", "censored") if (x := self.number(row, name))), None)
        if self.number(row, "alq") or (flag and flag < 0):
            return ">"
        return "" if flag else None

    def doubts(self, rows: list[Row]) -> Iterator[tuple[Row, str]]:
        """Signs that ``rows`` are not all meant for one experiment, each with the first row that shows it."""
        pharmacometric = bool({"mdv", "evid", "amt"} & set(self.places))
        doses = [row for row in rows if self.number(row, "amt")]
        if 0 < len(doses) < len(rows) and not {"mdv", "evid"} & set(self.places):
            yield doses[0], "AMT gives a dose, but the row has a result, which is used. If it has none, set MDV to 1."
        for name, place in self.places.items():
            heading = self.table.heading[place]
            filled = [(row, tidy(str(row.cells[place]))) for row in rows if not is_gap(row.cells[place])]
            # An id that differs in every row is that of the row.
            subject_id = name == "id" and (pharmacometric or len({text for _, text in filled}) < len(filled))
            others = [row for row, text in filled if text != filled[0][1]]
            if others and (subject_id or _SUBJECT.fullmatch(name) or _ENDPOINT.fullmatch(name)):
                what = "endpoint" if _ENDPOINT.fullmatch(name) else "subject"
                text = (
                    f'{heading} is "{others[0].cells[place]}", but "{filled[0][0].cells[place]}" above. All rows are '
                    f"pooled, as if of one {what}. Keep one history for each, or remove the column if that is meant."
                )
                yield others[0], text
            marks = 1 if _EXCLUDED.fullmatch(name) else 0 if _INCLUDED.fullmatch(name) else None
            for row in [row for row, text in filled if marks is not None and yes_or_no(text) == marks][:1]:
                text = (
                    f'{heading} is "{row.cells[place]}", but that column is not read, and the result is used. '
                    "Remove such rows, or empty their results."
                )
                yield row, text
