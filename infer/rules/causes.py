"""Gathers the hazards that one change would mend, so that each cause gets one finding."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from atomicinfer.infer import graphs
from atomicinfer.infer.checking.suppression import Suppression
from atomicinfer.infer.rules import doubts
from atomicinfer.infer.rules.hazards import Hazard
from atomicinfer.infer.rules.sharing import Sharing


def of_alarms(
    hazards: list[Hazard], sharing: Sharing, silenced: Suppression
) -> Iterable[list[Hazard]]:
    """Hazards join if they have a label in common. Each also gets its doubt here."""
    causes = [list(each.kind.causes(each.candidate, sharing)) for each in hazards]
    sole = {own[0] for own in causes if len(own) == 1}
    sole |= {each.candidate.first.field for each in hazards if each.candidate.item}
    labels: dict[int, list[Hashable]] = {}
    for index, (hazard, own) in enumerate(zip(hazards, causes, strict=True)):
        # A hazard with two causes goes with a mistake on one of them, but joins no two mistakes.
        known = [each for each in own if each in sole]
        if len(known) == len(own) > 1:
            continue
        kind, candidate, position = hazard.kind, hazard.candidate, hazard.culprit
        uses = candidate.first, candidate.second
        # The same lines are one cause, on however many classes or containers they run.
        labels[index] = [index, tuple((u.position, u.column, u.op) for u in uses), *(known or own)]
        # So is one mistake with one set in one function, but silencing a part of that must not
        # hide the rest.
        is_symptom = 0 < len(known) < len(own)
        lines = position, *(use.position for use in uses)
        if not (is_symptom or silenced.covers(kind.name, kind.fields(candidate), lines)):
            sets = (sharing.sets[field] for field in candidate.fields if field in sharing.sets)
            labels[index] += ((kind.name, position.function, each.id) for each in sets)
    joined = graphs.components(labels.values())
    cause_of = {label: at for at, own in enumerate(joined) for label in own}
    grouped = defaultdict(list)
    for index in labels:
        doubt = doubts.find(hazards[index].candidate, sharing)
        grouped[cause_of[index]].append(hazards[index]._replace(doubt=doubt))
    return grouped.values()


def of_notes(hazards: list[Hazard]) -> Iterable[list[Hazard]]:
    """One for each field and reason. A racy cache says all there is to say of its field."""
    caches = {f for h in hazards if h.kind.name == "racy-cache" for f in h.candidate.fields}
    grouped = defaultdict(list)
    for each in hazards:
        if each.kind.name != "excused-race" or not each.candidate.fields <= caches:
            grouped[each.kind.name, each.excuse, min(each.candidate.fields)].append(each)
    return grouped.values()
