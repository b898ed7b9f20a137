"""The evidence rules, from observations to annotations and findings."""

from atomicinfer.infer.annotations import Annotations, by_field
from atomicinfer.infer.evidence import findings, formation, hazards, invariants
from atomicinfer.infer.evidence.sharing import Sharing
from atomicinfer.infer.model import Finding


def apply(sharing: Sharing) -> tuple[Annotations, list[Finding]]:
    # What goes wrong with one field bears on the sets, and the sets on what else goes wrong.
    found = [
        *hazards.split_actions(sharing),
        *hazards.iterations(sharing),
        *hazards.publications(sharing),
        *invariants.early_flags(sharing),
    ]
    compound = {field for hazard in found if hazard.severity != "note" for field in hazard.fields}
    annotations = formation.form(sharing, compound)
    sets = by_field(annotations.atomic_sets)
    found += invariants.related_fields(sharing, sets)
    found += invariants.skipped_locks(sharing, sets)
    found += hazards.bare_races(sharing, sets)
    return annotations, findings.collect(found, sharing, sets)
