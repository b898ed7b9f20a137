"""`annotate --verify`: tries a patch on a copy of the working directory, by runs and trials."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from msgspec.structs import replace

from atomicinfer.cli.confirming import endings_as_interrupts
from atomicinfer.cli.copying import Copy
from atomicinfer.cli.options import say
from atomicinfer.confirm import search
from atomicinfer.confirm.processes import Process
from atomicinfer.errors import Error
from atomicinfer.infer.formats.storage import load_analysis
from atomicinfer.infer.model import Analysis, Finding, alarms_among, listed
from atomicinfer.source.annotate.command import Draft, Drafting
from atomicinfer.tracer.launching import launch

_LEAST_LIMIT = 10.0  # seconds after which the patched program may be taken to hang
_SLOWDOWN = 5  # and how many times the unpatched one's time it is given beside those
_BUDGET = 120.0  # seconds for the trials of one draft
_NUMBER = re.compile(r"0x[0-9a-f]+|\d+(\.\d+)?")
_REMARKS = ("system", "prop")  # a test that passed has no other elements in a JUnit report


class _Run(NamedTuple):
    status: int | None
    """None if it had to be ended."""
    seconds: float
    output: list[str]
    last_words: str
    tests: dict[str, bool]
    """Whether each of pytest's passed."""
    analysis: Analysis | None


def _tests(report: Path) -> dict[str, bool]:
    cases = ElementTree.parse(report).iter("testcase") if report.exists() else ()
    return {
        f"{case.get('classname')}.{case.get('name')}": all(e.tag.startswith(_REMARKS) for e in case)
        for case in cases
    }


def _last_words(folder: Path) -> str:
    errors = (folder / "errors").read_text(errors="replace")
    return errors.strip().split("\n")[-1].removeprefix("atomicinfer: ")


class _Runs:
    """Records and analyses the program on the copy, with the options that the analysis implies."""

    def __init__(self, folder: Path, analysis: Analysis, words: Sequence[str]) -> None:
        self.copy, self._folder = Copy(folder, analysis), folder
        self._words = [self.copy.word(each) for each in words]
        installed = {each.recorded_at for each in analysis.sources if Path(each.path).is_absolute()}
        files = {each.name: each.file for each in analysis.owners}
        packages = {name.partition(".")[0] for name, file in files.items() if file in installed}
        scope = analysis.audit.scope if analysis.audit else None
        packages |= {*scope.packages} if scope else set()
        self._recording = [f"--include={each}" for each in sorted(packages - {"__main__"})]
        self._analysing = [f"--rules={analysis.rules}"]
        self._analysing += [f"--audit={each}" for each in scope.packages] if scope else []
        self._analysing += [f"--shared={each}" for each in scope.shared] if scope else []

    def _command(self, folder: Path, *words: str | Path, limit: float | None = None) -> int | None:
        report = shlex.quote(f"--junitxml={folder}/tests.xml")
        options = {"PYTEST_ADDOPTS": f"{os.environ.get('PYTEST_ADDOPTS', '')} {report}"}
        # Else the order of a set, and with it output and tests' ids, differs from run to run.
        options["PYTHONHASHSEED"] = os.environ.get("PYTHONHASHSEED", "0")
        process = Process(
            [sys.executable, "-P", "-m", "atomicinfer", *words], os.environ | options, folder
        )
        try:
            return process.first.wait(limit)
        except subprocess.TimeoutExpired:
            return None
        finally:
            process.end()

    def run(self, limit: float | None, *, analyses: bool = True) -> _Run:
        """With no jitter, so that the races themselves seldom show."""
        folder, start = Path(tempfile.mkdtemp(dir=self._folder)), time.monotonic()
        trace, result = folder / "run.trace", folder / "run.json"
        with self.copy.entered():
            words = "record", "-o", str(trace), "--no-jitter", *self._recording, *self._words
            status = self._command(folder, *words, limit=limit)
            seconds = time.monotonic() - start
            output = (folder / "output").read_text(errors="replace").split("\n")
            last_words = _last_words(folder)
            if analyses and status is not None and trace.exists():
                self._command(folder, "analyze", trace, "--json", result, *self._analysing)
        analysis = load_analysis(result) if result.exists() else None
        if analyses and analysis is None:
            last_words = _last_words(folder)
        return _Run(status, seconds, output, last_words, _tests(folder / "tests.xml"), analysis)

    def failures(self, analysis: Analysis, findings: Sequence[Finding]) -> list[Finding]:
        """Those that trials make fail in the copy as it is."""
        fresh = [replace(each, confirmation=None, proof=None) for each in findings]
        if not fresh:
            return []
        audit = analysis.audit and replace(analysis.audit, supposed=())
        analysis = replace(analysis, findings=tuple(fresh), suspects=(), audit=audit)
        with self.copy.entered():
            program = launch.find_command(self._words)
            result = search.confirm(
                analysis, fresh, program, _BUDGET, lambda *_: None, is_strict=True
            )
        if result.is_interrupted:
            raise KeyboardInterrupt
        if result.error:
            raise Error(f"the patch cannot be tried: {result.error}")
        return [each for each in result.analysis.findings if each.has_failed]


