"""Debug mode: whether a thread may touch a field."""

from _thread import get_ident

from .state import State


def check_access(state: State, field: str, *, write: bool) -> None:
    layout = state.layout
    if get_ident() in state.exempt:
        return
    needed = []
    if name := layout.set_of.get(field):
        if state.locks[name].is_held():
            return
        needed.append(f"a unit of work for the atomic set {name!r}")
    held = state.views.held() if state.views else set()
    for view in layout.views.values():
        if field in view.writes or (not write and field in view.reads):
            if view.name in held:
                return
            needed.append(f"the view {view.name!r}")
    access = f"{layout.class_name}.{field} was {'written' if write else 'read'}"
    if not needed:
        raise RuntimeError(f"{access}, which no view allows outside the constructor")
    raise RuntimeError(f"{access} outside {' or '.join(needed)}")
