"""Puts a proof into words, and into the source of a test."""

import sys
from collections.abc import Callable, Sequence

from atomicinfer.tracer.scheduling.parts import SERIALLY, Sort, shortened
from atomicinfer.tracer.trying.calls import Call, is_generator
from atomicinfer.tracer.trying.plan import Failure, Script, Words
from atomicinfer.tracer.trying.spelling import Speller, Unwritable
from atomicinfer.tracer.trying.trials import CallTrial, Proved

_MOMENTS = {
    "line": "up to",
    "store": "up to the store in",
    "return": "to its return at",
    "call": "into",
}


def _short(field: str) -> str:
    return ".".join(field.replace(".<locals>", "").split(".")[-2:])


def _turns(proved: Proved, calls: Sequence[str]) -> tuple[str, ...]:
    told, begun = [], set()
    for party, *stop in proved.schedule.turns:
        who = f"{'AB'[party]} " + ("goes on" if party in begun else f"calls `{calls[party]}`")
        begun.add(party)
        until = "to its end"
        if stop:
            function, text, moment, visit = stop
            until = f"{_MOMENTS[moment]} `{text}` in {function}" + f" (time {visit})" * (visit > 1)
        told.append(f"{who} {until}")
    return tuple(told)


def _effect(proved: Proved, calls: Sequence[str], *, quotes: bool) -> str:
    sort, name, path = proved.part.sort, proved.part.name, proved.part.path or ""
    value, usual = shortened(proved.value), " or ".join(map(shortened, proved.serial))
    if sort == Sort.IDENTITY:
        return f"the two make {value} objects for `{_short(name)}`; {SERIALLY}, they make {usual}"
    what = f"`{path.replace('{}', _short(name), 1) if quotes else _short(name)}` ends as"
    if sort != Sort.FIELD:
        who = f"{'AB'[int(name)]}'s `{calls[int(name)]}`"
        if sort == Sort.RAISED:
            return f"{who} raises {value}; {SERIALLY}, it raises {usual}"
        part = path.replace(f"results[{name}]", "result", 1)
        what = f"{who} returns" if sort == Sort.RESULT else f"{who} hands on"
        what += f" `{part}` as" * (quotes and part != "result")
    if quotes:
        return f"{what} {value}; {SERIALLY}, it is {usual}"
    return f"{what} something that neither order of the two calls gives"


def _script(trial: CallTrial, proved: Proved, speller: Speller, earlier: Sequence[Call]) -> Script:
    sort, name, path = proved.part.sort, proved.part.name, proved.part.path or ""
    for call in earlier:
        text = speller.call(call)  # which may add to the set-up itself
        speller.set_up.append(text)
    calls = [speller.call(each.call) for each in trial.parties]
    bodies: list[tuple[str, ...]] = [(f"return {each}",) for each in calls]
    for at, party in enumerate(trial.parties):
        if is_generator(party.call.code) and not calls[at].startswith("list("):
            bodies[at] = f"with {calls[at]}:", "    pass"  # a generator that is a context manager
    if sort == Sort.OUTPUT:
        raise Unwritable("it shows only in what the package hands to other code")
    if sort == Sort.RAISED:
        observed = f"isinstance(results[{name}], BaseException) and type(results[{name}]).__name__"
    elif sort == Sort.RESULT:
        observed = path
    else:
        holder = trial.holders().get(name)
        if holder is None or holder.is_variable or not holder.name.isidentifier():
            raise Unwritable(f"no test can see {_short(name)}")
        field = f"{speller.value(holder.owner)}.{holder.name}"
        observed = path.replace("{}", field, 1)
        if sort == Sort.IDENTITY:
            is_mapping = hasattr(type(holder.value()), "values")
            held = f"list({field}.values())" if is_mapping else f"[{field}]"
            bodies = [(each, f"return {held}") for each in calls]
            observed = "len({id(each) for held in results for each in held})"
    imports, set_up = tuple(sorted(speller.imports)), tuple(speller.set_up)
    return Script(imports, set_up, tuple(bodies), observed, proved.schedule.turns)


def scripts(
    trial: CallTrial, proved: Proved, speller: Callable[[], Speller], earlier: Sequence[Call]
) -> tuple[list[Script], str]:
    """With no call before the two, and with one that may set up their state; and why one is
    missing. It makes the calls, so it must be contained."""
    found, why = [], ""
    for before in ((), [trial.parties[0].call], *([each] for each in earlier)):
        try:
            found.append(_script(trial, proved, speller(), before))
        except Unwritable as error:
            why = why or str(error)
    return found, why


def failure(trial: CallTrial, proved: Proved, is_ours: Callable[[str], bool]) -> Failure:
    def words(*, quotes: bool) -> Words:
        speller = Speller(is_ours, None)
        calls = [speller.call(each.call, has_arguments=quotes) for each in trial.parties]
        return Words(_effect(proved, calls, quotes=quotes), _turns(proved, calls))

    plain, quoting = words(quotes=False), words(quotes=True)
    return Failure(proved.schedule.hazard, plain, quoting, path=tuple(sys.path))
