"""Puts a proof into words, and into the source of a test."""

import sys
from collections.abc import Callable, Sequence
from functools import partial

from atomicinfer.tracer.trying import trials
from atomicinfer.tracer.trying.calls import Call
from atomicinfer.tracer.trying.orders import Script, Settled
from atomicinfer.tracer.trying.spelling import Speller, Unwritable
from atomicinfer.tracer.trying.trials import Proved, Trial

_LONGEST = 80  # of a value that is quoted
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
    for party, *stop in proved.turns:
        who = f"{'AB'[party]} " + ("goes on" if party in begun else f"calls `{calls[party]}`")
        begun.add(party)
        until = "to its end"
        if stop:
            function, text, moment, visit = stop
            until = f"{_MOMENTS[moment]} `{text}` in {function}" + f" (time {visit})" * (visit > 1)
        told.append(f"{who} {until}")
    return tuple(told)


def _effect(proved: Proved, calls: Sequence[str], *, quotes: bool) -> str:
    root, _, path = proved.path.partition("\t")
    sort, _, name = root.partition(" ")
    value, *others = (
        each[:_LONGEST] + "..." * (len(each) > _LONGEST) for each in (proved.value, *proved.serial)
    )
    usual, serially = " or ".join(others), "one after the other"
    if sort == trials.DISTINCT:
        return f"the two make {value} objects for `{_short(name)}`; {serially}, they make {usual}"
    what = f"`{path.replace('{}', _short(name), 1) if quotes else _short(name)}` ends as"
    if sort != trials.FIELD:
        who = f"{'AB'[int(name)]}'s `{calls[int(name)]}`"
        if sort == trials.RAISED:
            return f"{who} raises {value}; {serially}, it raises {usual}"
        part = path.replace(f"results[{name}]", "result", 1)
        what = f"{who} returns" if sort == trials.RESULT else f"{who} hands on"
        what += f" `{part}` as" * (quotes and part != "result")
    if quotes:
        return f"{what} {value}; {serially}, it is {usual}"
    return f"{what} something that neither order of the two calls gives"


def _script(trial: Trial, proved: Proved, speller: Speller, earlier: Sequence[Call]) -> Script:
    root, _, path = proved.path.partition("\t")
    sort, _, name = root.partition(" ")
    for call in earlier:
        text = speller.call(call)
        speller.set_up.append(text)
    calls = [speller.call(each.call) for each in trial.parties]
    bodies: list[tuple[str, ...]] = [(f"return {each}",) for each in calls]
    for at, party in enumerate(trial.parties):
        if party.call.code.co_flags & 0x20 and not calls[at].startswith("list("):
            bodies[at] = f"with {calls[at]}:", "    pass"  # a generator that is a context manager
    if sort == trials.HANDED:
        raise Unwritable("it shows only in what the package hands to other code")
    if sort == trials.RAISED:
        observed = f"isinstance(results[{name}], Exception) and type(results[{name}]).__name__"
    elif sort == trials.RESULT:
        observed = path
    else:
        holder = trial.holders(trials.SERIAL[0]).get(name)
        if holder is None or holder.is_variable or not holder.name.isidentifier():
            raise Unwritable(f"no test can see {_short(name)}")
        field = f"{speller.value(holder.owner)}.{holder.name}"
        observed = path.replace("{}", field, 1)
        if sort == trials.DISTINCT:
            held = (
                f"list({field}.values())"
                if hasattr(type(holder.value()), "values")
                else f"[{field}]"
            )
            bodies = [(each, f"return {held}") for each in calls]
            observed = "len({id(each) for held in results for each in held})"
    set_up = tuple(speller.set_up)
    return Script(tuple(sorted(speller.imports)), set_up, tuple(bodies), observed, proved.turns)


def scripts(
    trial: Trial, proved: Proved, speller: Callable[[], Speller], earlier: Sequence[Call]
) -> tuple[list[Script], str]:
    """Or else why there is none. It makes the calls, so it must be contained."""
    found, why = [], ""
    for before in ((), [trial.parties[0].call], *([each] for each in earlier)):
        try:
            found.append(_script(trial, proved, speller(), before))
        except Unwritable as error:
            why = why or str(error)
    return found, why


def settled(name: str, trial: Trial, proved: Proved, is_ours: Callable[[str], bool]) -> Settled:
    words = []
    for quotes in (False, True):
        spell = partial(Speller(is_ours, None).call, has_arguments=quotes)
        calls = [spell(each.call) for each in trial.parties]
        words.append((_effect(proved, calls, quotes=quotes), _turns(proved, calls)))
    return Settled(name, "failed", *words[0], *words[1], proved.hazard, path=tuple(sys.path))
