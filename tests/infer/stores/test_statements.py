"""From the SQL that a program sends to the columns that it uses."""

import pytest

from atomicinfer.infer.stores import sql
from atomicinfer.tracer.describing.services.scrubbing import scrub


@pytest.mark.parametrize(
    ("assignments", "columns", "relative"),
    [
        ("a = %s, b = b + 1", ("a", "b"), {"b"}),
        ("(a, b) = (%s, b + 1)", ("a", "b"), {"b"}),
        ("(a, b) = (SELECT 1, 2)", ("a", "b"), set()),
        ("a[1] = %s", ("a",), {"a"}),
    ],
)
def test_the_columns_that_an_update_sets(assignments, columns, relative):
    (statement,) = scrub(f"UPDATE t SET {assignments} WHERE id = 1", "postgresql")
    (access,) = sql.read(statement.text, "postgresql").accesses
    assert (access.columns, access.relative) == (columns, relative)


@pytest.mark.parametrize(
    ("database", "sent", "kept"),
    [
        ("mysql", "SELECT a # it's Ann's\nFROM t WHERE b = 'x'", "SELECT a FROM t WHERE b = #0"),
        ("mysql", "SELECT a -- Ann\nFROM t", "SELECT a FROM t"),
        ("postgresql", "SELECT a # b FROM t -- Ann", "SELECT a # b FROM t"),
    ],
)
def test_comments_stay_out_of_a_trace(database, sent, kept):
    assert [each.text for each in scrub(sent, database)] == [kept]
