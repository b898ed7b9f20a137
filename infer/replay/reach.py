"""In an audit: which objects two calls could share, and why."""

import sys

from atomicinfer.infer.auditing import is_audited
from atomicinfer.infer.catalog import Catalog
from atomicinfer.infer.model import Scope
from atomicinfer.infer.observations import Auditing, Root
from atomicinfer.infer.replay.heap import Object
from atomicinfer.infer.replay.threads import Publication, Thread


class Reach:
    def __init__(self, catalog: Catalog, scope: Scope, roles: bytearray, found: Auditing) -> None:
        self._catalog = catalog
        self._scope = scope
        self._roles = roles
        self._found = found
        self._roots: dict[tuple[int, bool], Root | None] = {}
        self._asked: set[int] = set()
        self._locked_closures: set[str] = set()

    def counts(self, thread: Thread, target: Object, site: int, field: str, writes: bool) -> bool:
        """Whether an access could meet another call's. The rest is private, or set-up."""
        if not thread.is_call or thread.importing is not None or not self._roles[site]:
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

    def _give(self, target: Object, root: Root | None) -> None:
        if root is not None and (target.root is None or root.why != "supposed"):
            target.root, target.is_shared_by_nature = root, root.why != "supposed"

    def spread(self, holder: Object, value: Object) -> None:
        """What is read from a shared object, or stored in one, is shared too."""
        if value.root is not holder.root and not value.is_shared_by_nature:
            self._give(value, None if value.number == value.key else holder.root)

    def note_getting(self, thread: Thread, value: Object, stored: Publication | None) -> None:
        """Whoever calls a method of an object got it from an earlier call, and has its order."""
        end = None if stored is None or stored.held is None else stored.held.section.end
        if end is not None:
            value.was_snatched |= not thread.clock.follows(end.slot, end.tick)
            value.handed = None if value.was_snatched else end

    def note_default(self, found: Object, entry: int) -> None:
        if self._roles[entry]:
            self._give(found, Root("default", self._catalog.functions[entry].name))

    def note_field(self, holder: Object, field: str, value: Object | None, held: int) -> None:
        if value is not None and value.is_lock and not holder.owns_lock:
            is_for_threads = "_thread." in "".join(self._catalog.class_names(value.key))
            holder.owns_lock = is_for_threads
            if is_for_threads and holder.kind == "cell":
                self._locked_closures.add(field.rpartition(".")[0])
        elif holder.kind == "module" and field in self._scope.shared:
            self._asked.add(held)
            self._found.matched.add(field)

    def _own_root(self, thread: Thread, target: Object, field: str) -> Root | None:
        if target.is_imported and target.number != target.key:
            return Root("global", field)
        is_static = target.number == target.key
        if target.creator == thread.number and not (is_static and self._is_lasting(target)):
            return None
        if target.kind == "cell":
            closure = field.rpartition(".")[0]
            why = "lock" if closure in self._locked_closures else "supposed"
            return Root(why, closure.removesuffix(".<locals>"))
        if is_static:
            return Root("supposed" if "<locals>" in field else "global", field.rpartition(".")[0])
        sort = target.key, target.owns_lock
        if sort not in self._roots:
            self._roots[sort] = self._instance_root(target.key, target.owns_lock)
        return self._roots[sort]

    def _is_lasting(self, target: Object) -> bool:
        """Unlike a namespace that the call made for `exec`."""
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
        return is_audited(module, self._scope)
