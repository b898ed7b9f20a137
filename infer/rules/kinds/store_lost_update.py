from atomicinfer.infer.rules import remedies
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words
from atomicinfer.tracefile.events import Op


class StoreLostUpdate(Kind):
    name, title, precedence = "store-lost-update", "Lost update in a store", 41
    meaning = "A column or key is read, changed and written back, and a rival can write in between."
    is_for_stores = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        write = candidate.second
        is_update = write.op == Op.PUT and not write.stored.is_relative
        return Story(Harm.LOSS) if candidate.relation.feeds and is_update else None

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"{words.who} reads {words.what} and writes back a value made from what it read. "
            f"In between, {words.meanwhile}, and that update is lost."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        write, locking = candidate.second, remedies.locking(candidate.second)
        if candidate.relation.governs and write.container == "column":
            return Advice(f"The write depends on a check too, so {locking}.")
        return Advice(
            f"Let the store make the change, with {remedies.relative(write)}. Or {locking}."
        )
