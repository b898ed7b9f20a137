import ast
import importlib
from pathlib import Path

import pytest

from atomicinfer.infer.reading import syntax
from atomicinfer.infer.reading.extents import extents
from atomicinfer.infer.reading.pieces import Pieces
from support import alarms

AWKWARD = '''
if x:
  @final
  @more(a
@ b)
  class A(
B):
    text = """
def not_one():
"""
    async def f(self): return [
1]  # (
# a comment at the margin
    def g(self):
      x = 1 + \\
2
      def inner(): ...

\x0c
def last(): 'é\\''
'''


def parsed(text):
    found = syntax.definitions(syntax.parse(text))
    return sorted((syntax.first_line(d), d.lineno, d.end_lineno, name) for name, d in found)


def library(name):
    return Path(importlib.import_module(name).__file__).read_text("utf-8")


TEXTS = {name: library(name) for name in ("argparse", "threading", "typing", "tokenize")}
TEXTS["awkward"] = AWKWARD


@pytest.mark.parametrize("name", TEXTS)
def test_extents_are_those_that_the_parser_finds(name):
    assert [each[:4] for each in extents(TEXTS[name])] == parsed(TEXTS[name])


@pytest.mark.parametrize("name", TEXTS)
def test_each_attribute_is_in_a_piece_at_its_place(name):
    pieces = Pieces(TEXTS[name])
    nodes = [
        n for n in ast.walk(syntax.parse(TEXTS[name])) if isinstance(n, ast.Attribute | ast.List)
    ]
    assert nodes
    for node in nodes:
        span = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
        found = pieces.at(node.lineno).nodes(span)
        assert ast.dump(node) in [ast.dump(each) for each, _, _ in found]


def test_a_function_is_read_though_the_rest_does_not_parse():
    pieces = Pieces("$\ndef outer():\n    $\n    def inner():\n        return a.b\n")
    assert pieces.at(1) is pieces.at(3) is None
    assert ast.unparse(pieces.at(5).find((5, 15, 5, 18)).node) == "a.b"


def test_source_that_nothing_shared_ran_in_is_not_parsed(project, monkeypatch):
    project.record(
        """
        import threading
        total = 0
        def private():
            return [n for n in range(3)]
        def add():
            global total
            private()
            total += 1
        threads = [threading.Thread(target=add) for _ in range(2)]
        [each.start() for each in threads]
        [each.join() for each in threads]
        """,
        "--runs=3",
    )
    texts, parse = [], syntax.parse
    monkeypatch.setattr(syntax, "parse", lambda text: texts.append(text) or parse(text))
    assert [finding.kind for finding in alarms(project.analysis())] == ["lost-update"]
    assert not any("range(3)" in text for text in texts)
    assert sum("total += 1" in text for text in texts) == 1
