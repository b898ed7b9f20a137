"""Finds the places of a script in the code that runs, and takes the probe's cues."""

import faulthandler
import fcntl
import os
import signal
import sys
from struct import iter_unpack
from types import CodeType, ModuleType

from atomicinfer.tracefile.events import Layout, Op
from atomicinfer.tracefile.names import plain_qualname
from atomicinfer.tracer import _probe
from atomicinfer.tracer.backend import Backend
from atomicinfer.tracer.describer import Describer, Namespace, module_name
from atomicinfer.tracer.forcing import tests
from atomicinfer.tracer.forcing.exclusion import Exclusion
from atomicinfer.tracer.forcing.script import (
    ANY,
    AWAIT,
    BLOCK,
    TESTS_PLUGIN,
    Note,
    Part,
    Place,
    Script,
)
from atomicinfer.tracer.forcing.stage import ANY_DEPTH, Actor, Cue, Stage, whereabouts
from atomicinfer.tracer.forcing.turns import Aloneness, Gate, Overtaking
from atomicinfer.tracer.forcing.window import Cycles, Waits, Windows
from atomicinfer.tracer.protocol import CodeTable, Moment
from atomicinfer.tracer.settings import Settings

# Threads then seldom switch unless they block or are held, so unforced runs agree with each other.
_SWITCH_INTERVAL = 0.05
_MARGIN = 0.05  # seconds for which a control run holds its first thread: the others may be late
_HIGH = 200  # a descriptor that the program will not get for a file of its own
# Which of two an access is depends on whether its item is there.
_ALIKE: dict[int, int] = {Op.INSERT: Op.PUT_ITEM, Op.ENSURE: Op.GET_ITEM}


def _lines(place: Place, code: CodeType) -> set[int]:
    """Where it was, or else where its text is now, or else the whole function."""
    source = (_probe.read_file(code.co_filename) or b"").decode("utf-8-sig", "replace")
    texts = dict(enumerate(map(str.strip, source.split("\n")), start=1))
    if not place.text or not source or texts.get(place.line) == place.text:
        return {place.line}
    own = {line for *_, line in code.co_lines() if line}
    return {line for line in own if texts.get(line) == place.text} or own


