import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from atomicinfer.infer import model


@pytest.fixture
def show(visit, empty):
    """The page of a source whose first line uses the given fields."""

    def page(text, *fields):
        position = model.Position("m.py", 1, "m.f")
        analysis = replace(
            empty,
            sources=(model.Source("m.py", "m.py", text),),
            owners=(model.Owner("m", "module", "m.py", 1),),
            accesses=tuple(model.Access(field, position, False, (), 1) for field in fields),
        )
        shown = visit(analysis, "#source?name=m.py")
        expect(shown.locator(".line").first).to_be_attached()
        return shown

    return page


def styles(page):
    return page.locator(".text [class^=token-]").evaluate_all(
        "spans => spans.map(span => span.className.slice(6) + ' ' + span.textContent)"
    )


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("\n\nx = 1\n\n", ["", "", "x = 1", ""]),
        ("a\r\nb", ["a", "b"]),
        ("a\x0cb\u2028c\rd\ne\n", [r"a\x0cb\u2028c\rd", "e"]),
        ('\ufeff"""one\n\ttwo"""\n', ['"""one', '\ttwo"""']),
        ("def ('unclosed $\nf'{x'\\", ["def ('unclosed $", "f'{x'\\"]),
    ],
)
def test_lines_break_at_line_feeds_only(show, text, lines):
    assert show(text).locator(".text").all_text_contents() == lines


@pytest.mark.parametrize(
    ("text", "fields", "marked"),
    [
        ("total = self.total + len('total')  # total", ["m.A.total"], ["total"]),
        ("hits = self.__views", ["m.hits", "m.Cart._Cart__views"], ["hits", "__views"]),
        ("f'size {self.size}'", ["m.A.size"], ["size"]),
        ("a.size = b.size", ["m.A.size", "m.B.size"], []),
    ],
)
def test_only_words_that_surely_name_a_field_are_marked(show, text, fields, marked):
    assert show(text, *fields).locator(".text .mark").all_text_contents() == marked


def test_styles_begin_in_the_middle_of_plain_code(show):
    page = show("done = format if x.is_in else f(rb'a\\'', 1.5e-3, x1)  # why")
    assert styles(page) == ["k if", "k else", "s rb'a\\''", "n 1.5e-3", "c # why"]


def test_definitions_docstrings_and_soft_keywords_are_told_by_their_place(show):
    text = '@a.b\ndef f():\n  """if\n  so"""\n  match = x @ y\n  match match:\n    case _: 0'
    expected = ["d @a.b", "k def", "d f", 'c """if', 'c   so"""', "k match", "k case", "n 0"]
    assert styles(show(text)) == expected
