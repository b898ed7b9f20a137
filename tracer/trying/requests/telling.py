"""Puts the proof of two requests into words."""

from atomicinfer.tracer.trying.orders import Request, Settled
from atomicinfer.tracer.trying.requests.trials import BODY, STATUS, Proved
from atomicinfer.tracer.trying.trials import line_of

_LONGEST = 80  # of a value that is quoted
_SERIALLY = "one after the other"
_UNWRITABLE = "it needs the application and the database that the tests set up"


def _cut(text: str) -> str:
    return text[:_LONGEST] + "..." * (len(text) > _LONGEST)


def _statuses(outcome: dict[str, str], known: dict[str, str]) -> str:
    return " and ".join(outcome.get(f"{p}{STATUS}") or known[f"{p}{STATUS}"] for p in (0, 1))


def _effect(proved: Proved, *, quotes: bool) -> str:
    own, *others = proved.outcomes
    statuses = [_statuses(each, proved.whole) for each in proved.outcomes]
    if statuses[0] not in statuses[1:]:
        usual = ", or ".join(dict.fromkeys(statuses[1:]))
        return f"A and B answer {statuses[0]}; {_SERIALLY}, they answer {usual}"
    alone = (path for path in own if all(each[path] != own[path] for each in others))
    path = next(alone, None)
    if path is None:
        return "the answers and the rows together are those of neither order of the two"
    is_count = "." not in path and "\t" not in path
    what = f"`{path}` ends with" if is_count else f"`{path}` ends as"
    what = f"{'AB'[int(path[0])]} answers" if path.endswith(BODY) else what
    if not (quotes or is_count):
        return f"{what} something that neither order of the two requests gives"
    usual = " or ".join(dict.fromkeys(_cut(each[path].strip()) for each in others))
    return f"{what} {_cut(own[path].strip())}{' rows' * is_count}; {_SERIALLY}, it is {usual}"


def _request(request: Request, *, quotes: bool) -> str:
    return f"`{request.method} {_cut(request.path)}`" if quotes else f"a {request.method} request"


def _turns(proved: Proved, *, quotes: bool) -> tuple[str, ...]:
    own, rival = proved.requests
    function, text = line_of(proved.step)
    sent = "the same request" if own == rival else _request(rival, quotes=quotes)
    return (
        f"A sends {_request(own, quotes=quotes)} up to its step `{text}` in {function}",
        f"B sends {sent} to its end",
        "A goes on to its end",
    )


def settled(name: str, proved: Proved) -> Settled:
    plain, quoted = ((_effect(proved, quotes=q), _turns(proved, quotes=q)) for q in (False, True))
    return Settled(name, "failed", *plain, *quoted, unwritable=_UNWRITABLE)
