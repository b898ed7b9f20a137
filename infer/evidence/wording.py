"""Puts a hazard into words: what goes wrong, step by step, and what to do."""

from collections.abc import Iterable

from atomicinfer.infer.evidence import waits
from atomicinfer.infer.evidence.hazards import Hazard
from atomicinfer.infer.evidence.observations import Cycle, Use, Wait
from atomicinfer.infer.model import Step
from atomicinfer.tracefile.events import Op

_VERBS: dict[int, str] = {
    Op.GET: "reads",
    Op.PUT: "writes",
    Op.DELETE: "deletes",
    Op.GET_ITEM: "reads an item of",
    Op.FIND: "looks in",
    Op.SIZE: "checks the size of",
    Op.SCAN: "reads all of",
    Op.ITERATE: "iterates over",
    Op.PUT_ITEM: "replaces an item of",
    Op.INSERT: "adds to",
    Op.ENSURE: "adds to",
    Op.REMOVE: "removes from",
    Op.DISCARD: "removes from",
    Op.REWRITE: "rearranges",
}


_MEMOISE = "declare it @memoised, from atomicinfer.runtime, so that all threads get one value."


def short(name: str) -> str:
    """The last parts of a name: enough to find it by."""
    hidden = ("<locals>", "<genexpr>", "<lambda>", "__init__")
    *parents, last = name.split(".")
    parts = [part for part in parents if part not in hidden] + [last] * (last not in hidden[:-1])
    return ".".join(parts[-2:])


def listed(names: Iterable[str]) -> str:
    *most, last = sorted(set(map(short, names)))
    return f"{', '.join(most)} and {last}" if most else last


def _does(use: Use) -> str:
    return f"{_VERBS[use.op]} {short(use.field)}"


def _step(party: int, use: Use, suffix: str = "") -> Step:
    return Step(party, _does(use) + suffix, use.position, use.locks)


def steps(hazard: Hazard) -> tuple[Step, ...]:
    first, second, rival = hazard.first, hazard.second, hazard.rival.use
    between = [_step(1, use) for use in (rival, hazard.sequel) if use]
    if hazard.kind == "half-built-publication":
        opening = Step(0, "makes the new object visible", first.published_at[0], first.locks)
        return opening, _step(1, rival, " too early"), _step(0, first, " at last")
    if hazard.kind == "iteration-during-mutation":
        return (
            _step(0, first),
            *between,
            Step(0, "takes the next item", first.position, first.locks),
        )
    if hazard.kind == "data-race":
        return _step(0, first), *between
    return _step(0, first), *between, _step(0, second)


def message(hazard: Hazard, function: str, fields: Iterable[str]) -> str:
    who, what = short(function), listed(fields)
    rival = hazard.rival.use
    other = short(rival.position.function)
    meanwhile = "another thread can do the same" if other == who else f"{other} can change it"
    pair = hazard.pair
    owner = short(pair.position.function) if pair else who
    match hazard.kind:
        case "lost-update":
            return (
                f"{who} reads {what} and writes back a value made from what it read. In between, "
                f"{meanwhile}, and that update is lost."
            )
        case "check-then-act" | "split-section" if hazard.makes_objects:
            return (
                f"Two threads can both find {what} unfilled in {who} and both fill it, and then "
                "keep different objects."
            )
        case "check-then-act":
            return (
                f"{who} {_does(hazard.first)} and acts on the answer. Before it "
                f"{_does(hazard.second)}, {meanwhile}."
            )
        case "fields-apart" if hazard.first.writes:
            return f"{who} changes {what} one after the other, and {other} can run in between."
        case "fields-apart":
            return (
                f"{who} reads {what} one after the other, and {other} can change them in between."
            )
        case "half-built-publication":
            return (
                f"A new object is visible to other threads before {who} {_does(hazard.first)}, "
                f"so {other} can use it half built."
            )
        case "iteration-during-mutation":
            harm = (
                "skip or repeat items" if hazard.first.container == "list" else "raise RuntimeError"
            )
            return (
                f"{who} iterates over {what} while {other} can change it, so the loop can {harm}."
            )
        case "missing-lock":
            held = listed(pair.held) if pair else "the lock"
            return (
                f"{who} {_does(rival)} without {held}, in the middle of what {owner} does under it."
            )
        case "split-section":
            return (
                f"{who} uses {what} in two separate lock sections that form one operation, and "
                f"{other} can run between them."
            )
        case "racy-cache" if hazard.makes_objects:
            return (
                f"Two threads can both fill {what} in {who} and keep different objects: harmless "
                "as long as those never change and nobody compares them by identity."
            )
        case "racy-cache":
            return f"Two threads can both fill {what} in {who}: harmless if they compute the same."
        case _:
            return (
                f"{who} {_does(hazard.first)} without its lock, but nothing seen depends on that."
            )