class Director(Describer):
    def __init__(self, settings: Settings, backend: Backend) -> None:
        super().__init__(settings, backend)
        self._script = Script.decode(_probe.read_file(settings.script) or b"")
        self._marked: dict[int, set[int]] = {}
        self._traced: dict[int, tuple[CodeType, bool]] = {}
        self._begin()
        os.register_at_fork(after_in_child=self._begin)
        self._stage.note(Note.STARTED)
        plugin = sys.modules[TESTS_PLUGIN] = ModuleType(TESTS_PLUGIN, tests.__doc__)
        vars(plugin).update(tests.hooks(self._stage))
        stacks = os.open(f"{self._script.report}.stacks", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        faulthandler.register(signal.SIGURG, fcntl.fcntl(stacks, fcntl.F_DUPFD_CLOEXEC, _HIGH))
        os.close(stacks)
        sys.setswitchinterval(_SWITCH_INTERVAL)

    def _begin(self) -> None:
        script = self._script
        self._stage = Stage(script)
        self._pauses = list(script.pauses)
        self._margin = _MARGIN * bool(script.pauses and script.turns != AWAIT)
        self._stuck: list[Actor] = []
        self._gate: Gate | None = None
        self._exclusion: Exclusion | None = None
        self._forcer: Windows | Cycles | Waits | None = None
        stage, tactic = self._stage, script.tactic
        if script.turns == AWAIT:
            self._gate, self._pauses = Overtaking(stage, tactic) if tactic else Aloneness(stage), []
        elif not tactic:
            self._exclusion = Exclusion(stage, self._traced)
        else:
            has_rival = any(place.part == Part.RIVAL for place in script.places)
            blocks = any(place.access == BLOCK for place in script.places)
            self._forcer = (Windows if has_rival else Waits if blocks else Cycles)(stage, tactic)

    def describe_code(self, code: CodeType, namespace: Namespace) -> CodeTable:
        table = super().describe_code(code, namespace)
        if self._gate:
            self._gate.look_around()
        name = f"{module_name(namespace)}.{plain_qualname(code.co_qualname)}"
        if table.sites:
            self._traced[id(code)] = code, name in self._script.operations
        for at, place in enumerate(self._script.places):
            if place.function == name:
                self._stage.note(Note.FOUND, at)
                lines = _lines(place, code)
                for site, (line, *_) in zip(table.sites, code.co_positions(), strict=False):
                    if line in lines:
                        self._marked.setdefault(site, set()).add(at)
                        _probe.mark(site)
        return table

    def _is_at(self, cue: Cue, place: Place) -> bool:
        if place.access == ANY:
            return cue.op != Op.REQUEST
        op = Op.__members__.get(place.access.upper(), -1)
        if cue.op <= Op.DELETE and cue.key != self.names.ids.get(place.field.rpartition(".")[2]):
            return False
        return _ALIKE.get(cue.op, cue.op) == _ALIKE.get(op, op)

    def direct(self, number: int, depth: int, moment: int, switches: int, cues: bytes) -> int:
        """The thread is about to do what the cues say. Gives the depth to follow it below."""
        stage = self._stage
        with stage.mutex:
            actor = stage.actors.get(number) or stage.actors.setdefault(number, Actor(number))
            actor.depth, actor.has_switched = depth, bool(switches)
            if follow := actor.follow:
                actor.follow = None
                if follow(moment):
                    actor.follow = follow
            if self._exclusion:
                self._exclusion.follow(actor, moment)
            for head, *operands in iter_unpack("4I", cues):
                cue = Cue(*divmod(head, 1 << Layout.SITE_BITS), *operands)
                if moment == Moment.LOCK and Op.REQUEST <= cue.op <= Op.WAKE:
                    self._lock(actor, cue)
                else:
                    self._visit(actor, cue)
            if self._exclusion:
                return self._exclusion.depth_to_follow(actor)
            return ANY_DEPTH if actor.follow else 0

    def _lock(self, actor: Actor, cue: Cue) -> None:
        stage = self._stage
        holders = stage.holders.setdefault(cue.object, [])
        if cue.op == Op.REQUEST:
            is_final = cue.key and (holders or cue.site in self._marked)
            actor.wants = (cue.object, whereabouts() if is_final else "") if cue.key else None
            if cue.site in self._marked:
                self._visit(actor, cue)
            if self._forcer:
                self._forcer.request(actor, cue)
            elif self._exclusion and cue.key:
                self._exclusion.request(actor, cue.object)
            if cycle := stage.cycle(actor):
                self._stuck = cycle
                places = sorted({each.wants[1] for each in cycle if each.wants} - {""})
                stage.note(Note.DEADLOCK, places, once=False)
            return
        if cue.op == Op.WAIT and cue.key:
            self._visit(actor, cue)
            return
        if actor in self._stuck:  # some third thread released the lock
            self._stuck = []
            stage.note(Note.DEADLOCK, [], once=False)
        actor.wants = None
        holders = stage.holders.setdefault(cue.object, [])
        if cue.op in (Op.ACQUIRE, Op.WAKE):
            holders.append(actor)
        elif cue.op == Op.RELEASE and len(holders) > 1:
            holders.pop()
        else:
            del stage.holders[cue.object]

    def _visit(self, actor: Actor, cue: Cue) -> None:
        known = self._script.places
        places = [at for at in self._marked.get(cue.site, ()) if self._is_at(cue, known[at])]
        if places and self._exclusion:  # first, so that the rival is out during a pause too
            self._exclusion.visit(actor, places)
        for at in sorted(places, reverse=True):
            self._stage.note(Note.CAME, at)
            visit = actor.visits[at] = actor.visits.get(at, 0) + 1
            if known[at].part == Part.FIRST or (known[at].part == Part.RIVAL and not actor.opened):
                actor.last, actor.opened = (at, visit), known[at].part == Part.FIRST
            self._make_up(actor, at, visit)
        if places and self._gate:
            self._gate.visit(cue, places)
        elif places and self._forcer:
            self._forcer.visit(actor, cue, places)

    def _make_up(self, actor: Actor, at: int, visit: int) -> None:
        """A control run pauses as long as the forced one did, but with the rival kept out."""
        due = [
            each
            for each in self._pauses
            if each.thread in (0, actor.number) and each.place == at and each.visit <= visit
        ]
        if due or self._margin:
            self._pauses = [each for each in self._pauses if each not in due]
            for each in due:
                self._stage.note(Note.PAUSED, each, once=False)
            self._stage.sleepers += 1
            margin, self._margin = self._margin, 0.0
            self._stage.rest(sum(each.seconds for each in due) + margin)
            self._stage.sleepers -= 1