def _is_same(one: Finding, other: Finding) -> bool:
    return one.id == other.id or (one.kind == other.kind and bool({*one.fields} & {*other.fields}))


def _ended(draft: Draft) -> list[Finding]:
    return list({each.id: each for alarms in draft.parts.values() for each in alarms}.values())


def _shape(line: str) -> str:
    return _NUMBER.sub("", line)


def _changed_line(first: list[str], second: list[str], patched: list[str]) -> str | None:
    """A line that the patch drops or adds, given the output of two runs without it.

    Order does not count, nor do lines like those that the two runs differ in. If they differ in
    more than numbers, any run may bring new lines, so only a dropped one counts.
    """
    one, other = Counter(first), Counter(second)
    varying = {*map(_shape, (one - other) + (other - one))}
    usual, now = (Counter(e for e in run if _shape(e) not in varying) for run in (first, patched))
    is_erratic = {*map(_shape, one)} != {*map(_shape, other)}
    return next(iter((usual - now) + (Counter() if is_erratic else now - usual)), None)


class _Verifier:
    """Compares drafts with two runs, and with the trials, of the program as it is."""

    def __init__(self, analysis: Analysis, runs: _Runs, whole: Draft) -> None:
        self._analysis, self._runs = analysis, runs
        say("running the program on a copy, without the patch")
        self._before = []
        for is_first in (True, False):
            runs.copy.make(whole.changes, is_patched=False)
            self._before.append(runs.run(None, analyses=is_first))
        seen = self._before[0].analysis
        if seen is None:
            raise Error(
                f"the program could not be recorded on a copy: {self._before[0].last_words}"
            )
        self._known = alarms_among((*analysis.findings, *seen.findings))
        self._reached = {each.field for each in seen.accesses}
        self._has_raced = any(each.observed for each in alarms_among(seen.findings))
        runs.copy.make(whole.changes, is_patched=False)
        reached = [each for each in _ended(whole) if not self._reached.isdisjoint(each.fields)]
        self._proved = {each.id for each in runs.failures(analysis, reached)}
        self.gaps: list[str] = []
        """What the last draft that passed still lacks, to be called verified."""

    def _changes(self, after: _Run) -> Iterator[str]:
        """How it ends otherwise than without the patch."""
        first, second = self._before
        if after.status is None:
            yield "with it the program hangs"
        for name, has_passed in first.tests.items():
            if has_passed and second.tests.get(name) and not after.tests.get(name):
                yield f"with it {name} no longer passes"
        if after.status not in (first.status, second.status, 0):
            yield f"with it the program exits with {after.status}, not {first.status}"
        if after.status and not after.tests:
            yield f"the program fails on a copy, with the patch or without: {after.last_words}"
        line = None if first.tests else _changed_line(first.output, second.output, after.output)
        if line is not None and self._has_raced:
            self.gaps.append(f"its output differs in {line!r}, perhaps since the race is gone")
        elif line is not None:
            yield f"with it the output differs in {line!r}"

    def _alarms(self, after: Analysis, ended: Sequence[Finding]) -> Iterator[str]:
        for alarm in alarms_among(after.findings):
            place = f"{alarm.position.file}:{alarm.position.line}"
            if any(_is_same(alarm, each) for each in ended):
                yield f"with it there is still a {alarm.kind} alarm at {place}"
            if not any(_is_same(alarm, each) for each in self._known):
                yield f"it brings a new {alarm.kind} alarm at {place}"

    def _proofs(self, draft: Draft, after: Analysis) -> Iterator[str]:
        """A patch may only have turned an alarm into a note, so those are tried too."""
        ended = _ended(draft)
        fields = {field for each in ended for field in each.fields}
        notes = [
            each
            for each in (*after.findings, *after.suspects)
            if each.severity == "note" and fields.issuperset(each.fields)
        ]
        for analysis, findings in ((self._analysis, ended), (after, notes)):
            self._runs.copy.make(draft.changes, is_patched=True)
            for each in self._runs.failures(analysis, findings):
                effect = each.confirmation and each.confirmation.effect
                yield f"with it a trial still fails: {effect}"

    def _faults(self, draft: Draft) -> Iterator[str]:
        ended, self.gaps = _ended(draft), []
        for alarm in ended:
            if self._reached.isdisjoint(alarm.fields):
                yield f"the program does not reach {listed(alarm.fields)}, so nothing was tried"
        self._runs.copy.make(draft.changes, is_patched=True)
        after = self._runs.run(_LEAST_LIMIT + _SLOWDOWN * self._before[0].seconds)
        yield from self._changes(after)
        if after.analysis is None:
            yield f"with it the trace cannot be analysed: {after.last_words}"
            return
        ran = {Path(os.path.realpath(each.recorded_at)) for each in after.analysis.sources}
        if originals := [each.path for each in draft.changes if each.path in ran]:
            raise Error(f"the program imports {originals[0]} itself, and not the copy of it")
        yield from self._alarms(after.analysis, ended)
        yield from self._proofs(draft, after.analysis)
        unproved = [each.id for each in ended if each.id not in self._proved]
        self.gaps += [f"no trial of {each} failed without it either" for each in unproved]
        if not ended:
            self.gaps.append("it ends no alarm, so no trial bears on it")

    def fault(self, draft: Draft) -> str | None:
        """Why a draft does not pass."""
        return next(self._faults(draft), None)