def fix(hazard: Hazard, function: str, guard: str | None, others: Iterable[str]) -> str:
    """`others` are the functions that use the same fields."""
    who = short(function)
    rest = {name for name in others if name != function}
    hold = f"Hold {short(guard)}" if guard else "Add a lock, and hold it"
    also = f", and in {listed(rest)}" if rest and not guard else ""
    match hazard.kind:
        case "lost-update":
            return f"{hold} from the read to the write in {who}{also}."
        case "check-then-act" | "split-section" if hazard.makes_objects:
            return f"{hold} across both the check and the store in {who}{also}. Or: {_MEMOISE}"
        case "check-then-act":
            is_mapping = hazard.second.container == "mapping"
            one_call = (
                "setdefault" if hazard.second.op == Op.INSERT else "get or pop with a default"
            )
            single = f" Or do both in one call: {one_call}." if is_mapping else ""
            return f"{hold} across both the check and the action in {who}{also}.{single}"
        case "fields-apart":
            return f"{hold} across both accesses in {who}{also}."
        case "half-built-publication":
            line = hazard.first.published_at[0]
            where = f"{line.file.rpartition('/')[2]}:{line.line}"
            return f"Finish building the object before {where} makes it visible."
        case "iteration-during-mutation":
            return (
                f"{hold} around the loop in {who} and every change of {short(hazard.first.field)}. "
                "Or iterate over a copy made by list()."
            )
        case "missing-lock":
            return f"{hold} in {who}."
        case "split-section":
            lock = short(guard) if guard else "one lock"
            return (
                f"Make the two sections in {who} one, under {lock}, or check again in the second."
            )
        case "racy-cache":
            return f"None is needed. To be rid of the race: {_MEMOISE}"
        case _:
            return f"{hold} in {who}, unless a value that is just out of date will do."


def cycle_steps(cycle: Cycle) -> tuple[Step, ...]:
    nestings = list(enumerate(cycle.nestings))
    return (
        *(
            Step(i, f"takes {short(n.held)}", n.held_at, n.locks[: n.locks.index(n.held)])
            for i, n in nestings
        ),
        *(Step(i, f"waits for {short(n.taken)}", n.example.stack[0], n.locks) for i, n in nestings),
    )


def cycle_message(cycle: Cycle) -> str:
    orders = dict.fromkeys(
        f"{short(n.example.stack[0].function)} takes "
        + (
            f"one {short(n.taken)} while it holds another"
            if n.taken == n.held
            else f"{short(n.taken)} while it holds {short(n.held)}"
        )
        for n in cycle.nestings
    )
    outcome = "They did deadlock." if cycle.observed else "Threads that do so at once can deadlock."
    return f"{'; '.join(orders)}. {outcome}"


def cycle_fix(cycle: Cycle) -> str:
    first = cycle.nestings[0]
    if first.held == first.taken:
        return "Take these locks in one order everywhere, for example sorted by a fixed key."
    return (
        f"Take {short(first.taken)} before {short(first.held)} in "
        f"{short(first.held_at.function)}, as the other path does, or release the one before "
        "taking the other."
    )


def wait_steps(wait: Wait, locks: tuple[str, ...], rival: Use | None) -> tuple[Step, ...]:
    between = [_step(1, rival, " first")] if rival else []
    waiting = Step(0, "waits, and is notified", wait.position, locks)
    return waiting, *between, Step(0, "goes on without checking", wait.position, locks)


def wait_message(wait: Wait) -> str:
    who = short(wait.position.function)
    if not wait.condition:
        return f"{who} waits without checking for anything, so it misses a notify that comes early."
    return (
        f"{who} waits for `{wait.condition}` but does not check it again on waking, and another "
        "thread can get the lock first and undo it."
    )


def wait_fix(wait: Wait) -> str:
    loop = f"Wait in a `while` loop, or with wait_for(lambda: {wait.condition or '...'})."
    guard = waits.declaration(wait.condition)
    return f"{loop} Or declare the method {guard}, from atomicinfer.runtime." if guard else loop
