"""Turns a note that was made to fail into an error."""

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Step, listed, short


def promote(note: Finding, steps: tuple[Step, ...], *, is_order_violation: bool) -> Finding:
    """`steps` are those that failed. It keeps its id, and the excuse that did not hold."""
    own = [each for each in steps if each.party == steps[0].party]
    rival = next(each for each in steps if each.party != steps[0].party)
    who, other = short(own[0].position.function), short(rival.position.function)
    does = " and then ".join(dict.fromkeys(each.action for each in own))
    fields = sorted({each.field for each in steps if each.field})
    if is_order_violation:
        kind = "order-violation"
        message = f"{who} {does}, and {other} {rival.action}. Only one order of the two works."
        fix = "Make the one that must come second wait for the other, with an Event or a join."
    else:
        kind = "atomicity-violation"
        message = (
            f"{who} {does}. Meanwhile {other} {rival.action}, and the outcome is one that "
            "neither order of the two gives."
        )
        lock = "an asyncio.Lock" if any(each.access == "await" for each in steps) else "one lock"
        where = listed(each.position.function for each in steps)
        fix = f"Hold {lock} across all that is done with {listed(fields)} in {where}."
    others = tuple(each for each in (note.steps, *note.other_steps) if each != steps)
    return replace(
        note,
        kind=kind,
        severity="error",
        message=message,
        fix=fix,
        position=own[0].position,
        steps=steps,
        other_steps=others,
    )
