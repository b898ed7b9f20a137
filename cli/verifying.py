"""`annotate --verify`: tries a patch on a copy of the working directory."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from atomicinfer.cli.confirming import endings_as_interrupts
from atomicinfer.cli.options import say
from atomicinfer.errors import Error
from atomicinfer.infer.model import Analysis, Finding, alarms_among, listed
from atomicinfer.infer.storage import load_analysis
from atomicinfer.source.annotate.command import Draft, Drafting
from atomicinfer.source.annotate.project import Change

_LEAST_LIMIT = 10.0  # seconds after which the patched program may be taken to hang
_SLOWDOWN = 5  # and how many times the unpatched one's time it is given beside those
_LEFT_OUT = shutil.ignore_patterns(".git", ".hg", "__pycache__", "*.trace")


class _Run(NamedTuple):
    status: int | None
    """None if it had to be ended."""
    seconds: float
    analysis: Analysis | None


class _Copy:
    """Each run starts from a fresh one, since the program may change its files."""

    def __init__(self, folder: Path, analysis: Analysis, words: Sequence[str]) -> None:
        self._here, self._folder = Path.cwd().resolve(), folder
        self.root = folder / "copy" / self._here.name
        self._words = [self._moved(each) for each in words]
        installed = {each.recorded_at for each in analysis.sources if Path(each.path).is_absolute()}
        files = {each.name: each.file for each in analysis.owners}
        packages = {name.partition(".")[0] for name, file in files.items() if file in installed}
        packages |= {*analysis.audit.scope.packages} if analysis.audit else set()
        self._recording = [f"--include={each}" for each in sorted(packages - {"__main__"})]
        scope = analysis.audit.scope if analysis.audit else None
        self._analysing = [f"--rules={analysis.rules}"]
        self._analysing += [f"--audit={each}" for each in scope.packages] if scope else []
        self._analysing += [f"--shared={each}" for each in scope.shared] if scope else []
        self._environment = dict(os.environ)

    def _moved(self, word: str) -> str:
        path = Path(os.path.realpath(word)) if word and not word.startswith("-") else None
        if path is None or not os.path.exists(word):
            return word
        if not path.is_relative_to(self._here):
            return os.path.abspath(word)
        is_absolute = os.path.isabs(word) and not self._is_in_environment(path)
        return str(self.root / path.relative_to(self._here)) if is_absolute else word

    def _is_in_environment(self, path: Path) -> bool:
        return any((each / "pyvenv.cfg").exists() for each in path.parents)

    def _ignored(self, folder: str, names: list[str]) -> set[str]:
        ignored = set(_LEFT_OUT(folder, names))
        for name in names:
            path = Path(folder, name)
            if os.path.exists(path / "pyvenv.cfg"):
                self._links.append(path)
            elif path != self._folder and (path.is_file() or path.is_dir() or path.is_symlink()):
                continue
            ignored.add(name)
        return ignored

    def make(self, changes: Sequence[Change], *, is_patched: bool) -> None:
        shutil.rmtree(self.root.parent, ignore_errors=True)
        self._links: list[Path] = []
        try:
            shutil.copytree(self._here, self.root, symlinks=True, ignore=self._ignored)
        except OSError as error:
            raise Error(f"cannot copy {self._here} to try the patch on: {error}") from None
        for path in self._links:
            (self.root / path.relative_to(self._here)).symlink_to(path)
        roots = []
        for change in changes:
            if not change.path.is_relative_to(self._here):
                raise Error(
                    f"{change.path} is outside the working directory, which --verify copies"
                )
            path = self.root / change.path.relative_to(self._here)
            if not path.resolve().is_relative_to(self.root.resolve()):
                raise Error(f"{change.path} is in a virtual environment, which is not copied")
            path.unlink(missing_ok=True)
            path.write_bytes(change.new if is_patched else change.old)
            packages = (each for each in path.parents if not (each / "__init__.py").exists())
            roots += [next(packages)] if (path.parent / "__init__.py").exists() else []
        # An editable install would lead back to the user's files.
        given = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
        search = [*(self._moved(os.path.abspath(each)) for each in given), *map(str, roots)]
        self._environment["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(search))

    def _command(self, *words: str | Path, limit: float | None = None) -> int | None:
        with (self._folder / "output").open("wb") as output:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", "atomicinfer", *words],
                cwd=self.root,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            return child.wait(limit)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if child.poll() is None and words[0] == "confirm":  # it has runs of its own to end
                child.terminate()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_LEAST_LIMIT)
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()

    def last_words(self) -> str:
        lines = (self._folder / "output").read_text(errors="replace").strip().split("\n")
        return lines[-1].removeprefix("atomicinfer: ")

    def run(self, limit: float | None) -> _Run:
        trace, result = self._folder / "run.trace", self._folder / "run.json"
        shutil.rmtree(trace, ignore_errors=True)
        result.unlink(missing_ok=True)
        start = time.monotonic()
        status = self._command("record", "-o", trace, *self._recording, *self._words, limit=limit)
        seconds = time.monotonic() - start
        if status is not None and trace.exists():
            self._command("analyze", trace, "--json", result, *self._analysing)
        return _Run(status, seconds, load_analysis(result) if result.exists() else None)

    def failures(self, analysis: Analysis, alarms: Sequence[Finding]) -> list[Finding]:
        """The alarms that `confirm` can still make fail."""
        path = self._folder / "confirmed.json"
        fresh = tuple(msgspec.structs.replace(each, confirmation=None) for each in alarms)
        path.write_bytes(msgspec.json.encode(msgspec.structs.replace(analysis, findings=fresh)))
        if self._command("confirm", path, *self._words) not in (0, 1):
            raise Error(f"confirm could not try the patch: {self.last_words()}")
        return [each for each in load_analysis(path).findings if each.has_failed]


def _is_same(one: Finding, other: Finding) -> bool:
    return one.id == other.id or (one.kind == other.kind and bool({*one.fields} & {*other.fields}))


class _Trial:
    def __init__(self, analysis: Analysis, copy: _Copy, whole: Draft) -> None:
        self._analysis, self._copy = analysis, copy
        copy.make(whole.changes, is_patched=False)
        say("running the program on a copy, without the patch")
        self._before = copy.run(None)
        if self._before.analysis is None:
            raise Error(f"the program could not be recorded on a copy: {copy.last_words()}")
        self._known = alarms_among((*analysis.findings, *self._before.analysis.findings))
        self._reached = {each.field for each in self._before.analysis.accesses}

    def fault(self, draft: Draft) -> str | None:
        """Why a draft does not pass."""
        before, copy = self._before, self._copy
        ended = list({e.id: e for alarms in draft.parts.values() for e in alarms}.values())
        for alarm in ended:
            if self._reached.isdisjoint(alarm.fields):
                return f"the program does not reach {listed(alarm.fields)}, so nothing was tried"
        copy.make(draft.changes, is_patched=True)
        after = copy.run(_LEAST_LIMIT + _SLOWDOWN * before.seconds)
        if after.status is None:
            return "with it the program hangs"
        if after.status not in (before.status, 0):
            return f"with it the program exits with {after.status}, not {before.status}"
        if after.analysis is None:
            return f"with it the trace cannot be analysed: {copy.last_words()}"
        ran = {Path(os.path.realpath(each.recorded_at)) for each in after.analysis.sources}
        for change in draft.changes:
            if change.path in ran:
                raise Error(f"the program imports {change.path} itself, and not the copy of it")
        for alarm in alarms_among(after.analysis.findings):
            place = f"{alarm.position.file}:{alarm.position.line}"
            if any(_is_same(alarm, each) for each in ended):
                return f"with it there is still a {alarm.kind} alarm at {place}"
            if not any(_is_same(alarm, each) for each in self._known):
                return f"it brings a new {alarm.kind} alarm at {place}"
        for alarm in copy.failures(self._analysis, ended) if ended else ():
            effect = alarm.confirmation.effect if alarm.confirmation else ""
            return f"with it confirm still makes the program fail: {effect}"
        return None


def choose(analysis: Analysis, words: Sequence[str], drafting: Drafting) -> Draft:
    """The draft with as many parts as pass together."""
    whole = drafting({})
    if not whole.changes:
        return whole
    with tempfile.TemporaryDirectory(prefix="atomicinfer-verify-") as name, endings_as_interrupts():
        trial = _Trial(analysis, _Copy(Path(name).resolve(), analysis, words), whole)
        say("trying the patch")
        reason = trial.fault(whole)
        failed: Mapping[str, str] = dict.fromkeys(whole.parts, reason) if reason else {}
        for part in whole.parts if reason and len(whole.parts) > 1 else ():
            say(f"trying the part for {part}")
            others = {each: why for each, why in failed.items() if each != part}
            reason = trial.fault(drafting(others))
            failed = others | {part: reason} if reason else others
    without = {part: f"it did not pass --verify: {why}" for part, why in failed.items()}
    draft = drafting(without) if without else whole
    passed = "verified: the program ends as before, and the patch ends its alarms and adds none"
    return draft._replace(messages=[*draft.messages, *[passed] * bool(draft.changes)])
