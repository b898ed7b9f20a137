"""In an audit: which objects two calls could share, and why."""

import sys

from atomicinfer.infer.model import Scope
from atomicinfer.infer.observations import Auditing, Root
from atomicinfer.infer.replay.heap import Object
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, Publication, Section, Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.tracefile.events import Op
from atomicinfer.tracefile.names import is_audited, is_tests

_GET: int = Op.GET
_PUT: int = Op.PUT
_REGISTERS = ("register", "unregister", "configure")  # on any object, and not only a global


class Reach:
    def __init__(
        self, catalog: Catalog, scope: Scope, roles: bytearray, models: set[int], found: Auditing
    ) -> None:
        self._models = models
        self._catalog = catalog
        self._scope = scope
        self._roles = roles
        self._found = found
        self._roots = Table()  # in a tuple each, since there may be none
        self._asked: set[int] = set()
        self._locked_closures: set[str] = set()
        self._builders: set[int] = set()  # the functions that imports and constructors call
        self._declared = {each.name for each in catalog.functions.values() if each.code.is_body}
        self.time = self._test_began = 0

    def enter(self, thread: Thread, call: Call, first: Object | None) -> None:
        function, caller = call.function, call.caller
        self.time = call.start
        if not thread.is_call:
            self._test_began = call.start if function.is_test else self._test_began
        if caller is not None:
            is_own = caller.function.builds_receiver and caller.first == call.first
            if self._roles[call.site] and (is_own or caller.function.code.is_body):
                self._builders.add(call.entry)
        elif thread.is_call:
            self._begin(thread, call, first)

    def _begin(self, thread: Thread, call: Call, first: Object | None) -> None:
        """Of its caller's locks a call keeps those that every caller would hold."""
        function = call.function
        if thread.is_request and thread.entry:
            return
        for section in [] if thread.held is None or thread.entry else thread.held.sections():
            if not _is_on_the_way(section, call):
                thread.give_up(section)
        if thread.is_request:  # the framework calls it, whatever its name
            thread.entry = function.name
            return
        thread.is_closing = function.closes and thread.entry != ""
        thread.entry, thread.is_suspended = function.name, function.code.suspends or function.opens
        is_pried = first is not None and first.pried > self._test_began and function.home != ""
        thread.private_entry = function.name if function.is_private or is_pried else ""
        is_builder = call.entry in self._builders and not function.is_constructor
        is_builder = is_builder or function.short_name.startswith(_REGISTERS)
        thread.building_entry = function.name if is_builder else ""
        # A function that is given a class which is not the package's may be its decorator.
        if first is not None and first.number == first.key and not first.builder:
            cls = self._catalog.tables.classes.get(first.key)
            is_function = not function.home or function.home.endswith(">")
            if is_function and cls is not None and not self._is_ours(cls.module):
                first.builder = thread.number

    def counts(self, thread: Thread, target: Object, site: int, field: str, writes: bool) -> bool:
        """Whether an access could meet another call's. The rest is private, or set-up."""
        if not thread.is_call or thread.importing is not None or not self._roles[site]:
            return False
        if target.number == target.key and self._is_being_made(thread, target):
            return False
        if target.root is None or not target.is_shared_by_nature:
            self._give(target, self._own_root(thread, target, field))
        if target.root is None:
            return False
        if thread.sets_up and target.root.is_global:
            if writes:
                self._found.configured.add((field, thread.entry))
            return False
        target.is_shared |= target.creator != thread.number
        return True

    def _is_being_made(self, thread: Thread, cls: Object) -> bool:
        """A class that no module has yet is the first call's own: its metaclass's, say."""
        if not cls.builder:
            note = self._catalog.tables.classes.get(cls.key)
            is_new = note is not None and not note.is_bound and not cls.is_imported
            cls.builder = thread.number if is_new else -1
        return cls.builder == thread.number

    def _give(self, target: Object, root: Root | None) -> None:
        if root is None or root is target.root:
            return
        if target.root is None or root.why != "supposed":
            if target.root is not None and not target.is_shared_by_nature:
                target.settled = self.time  # so far it was one caller's, who was building it
            target.root, target.is_shared_by_nature = root, root.why != "supposed"

    def spread(self, holder: Object, value: Object) -> None:
        """What is read from a shared object, or stored in one, is shared too."""
        if value.root is not holder.root and not value.is_shared_by_nature:
            is_planted = value.is_callers and holder.number == holder.key
            self._give(value, None if is_planted or value.number == value.key else holder.root)

    def note_getting(self, thread: Thread, value: Object, stored: Publication | None) -> None:
        """Whoever calls a method of an object got it from an earlier call, and has its order."""
        end = None if stored is None or stored.held is None else stored.held.section.end
        if end is not None:
            value.was_snatched |= not thread.clock.follows(end.slot, end.tick)
            value.handed = None if value.was_snatched else end

    def note_default(self, found: Object, entry: int) -> None:
        if self._roles[entry]:
            self._give(found, Root("default", self._catalog.functions[entry].name))

    def note_field(
        self, thread: Thread, op: int, site: int, holder: Object, field: str, value: Object
    ) -> None:
        if op == _PUT and self._roles[site] and holder.number == holder.key:
            value.is_callers = False
        elif op == _GET and (thread.private_entry or not self._roles[site]):
            name = field.rpartition(".")[2]
            if name[:1] == "_" and name[-2:] != "__" and self._is_ours(field):
                value.pried = self.time + 1
        if value.is_lock and not holder.owns_lock:
            is_for_threads = "_thread." in "".join(self._catalog.class_names(value.key))
            holder.owns_lock = is_for_threads
            if is_for_threads and holder.kind == "cell":
                self._locked_closures.add(field.rpartition(".")[0])
        elif holder.kind == "module" and field in self._scope.shared:
            self._asked.add(value.number)
            self._found.matched.add(field)

    def _own_root(self, thread: Thread, target: Object, field: str) -> Root | None:
        if target.is_imported and target.number != target.key:
            return Root("global", field)
        is_static = target.number == target.key
        if target.creator == thread.number and not self._is_lasting(thread, target):
            return None
        if target.kind == "cell":
            if thread.entry.endswith("<genexpr>"):
                return None  # it goes on with the call that made it
            closure = field.rpartition(".")[0]
            why = "service" if thread.is_request else "supposed"
            why = "lock" if closure in self._locked_closures else why
            return Root(why, closure.removesuffix(".<locals>"))
        if is_static:
            why = "global" if self._is_named(target) else "supposed"
            return Root(why, field.rpartition(".")[0])
        sort = 2 * target.key + target.owns_lock
        if self._roots.get(sort) is None:
            self._roots.put(sort, (self._instance_root(target.key, target.owns_lock),))
        root: Root | None = self._roots.get(sort)[0]
        # What was there before a request outlives it, unless it only stands for a row.
        if thread.is_request and root is not None and root.why == "supposed":
            return None if target.key in self._models else Root("service", root.name)
        return root

    def _is_named(self, target: Object) -> bool:
        """Whether a module has it, or came to have it after a `class` statement."""
        cls = self._catalog.tables.classes.get(target.key)
        if cls is None or cls.is_bound or target.is_imported:
            return True
        name = f"{cls.module}.{cls.name}"
        is_copy = name in self._catalog.class_names(target.key)[1:]
        return name in self._declared and "<locals>" not in name and not is_copy

    def _is_lasting(self, thread: Thread, target: Object) -> bool:
        """Whether it is older than the call that met it first, unlike a namespace for `exec`."""
        if target.number != target.key:
            is_given = thread.is_request and target.constructor is None
            return is_given and "Middleware" in "".join(self._catalog.class_names(target.key))
        module = self._catalog.tables.modules.get(target.key)
        return module is None or self._is_ours(module) or module in sys.stdlib_module_names

    def _instance_root(self, key: int, owns_lock: bool) -> Root | None:
        lineage = self._catalog.lineage(key)
        names = [f"{cls.module}.{cls.name}" for cls in lineage if self._is_ours(cls.module)]
        self._found.lineages.update((name, b) for at, name in enumerate(names) for b in names[at:])
        for cls in lineage:
            for asked in self._scope.shared:
                # Users import a class from a package above the module that defines it.
                home, _, name = asked.rpartition(".")
                is_named = cls.name == name and cls.module.split(".")[0] == home.split(".")[0]
                if is_named or cls.id in self._asked or asked == f"{cls.module}.{cls.name}":
                    self._found.matched.add(asked if is_named else f"{cls.module}.{cls.name}")
                    return Root("asked", f"{cls.module}.{cls.name}")
        return Root("lock" if owns_lock else "supposed", names[0]) if names else None

    def _is_ours(self, module: str) -> bool:
        return is_audited(module, self._scope.packages)


def _is_on_the_way(section: Section, call: Call) -> bool:
    """Whether a base class or a decorator took the lock, between the caller and the package."""
    holder = section.call
    if section.site == call.site and (holder is None or holder.is_running):
        return True  # one expression did both, so it was untraced code such as Handler.handle
    while holder is not None and not holder.is_running:
        holder = holder.caller
    if holder is None or is_tests(holder.function.code.module):
        return False
    if holder.is_method and holder.first == call.first:
        return True
    user = holder.caller
    is_foreign = user is not None and user.function.code.module != holder.function.code.module
    return is_foreign and "<locals>" in holder.function.name
