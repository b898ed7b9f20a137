"""Puts the proof of two requests into words."""

from atomicinfer.tracer.scheduling.parts import SERIALLY, Part, Sort, shortened
from atomicinfer.tracer.trying.plan import Failure, Request, Words, line_of
from atomicinfer.tracer.trying.requests.trials import Proved
from atomicinfer.tracer.trying.searching import Outcome

_UNWRITABLE = "it needs the application and the database that the tests set up"


def _statuses(outcome: Outcome) -> str:
    return " and ".join(outcome[Part(Sort.STATUS, party)] for party in "01")


def _effect(proved: Proved, *, quotes: bool) -> str:
    own, *others = proved.difference
    statuses = [_statuses(proved.outcome | each) for each in proved.difference]
    if statuses[0] not in statuses[1:]:
        usual = ", or ".join(dict.fromkeys(statuses[1:]))
        return f"A and B answer {statuses[0]}; {SERIALLY}, they answer {usual}"
    part = next((part for part in own if all(each[part] != own[part] for each in others)), None)
    if part is None:
        return "the answers and the rows together are those of neither order of the two"
    value, *serial = (shortened(each[part].strip()) for each in proved.difference)
    usual = f"{SERIALLY}, it is {' or '.join(dict.fromkeys(serial))}"
    if part.sort == Sort.ROWS:
        return f"`{part.name}` ends with {value} rows; {usual}"
    is_column = part.sort == Sort.FIELD
    what = f"`{part.name}` ends as" if is_column else f"{'AB'[int(part.name)]} answers"
    if quotes:
        return f"{what} {value}; {usual}"
    return f"{what} something that neither order of the two requests gives"


def _request(request: Request, *, quotes: bool) -> str:
    method = request.method
    return f"`{method} {shortened(request.path)}`" if quotes else f"a {method} request"


def failure(requests: tuple[Request, Request], proved: Proved) -> Failure:
    own, rival = requests
    function, text = line_of(proved.step)

    def words(*, quotes: bool) -> Words:
        sent = "the same request" if own == rival else _request(rival, quotes=quotes)
        turns = (
            f"A sends {_request(own, quotes=quotes)} up to its step `{text}` in {function}",
            f"B sends {sent} to its end",
            "A goes on to its end",
        )
        return Words(_effect(proved, quotes=quotes), turns)

    return Failure(proved.hazard, words(quotes=False), words(quotes=True), unwritable=_UNWRITABLE)
