"""Says what a plan leaves to the user, and why."""

from collections.abc import Iterator

from atomicinfer.infer.model import Position
from atomicinfer.source.annotate.decorators.planning import Plan
from atomicinfer.source.annotate.limits import left_alone
from atomicinfer.source.program.escapes import escapes

_ADVICE = "put its uses of the set in one `with holding(...)`"


def describe(plan: Plan) -> list[str]:
    lines = [
        *plan.remarks,
        *(f"left the set {name}: {reason}" for name, reason in plan.withdrawn.items()),
        *_functions(plan),
        *(left_alone(each, why) for each in plan.alarms if (why := plan.why_it_stays(each))),
    ]
    return list(dict.fromkeys(lines))


def _functions(plan: Plan) -> Iterator[str]:
    for function in plan.refused:
        place = f"{function.module.path}:{function.node.lineno}"
        yield f"left {function.name} ({place}): it {plan.obstacles[function]}; {_ADVICE}"
    told = {function.name for function in plan.refused}
    for name, positions in plan.uncovered().items():
        for file, line, user in sorted((p.file, p.line, p.function) for p in positions):
            if user not in told:
                told.add(user)
                ran = plan.recorded.at(Position(file, line, user))
                reason = f"{plan.obstacles[ran]} and " if ran and ran in plan.obstacles else ""
                reason += f"uses {name} outside a unit of work"
                yield f"left {user} ({file}:{line}): it {reason}; {_ADVICE}"
    for function in plan.kinds.bodies:
        if function.module.path not in plan.recorded.off_limits:
            for line, message in escapes(plan.kinds, function):
                yield f"left {function.name} ({function.module.path}:{line}): {message}"
