"""Decides which annotations to write.

They are tried out on the program, as declarations with line 0. Whatever turns out to be unsafe is
withdrawn, and the rest is tried again.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from atomicinfer.infer.model import AtomicSet, Finding, Position, attribute_of, owner_of, whole
from atomicinfer.source.annotate import obstacles
from atomicinfer.source.annotate.decorators.ordering import Ordering, bind
from atomicinfer.source.annotate.limits import BEYOND_LOCKS
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.coverage import Coverage
from atomicinfer.source.program.entities import (
    ALL,
    AliasDeclaration,
    Class,
    Function,
    Protection,
    SetDeclaration,
    UnitDeclaration,
)
from atomicinfer.source.program.imports import RUNTIME

_Need = tuple[str, str]
"""A parameter, and the name of one of its sets."""


class Plan:
    def __init__(self, recorded: Recorded, without: Mapping[str, str]) -> None:
        """`without` has the ids of the sets to leave out, with the reasons."""
        self.recorded, self.analysis, self.kinds = recorded, recorded.analysis, recorded.kinds
        self.coverage = Coverage(self.kinds)
        for function, run in recorded.runs.items():
            if run.is_thread_body:
                self.coverage.exposed.add(function)
            for name in run.calls_other:
                self.coverage.exposed.update(recorded.functions.get(name, ()))
        self.obstacles = obstacles.of_functions(recorded)
        for function in recorded.program.functions:
            if place := recorded.off_limits.get(function.module.path):
                self.obstacles[function] = f"is {place}"
        self.alarms = recorded.alarms
        self.withdrawn = dict(without)
        """From a set's id to the reason."""
        self._alarmed = self._alarmed_sets()
        while self._try():
            pass

    def _try(self) -> bool:
        """Whether anything had to be withdrawn."""
        self.remarks: list[str] = []
        self.refused: dict[Function, None] = {}
        """The functions that need a lock and cannot have it."""
        self._origins: dict[str, AtomicSet] = {}
        """From the key of each set that may get new units of work."""
        self._forget()
        for each in self.analysis.atomic_sets:
            if each.id not in self.withdrawn:
                self._declare_set(each)
        self._declare_aliases()
        self._declare_units()
        return self._withdraw_partial_sets() or self._break_cycles() or self._withdraw_idle_sets()

    def _forget(self) -> None:
        """Leaves only the declarations that the source has."""
        for owner in self.recorded.program.classes:
            owner.declared_sets = [each for each in owner.declared_sets if each.line]
            owner.declared_aliases = [each for each in owner.declared_aliases if each.line]
        for function in self.recorded.program.functions:
            function.units = [each for each in function.units if each.line]

    def _alarmed_sets(self) -> set[str]:
        """The sets with an alarm, and those whose aliases reach one."""
        fields = {field for alarm in self.alarms for field in whole(alarm.fields)}
        found: set[str] = set()
        while more := {s.id for s in self.analysis.atomic_sets if fields & {*s.fields}} - found:
            found |= more
            fields |= {each.field for each in self.analysis.aliases if more & {*each.target_sets}}
        return found

    def _why_not(self, field: str) -> str | None:
        """Why a field cannot be declared a member of a set."""
        name, attribute = owner_of(field), attribute_of(field)
        described = next((each for each in self.analysis.owners if each.name == name), None)
        if described and described.kind == "store":
            return "it is in a store, and only instances have atomic sets"
        if described and described.kind != "class":
            what = "a global" if described.kind == "module" else "a closure variable"
            return f"it is {what}, and only instances have atomic sets; give it a lock"
        owner = self.recorded.classes.get(name)
        if owner is None or not attribute.isidentifier():
            return "its class has no source that can be read"
        if place := self.recorded.off_limits.get(owner.module.path):
            return f"it is {place}"
        if self.recorded.is_class_attribute(owner, attribute):
            return "it is a class attribute, or no method assigns it; give it a lock"
        if any(each.is_opaque or each.declared_views for each in owner.lineage):
            return "its class declares views, or has a declaration that is computed"
        return None

    def _declare_set(self, inferred: AtomicSet) -> None:
        parts: dict[Class, list[str]] = defaultdict(list)
        for field in inferred.fields:
            owner = self.recorded.classes.get(owner_of(field))
            # A file that uses the runtime shows the user's choices; only an alarm overrules them.
            if owner and _uses_runtime(owner) and inferred.id not in self._alarmed:
                if not owner.protects(attribute_of(field)):
                    self.remarks.append(f"left {field}: it has no alarm, and its file is annotated")
            elif reason := self._why_not(field):
                if not (owner and owner.protects(attribute_of(field))):
                    self.remarks.append(f"left {field}: {reason}")
            elif owner:
                parts[owner].append(attribute_of(field))
        first = inferred.id.rpartition("#")[2]
        for owner in sorted(parts, key=lambda each: len(each.lineage)):
            own = sorted(parts[owner], key=lambda name: name != first)
            new = [name for name in own if not owner.set_of(name)]
            kin = [name for each in owner.lineage for name in parts.get(each, ())]
            joined = [name for name in kin if owner.set_of(name)][:1]
            if new and any({*joined} & {*each.fields} for each in owner.declared_sets):
                names = ", ".join(new)
                self.remarks.append(f"left {names} of {owner.name}: add to the set of {joined[0]}")
            elif new:
                fields = (*joined, *new)
                owner.declared_sets.append(SetDeclaration(fields[0], fields))
            self._origins |= {each.key: inferred for each in map(owner.set_of, own) if each}

    def _protections(self, set_id: str, owner: Class) -> list[Protection]:
        origins = self._origins
        return [p for p in owner.sets() if p.key in origins and origins[p.key].id == set_id]

    def _declare_aliases(self) -> None:
        targets: dict[tuple[Class, str, bool], list[tuple[str, ...]]] = defaultdict(list)
        for alias in self.analysis.aliases:
            holder = self.recorded.classes.get(owner_of(alias.field))
            field = attribute_of(alias.field)
            outer = holder.set_of(field) if holder else None
            if not holder or not outer or outer.key not in self._origins:
                continue
            is_declared = any(each.field == field for each in holder.aliases())
            if is_declared or holder.module.path in self.recorded.off_limits:
                continue
            target = self.recorded.classes.get(alias.target)
            members = {
                attribute_of(member)
                for each in self.analysis.atomic_sets
                if each.id in alias.target_sets
                for member in each.fields
            }
            names = [p.names[0] for p in target.sets() if p.fields & members] if target else []
            if alias.ambiguous:
                choices = ", ".join(alias.target_sets)
                self.remarks.append(
                    f"left the alias {alias.field}: it is ambiguous; pick or merge {choices}"
                )
            elif names:
                is_whole = target and len(names) == len(target.sets())
                targets[holder, field, alias.elements].append((ALL,) if is_whole else tuple(names))
            else:
                self.remarks.append(f"left the alias {alias.field}: its target has no declared set")
        for (holder, field, elements), found in targets.items():
            # Where a field holds objects of several classes, no one name fits them all.
            chosen = found[0] if len(set(found)) == 1 else (ALL,)
            holder.declared_aliases.append(AliasDeclaration(field, chosen, elements))

    def _declare_units(self) -> None:
        functions = [each for found in self.recorded.functions.values() for each in found]
        functions = [
            each for each in functions if not each.is_constructor or len(each.parameters) > 1
        ]
        recorded = self._recorded_needs()
        # Helpers go last: most turn out to be inside their callers' units of work.
        functions.sort(key=self.coverage.is_helper)
        is_growing = True
        while is_growing:
            is_growing = False
            for function in functions:
                needs = {*recorded[function], *self._direct_needs(function)}
                needs |= self._needs_of_calls(function, is_unit=bool(needs or function.units))
                is_growing |= self._grant(function, needs)

    def _recorded_needs(self) -> dict[Function, list[_Need]]:
        needs: dict[Function, list[_Need]] = defaultdict(list)
        wanted = [
            (function, function.receiver, set_id)
            for function, run in self.recorded.runs.items()
            for set_id in run.sets
            if not self._only_passes_on(function)
        ] + [
            (function, unit.parameter, unit.set)
            for unit in self.analysis.units_of_work
            for function in self.recorded.functions.get(unit.function, ())
        ]
        declared = {each.id for each in self._origins.values()}
        for function, parameter, set_id in wanted:
            if parameter and (owner := self.kinds.class_of(function, (parameter,))):
                heirs = self.recorded.program.descendants(owner)
                if found := self._protections(set_id, owner):
                    needs[function] += [(parameter, each.names[0]) for each in found]
                elif parameter != function.receiver:  # it is given objects of several classes
                    needs[function] += [(parameter, ALL)] if set_id in declared else []
                elif owner.sets() and any(self._protections(set_id, heir) for heir in heirs):
                    needs[function].append((parameter, ALL))
        return needs

    def _only_passes_on(self, function: Function) -> bool:
        """It leaves its object's sets to one call, so the callee is the operation to lock."""
        runs, members = self.recorded.runs, {f for s in self._origins.values() for f in s.fields}
        used = (each.position for each in self.analysis.accesses if each.field in members)
        positions = (*used, *(each.position for each in self.alarms))
        calls = [
            call
            for call in self.kinds.bodies[function].calls
            if any(c in runs and runs[c].sets for c in self.recorded.callees(function, call)[1])
        ]
        return len(calls) == 1 and not any(each.function == function.name for each in positions)

    def _may_get_units(self, function: Function, need: _Need) -> bool:
        owner = self.kinds.class_of(function, need[:1])
        return bool(owner and any(p.key in self._origins for p in owner.sets_named(need[1])))

    def _direct_needs(self, function: Function) -> Iterator[_Need]:
        for gap in self.coverage.gaps(function):
            *path, attribute = gap.use.path
            found = gap.owner.set_of(attribute)
            is_direct = len(path) == 1 and not gap.use.context.deferred
            if is_direct and found and found.key in self._origins:
                yield path[0], found.names[0]

    def _needs_of_calls(self, function: Function, *, is_unit: bool) -> set[_Need]:
        """A unit takes its callees' locks at its start, where taking them cannot deadlock.

        A method that did not run becomes a unit if it plainly combines units of its own object.
        """
        found = list(self._called_units(function, {function}))
        if not is_unit:
            own = [need for need, in_loop in found if need[0] == function.receiver and not in_loop]
            if function in self.recorded.runs or len(own) == len(set(own)):
                return set()
        return {need for need, _ in found if self._may_get_units(function, need)}

    def _called_units(
        self, function: Function, seen: set[Function]
    ) -> Iterator[tuple[_Need, bool]]:
        """What callees lock of the function's parameters, and whether they do so in a loop."""
        for call in self.kinds.bodies[function].calls:
            receiver, callees = self.recorded.callees(function, call)
            for callee in callees if len(callees) == 1 and not call.context.deferred else ():
                bound = {
                    name: path[0]
                    for name, path in bind(receiver, call, callee).items()
                    if len(path) == 1 and path[0] in function.parameters
                }
                inner = [((u.parameter, name), False) for u in callee.units for name in u.names]
                if bound and not inner and callee not in seen:
                    seen.add(callee)
                    inner = list(self._called_units(callee, seen))
                for (parameter, name), in_loop in inner:
                    if parameter in bound:
                        yield (bound[parameter], name), in_loop or bool(call.context.loop)

    def _holds(self, function: Function, need: _Need) -> bool:
        parameter, name = need
        owner = self.kinds.class_of(function, (parameter,))
        wanted = owner.sets_named(name) if owner else []
        entries = self.coverage.entries(function)
        if parameter != function.receiver:
            entries = [self.coverage.declared(function)]
        return all(
            ((parameter,), ALL) in holds
            or (
                name != ALL
                and all(self.coverage.holds_set(function, holds, (parameter,), p) for p in wanted)
            )
            for holds in entries
        )

    def _grant(self, function: Function, needs: set[_Need]) -> bool:
        """Whether the function got a lock that it did not have."""
        by_hand = {hold for each in self.kinds.bodies[function].takings for hold in each.holds}
        needs = {
            need
            for need in needs
            if not self._holds(function, need) and need[:1] not in {path for path, _ in by_hand}
        }
        if needs and function in self.obstacles:
            self.refused[function] = None
            return False
        for parameter, name in sorted(needs):
            owner, own = self.kinds.class_of(function, (parameter,)), parameter == function.receiver
            # Without a name, it also fits an argument of a class that the recording did not see.
            is_only_set = owner and len(owner.sets()) == 1
            function.units.append(UnitDeclaration(parameter, (ALL if is_only_set else name,), own))
        return bool(needs)

    def uncovered(self) -> dict[str, list[Position]]:
        """For each set's id, the uses that would stay outside its units of work."""
        found: dict[str, list[Position]] = defaultdict(list)
        for function in self.kinds.bodies:
            for gap in self.coverage.gaps(function):
                protection = gap.owner.set_of(gap.use.path[-1])
                if protection and protection.key in self._origins:
                    position = Position(function.module.path, gap.use.line, function.name)
                    found[self._origins[protection.key].id].append(position)
        homes = {field: each.id for each in self._origins.values() for field in each.fields}
        for access in self.analysis.accesses:
            if access.contended and access.field in homes and not self.is_inside(access.position):
                found[homes[access.field]].append(access.position)
        return found

    def is_inside(self, position: Position) -> bool:
        """Whether some lock of the runtime would be held at a line."""
        function = self.recorded.at(position)
        if function is None:
            return any(
                each.path == position.file and position.line in each.predicate_lines
                for each in self.recorded.program.modules
            )
        body = self.kinds.bodies[function]
        by_hand = any(use.context.holds for use in body.uses if use.line == position.line)
        return by_hand or all(self.coverage.entries(function))

    def _withdraw_partial_sets(self) -> bool:
        """Where a lock already does the job, a second one for some of the uses only misleads."""
        before, uncovered = len(self.withdrawn), self.uncovered()
        for each in self._origins.values():
            if each.guarded_by and each.id not in self._alarmed and uncovered.get(each.id):
                position = min(uncovered[each.id])
                function = self.recorded.at(position)
                reason = self.obstacles.get(function) if function else None
                self.withdrawn[each.id] = (
                    f"{position.function} {reason or 'uses it from outside its object'}; "
                    f"{each.guarded_by[0]} goes on guarding it"
                )
        return len(self.withdrawn) > before

    def why_it_stays(self, alarm: Finding) -> str | None:
        """Why the annotations do not end an alarm; None if they do."""
        if alarm.kind in BEYOND_LOCKS:
            return BEYOND_LOCKS[alarm.kind]
        for field in whole(alarm.fields):
            owner = self.recorded.classes.get(owner_of(field))
            if owner is None or not owner.protects(attribute_of(field)):
                return f"{field} is in no declared set"
        positions = [alarm.position, *(step.position for step in alarm.steps)]
        positions += [
            a.position for a in self.analysis.accesses if a.contended and a.field in alarm.fields
        ]
        for position in positions:
            if not self.is_inside(position):
                function = self.recorded.at(position)
                reason = self.obstacles.get(function) if function else None
                return f"{position.function} {reason or 'is not a unit of work'}"
        return None

    def parts(self) -> dict[str, list[Finding]]:
        """The sets that are declared, each with the alarms that it ends."""
        ended = [each for each in self.alarms if not self.why_it_stays(each)]
        return {
            each.id: [alarm for alarm in ended if {*alarm.fields} & {*each.fields}]
            for each in self._origins.values()
        }

    def _withdraw_idle_sets(self) -> bool:
        """The locks of a set serve nothing if all its alarms stay."""
        before = len(self.withdrawn)
        for each in self._origins.values():
            declared = {field for field in each.fields if not self._why_not(field)}
            own = ((a, tuple(f for f in a.fields if f in declared)) for a in self.alarms)
            alarms = [replace(alarm, fields=fields) for alarm, fields in own if fields]
            if (reasons := list(map(self.why_it_stays, alarms))) and all(reasons):
                self.withdrawn[each.id] = f"its locks would end no alarm, as {reasons[0]}"
        return len(self.withdrawn) > before

    def _break_cycles(self) -> bool:
        """From each lock-order cycle, drops a set without an alarm, or else one unit of work."""
        is_changed = False
        for cycle in Ordering(self.recorded, self.coverage).cycles():
            locks = " and ".join(cycle.locks)
            locks = f"two instances of {locks}" if len(cycle.locks) == 1 else locks
            reason = f"would add a lock-order cycle between {locks}"
            ids = sorted({self._origins[key].id for key in cycle.sets if key in self._origins})
            quiet = [each for each in ids if each not in self._alarmed]
            units = [f for f in cycle.functions if any(not unit.line for unit in f.units)]
            if units and not quiet:
                self.obstacles[units[0]] = reason
            elif ids:
                self.withdrawn[(quiet or ids)[0]] = f"it {reason}"
            is_changed |= bool(units or ids)
        return is_changed


def _uses_runtime(owner: Class) -> bool:
    imports = owner.module.imports
    is_imported = any(
        name.startswith(RUNTIME) for name in (*imports.names.values(), *imports.stars)
    )
    return is_imported or any(each.line for each in owner.declared_sets)
