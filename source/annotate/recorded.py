"""Ties the names in an analysis to the classes and functions of the source that it holds."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import PurePath

from atomicinfer.errors import Error
from atomicinfer.infer import model
from atomicinfer.source.annotate import project
from atomicinfer.source.program import declarations, files
from atomicinfer.source.program.bodies import Call, Path
from atomicinfer.source.program.entities import Class, Function, Module
from atomicinfer.source.program.kinds import Container, Kinds

BUILT_IN_METHODS = frozenset(
    name for kind in (list, dict, set, str, bytes, int) for name in dir(kind)
) | {"popleft", "appendleft", "acquire", "release", "set", "put", "read", "write", "close"}


class Recorded:
    def __init__(self, analysis: model.Analysis, beside: Iterable[Module] = ()) -> None:
        """`beside` are further modules to read, which the analysis does not hold."""
        self.analysis = analysis
        self.alarms = model.alarms_among(analysis.findings)
        self.texts = {each.path: each.text for each in analysis.sources}
        self.paths = {each.path: project.locate(each.recorded_at) for each in analysis.sources}
        """Where each file is on disk."""
        places = {name: project.off_limits(path) for name, path in self.paths.items()}
        self.off_limits = {name: place for name, place in places.items() if place}
        """The files that must stay as they are, each with where it lies, as "in an archive"."""
        self.unreadable: dict[str, str] = {}
        self.program = declarations.read([*self._modules(), *beside])
        self.kinds = Kinds(self.program)
        self.bodies = self.kinds.bodies
        self.classes = {each.name: each for each in self.program.classes}
        self.functions: dict[str, list[Function]] = defaultdict(list)
        self._methods: dict[str, list[Function]] = defaultdict(list)
        for function in self.program.functions:
            if "overload" not in function.decorators:
                self.functions[function.name].append(function)
                if function.receiver:
                    self._methods[function.attribute].append(function)
        self.runs: dict[Function, model.Function] = {}
        for run in analysis.functions:
            if ran := self.at(run.position):
                self.runs[ran] = run
        self._teach()
        self._guess_parameters()

    @cached_property
    def words(self) -> set[str]:
        """Every word of the source, which a new name must therefore not be."""
        return {word for text in self.texts.values() for word in re.findall(r"\w+", text)}

    def _modules(self) -> Iterator[Module]:
        names: dict[str, list[str]] = defaultdict(list)
        for owner in self.analysis.owners:
            names[owner.file].append(owner.name)
        for run in self.analysis.functions:
            names[run.position.file].append(run.name)
        for access in self.analysis.accesses:
            names[access.position.file].append(access.position.function)
        for path, text in self.texts.items():
            try:
                tree = files.parse(text, path)
            except Error as error:
                self.unreadable[path] = str(error)
            else:
                name = _module_name(PurePath(path), tree, names[path])
                yield Module(path, name, tree)

    def _teach(self) -> None:
        """Tells `kinds` the classes that parameters and fields had in the recording."""
        owners = {each.id: self.classes.get(each.owner) for each in self.analysis.atomic_sets}
        for unit in self.analysis.units_of_work:
            for function in self.functions.get(unit.function, ()):
                if (owner := owners.get(unit.set)) and unit.parameter in function.parameters:
                    self.kinds.teach(function, unit.parameter, owner)
        for alias in self.analysis.aliases:
            holder = self.classes.get(model.owner_of(alias.field))
            target, attribute = self.classes.get(alias.target), model.attribute_of(alias.field)
            if holder and target and self.kinds.field(holder, attribute) in (None, Container()):
                kind = Container(target) if alias.elements else target
                self.kinds.fields[holder][attribute] = kind

    def _guess_parameters(self) -> None:
        """An untyped parameter that is used like `self` is taken to be of the same class."""
        members = {field for each in self.analysis.atomic_sets for field in each.fields}
        for function, body in self.bodies.items():
            if not (owner := function.owner) or not function.receiver:
                continue
            for name, attribute, *_ in (use.path for use in body.uses):
                if name in function.parameters and not self.kinds.of(function, (name,)):
                    is_member = any(f"{each.name}.{attribute}" in members for each in owner.lineage)
                    if is_member or (owner.method(attribute) and attribute not in BUILT_IN_METHODS):
                        self.kinds.teach(function, name, owner)

    def at(self, position: model.Position) -> Function | None:
        """A property's accessors share a name, and a lambda belongs to the function around it."""
        name = position.function
        while name:
            for function in self.functions.get(name, ()):
                if function.first_line <= position.line <= (function.node.end_lineno or 0):
                    return function
            name, _, last = name.rpartition(".<locals>.")
            if not last.startswith("<"):
                break
        return None

    def callees(self, function: Function, call: Call) -> tuple[Path | None, list[Function]]:
        """As `Kinds.callees`, but a receiver of unknown class may be any that has the method."""
        receiver, found = self.kinds.callees(function, call)
        callee = call.node.func
        if found or not isinstance(callee, ast.Attribute):
            return receiver, found
        kind = self.kinds.of(function, receiver) if receiver else None
        if isinstance(kind, Class) and receiver == (function.receiver,):
            # It may be inherited from a class that is imported by way of a file that did not run.
            bases = kind.outside_bases
            named = self._methods.get(function.mangle(callee.attr), [])
            return receiver, [
                each for each in named if each.owner and each.owner.node.name in bases
            ]
        if kind or (receiver and receiver[0] in function.module.imports.names):
            return receiver, []
        candidates = self._methods.get(function.mangle(callee.attr), [])
        run = self.runs.get(function)
        seen = [each for each in candidates if run and each.name in run.calls_other]
        return receiver, seen or ([] if callee.attr in BUILT_IN_METHODS else candidates)

    def reached(self, function: Function, calls: Iterable[Call]) -> set[Function]:
        """The functions that some calls lead to, however indirectly."""
        return self.reached_from(self._with_overrides(function, calls))

    def reached_from(self, functions: Iterable[Function]) -> set[Function]:
        """Those, and all that they lead to."""
        found, pending = set[Function](), set(functions)
        while pending:
            found |= pending
            pending = {each for caller in pending for each in self._called[caller]} - found
        return found

    def _with_overrides(self, function: Function, calls: Iterable[Call]) -> set[Function]:
        found = set()
        for call in calls:
            receiver, callees = self.callees(function, call)
            owner = self.kinds.class_of(function, receiver) if receiver else None
            found.update(callees)
            if owner and call.target:  # the method may also be one that only subclasses define
                named = self._methods.get(call.target[-1], ())
                found.update(each for each in named if each.owner and owner in each.owner.lineage)
        return found

    @cached_property
    def _called(self) -> dict[Function, set[Function]]:
        return {
            function: {
                *self._with_overrides(function, body.calls),
                *self.recorded_callees(function),
            }
            for function, body in self.bodies.items()
        }

    def direct_calls(self, function: Function) -> list[tuple[Call, list[Function]]]:
        """With their callees; not those of a nested function that may run later."""
        calls = (each for each in self.bodies[function].calls if not each.context.deferred)
        return [(each, self.callees(function, each)[1]) for each in calls]

    def written_callees(self, function: Function) -> set[Function]:
        """What its source shows it to call."""
        calls = self.bodies[function].calls
        return {each for call in calls for each in self.callees(function, call)[1]}

    def recorded_callees(self, function: Function) -> list[Function]:
        """What it was seen to call, also through callbacks, properties and operators."""
        run = self.runs.get(function)
        names = (*run.calls_own, *run.calls_other) if run else ()
        return [each for name in names for each in self.functions.get(name, ())]

    def lock_name(self, function: Function, path: Path) -> str:
        """What the analysis would call the lock that a function reaches by this path."""
        if len(path) == 1:
            return f"{function.module.imported_as}.{path[0]}"
        owner = self.kinds.class_of(function, path[:-1])
        makers = owner.lineage if owner else self.program.classes
        names = [each.name for each in makers if path[-1] in self.kinds.fields[each]]
        return f"{names[-1]}.{path[-1]}" if names else ".".join(path)

    def is_class_attribute(self, owner: Class, attribute: str) -> bool:
        """No instance has a value of its own for it."""
        family = [*owner.lineage, *self.program.descendants(owner)]
        if any(attribute in self.kinds.assigned[each] for each in family):
            return False
        is_generated = any(
            word in ast.unparse(each)
            for each in owner.node.decorator_list
            for word in ("dataclass", "define", "attr")
        )
        for node in owner.node.body:
            match node:
                case ast.AnnAssign(ast.Name(name), annotation, value):
                    if owner.mangle(name) == attribute:
                        is_shared = value is not None and not is_generated
                        return is_shared or "ClassVar" in ast.unparse(annotation)
                case ast.Assign([ast.Name(name), *_]) if owner.mangle(name) == attribute:
                    return True
        return attribute not in self.kinds.fields[owner]


def _module_name(path: PurePath, tree: ast.Module, recorded: list[str]) -> str:
    """The start of the recorded names, before the first part that the file defines."""
    is_package = path.stem == "__init__"
    stem = path.parent.name if is_package else path.stem
    defined = {getattr(node, "name", None) for node in ast.walk(tree) if isinstance(node, ast.stmt)}
    starts = [
        parts[:at]
        for parts in (name.split(".") for name in dict.fromkeys(recorded))
        for at in range(1, len(parts))
        if parts[at] in defined
    ]
    fitting = [parts for parts in starts if parts[-1] == stem]
    return ".".join([*(fitting or starts or [[stem]])[0], *["__init__"] * is_package])
