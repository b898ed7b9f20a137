"""Attributes under the recorder."""

from support import SAMPLES, alarms


def test_the_recorded_grammar_gives_no_alarm(project):
    done = project.record(SAMPLES / "runtime/grammar.py")
    assert done.stdout == "4 threads agree that 4 of 7 nonterminals are nullable\n"
    assert alarms(project.analysis()) == []
