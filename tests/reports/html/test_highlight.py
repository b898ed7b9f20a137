import pytest

from atomicinfer.reports.html.highlight import Target, highlight


def plain(lines):
    return ["".join(run if isinstance(run, str) else run[1] for run in line) for line in lines]


def marked(text, *targets):
    (line,) = highlight(text, {1: targets})
    return [run for run in line if isinstance(run[0], int)]


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("\n\nx = 1\n\n", ["", "", "x = 1", ""]),
        ("a\r\nb", ["a", "b"]),
        ("a\x0cb\u2028c\rd\x85\ne\n", ["a\x0cb\u2028c\rd\x85", "e"]),
        ('\ufeff"""one\n\ttwo"""\n', ['"""one', '\ttwo"""']),
        ("def ('unclosed $\nx", ["def ('unclosed $", "x"]),
        ("", [""]),
    ],
)
def test_lines_break_at_line_feeds_only(text, lines):
    assert plain(highlight(text, {})) == lines


def test_an_attribute_is_marked_but_not_a_local_string_or_comment():
    text = "total = self.total + len('total')  # total"
    assert marked(text, Target(7, "total", dotted=True)) == [(7, "total")]


def test_globals_and_mangled_names_are_marked():
    targets = Target(0, "hits", dotted=False), Target(1, "_Cart__views", dotted=True)
    assert marked("hits = self.__views", *targets) == [(0, "hits"), (1, "__views")]


def test_two_fields_of_one_name_are_not_guessed_at():
    assert marked("a.size = b.size", Target(0, "size", True), Target(1, "size", True)) == []


def test_styles_begin_in_the_middle_of_plain_code():
    (line,) = highlight("done = format if x.is_in else f(rb'a', 1.5, x1)  # why", {})
    assert [run for run in line if not isinstance(run, str)] == [
        ("k", "if"),
        ("k", "else"),
        ("s", "rb'a'"),
        ("n", "1.5"),
        ("c", "# why"),
    ]
