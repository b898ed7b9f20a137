"""Puts the proof of a race between real threads into words."""

from collections.abc import Iterator, Sequence

from atomicinfer.confirm.outcomes import Difference, Outcome
from atomicinfer.infer.model import short
from atomicinfer.tracer.scheduling.parts import SERIALLY, Part, Sort, shortened
from atomicinfer.tracer.scheduling.plan import Event, Schedule
from atomicinfer.tracer.scheduling.values import LENGTH, MISSING

_UNTIL: dict[str, str] = {
    Event.END: "to its end",
    Event.STEP: "up to its step at {}",
    Event.AFTER: "through its step at {}",
    Event.INSIDE: "into the middle of its step at {}",
    Event.LOCK: "until it is about to take a lock",
    Event.PAUSE: "until it gives way",
}
_VERBS: dict[str, str] = {Sort.RAISED: "raises", Sort.OUTPUT: "puts out"}


def turns(schedule: Schedule) -> Iterator[str]:
    begun = set()
    for party, (event, place, number) in schedule.turns:
        function = short(schedule.parties[party].operation.function)
        does = "goes on" if party in begun else f"runs {function}"
        begun.add(party)
        until = _UNTIL[event].format(place and f"{short(place.function)}:{place.line}")
        time = f" (time {number})" if number > 1 and event != Event.INSIDE else ""
        yield f"{chr(ord('A') + party)} {does} {until}{time}"


def _times(count: str) -> str:
    return {MISSING: "never", "1": "once"}.get(count, f"{count} times")


def _clause(part: Part, value: str, schedule: Schedule) -> str:
    value, path = shortened(value), part.path or ""
    is_length, inner = path.endswith(LENGTH), path.removesuffix(LENGTH)
    if part.sort in (Sort.FIELD, Sort.CHANGED):
        what = short(part.name) + inner
        return f"`len({what})` ends as {value}" if is_length else f"`{what}` ends as {value}"
    if part.sort == Sort.PRINTED:
        return f"the program prints {shortened(path)} {_times(value)}"
    if part.sort == Sort.IDENTITY:
        return "the two get objects of their own"
    role, _, function = part.name.partition(" ")
    functions = [each.operation.function for each in schedule.parties]
    who = f"`{short(function or functions[int(role)])}`"
    if len(set(functions)) == 1:
        who = f"the {('first', 'second')[int(role)]} {who}"
    if part.sort == Sort.RAISED:
        return f"{who} raises {'nothing' if value == MISSING else value.partition(' ')[0]}"
    if part.sort == Sort.OUTPUT:
        lines = f"{value} line{'s' * (value != '1')}"
        return f"{who} puts out {lines if is_length else value.replace(MISSING, 'nothing')}"
    if not path:
        return f"{who} returns {value}"
    length = f"the length of `{inner}`" if inner else "the length"
    return f"in what {who} returns, {length if is_length else f'`{path}`'} is {value}"


def effect(difference: Difference, serials: Sequence[Outcome], schedule: Schedule) -> str:
    (part, value), *rest = difference.items()
    if part.path is None:
        return f"{value}; {SERIALLY}, that does not happen"
    says = _clause(part, value, schedule)
    usual = dict.fromkeys(shortened(each.values.get(part, MISSING)) for each in serials)
    if rest:
        return f"{says}, and {_clause(*rest[0], schedule)}; {SERIALLY}, it is never both"
    if part.sort == Sort.IDENTITY:
        return f"{says}; {SERIALLY}, they get the same"
    if part.sort == Sort.PRINTED:
        return f"{says}; {SERIALLY}, {' or '.join(map(_times, usual))}"
    verb = "returns" if part.sort == Sort.RESULT and not part.path else _VERBS.get(part.sort, "is")
    return f"{says}; {SERIALLY}, it {verb} {' or '.join(usual)}"
