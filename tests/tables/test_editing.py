"""Adding a column to a user's own table."""

from pathlib import Path

import pytest

from lightning_vsoed.tables.editing import with_headings
from lightning_vsoed.tables.reader import read_table


@pytest.mark.parametrize(
    ("encoding", "before", "after"),
    [
        ("utf-8", "x,y\n1,2", "x,y,note\n1,2,\n"),
        ("utf-8-sig", 'x,y,who\r\n1,2,"a,\nb"\r\n3,4\r\n', 'x,y,who,note\r\n1,2,"a,\nb",\r\n3,4,,\r\n'),
        ("cp1252", "Müller\r\nx;y\r\n1;2,5\r\n", "Müller\r\nx;y;note\r\n1;2,5;\r\n"),
        ("utf-16", "x\ty\n1\t2\n", "x\ty\tnote\n1\t2\t\n"),
    ],
)
def test_a_new_column_keeps_the_tables_spelling(encoding, before, after):
    Path("a.csv").write_bytes(content := before.encode(encoding))
    assert with_headings(content, read_table("a.csv", "history", ["x", "y"]), ["note"]) == after.encode(encoding)