def _failing_parts(
    verifier: _Verifier, drafting: Drafting, without: Mapping[str, str], parts: Mapping[str, str]
) -> dict[str, str]:
    """`parts` have failed together. Each is tried with those before it that passed."""
    failed = dict(parts)
    for part in parts if len(parts) > 1 else ():
        say(f"trying the part for {part}")
        del failed[part]
        if reason := verifier.fault(drafting({**without, **failed})):
            failed[part] = reason
    return failed


def choose(analysis: Analysis, words: Sequence[str], drafting: Drafting) -> Draft:
    """The draft with as many parts as pass together. A repair that fails makes way for a lock."""
    without: dict[str, str] = {}
    draft = drafting(without)
    if not draft.changes:
        return draft
    with tempfile.TemporaryDirectory(prefix="atomicinfer-verify-") as name, endings_as_interrupts():
        verifier = _Verifier(analysis, _Runs(Path(name).resolve(), analysis, words), draft)
        say("trying the patch")
        while reason := verifier.fault(draft):
            if not draft.parts:
                return Draft([], {}, [f"the patch did not pass --verify: {reason}"])
            failed = _failing_parts(verifier, drafting, without, dict.fromkeys(draft.parts, reason))
            if not failed:
                break  # the last of those drafts was the whole again, and it passed
            without |= {part: f"it did not pass --verify: {why}" for part, why in failed.items()}
            draft = drafting(without)
            if not draft.changes:
                return draft
    verdict = "verified: the trials that failed now hold, and the program ends as before"
    if verifier.gaps:
        verdict = f"the patch did no harm, but is not proved to help: {'; '.join(verifier.gaps)}"
    return draft._replace(messages=[*draft.messages, verdict])
