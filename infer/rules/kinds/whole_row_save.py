from atomicinfer.infer.model import short
from atomicinfer.infer.rules import remedies
from atomicinfer.infer.rules.candidates import Candidate
from atomicinfer.infer.rules.hazards import Harm, Kind, Story
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import Advice, Words


class WholeRowSave(Kind):
    name, title, precedence = "whole-row-save", "Whole-row save", 65
    meaning = "A save writes every column, and so can undo a change to one that it left alone."
    is_for_stores = True

    def tell(self, candidate: Candidate, sharing: Sharing) -> Story | None:
        return Story(Harm.STALE) if candidate.second.stored.is_written_back else None

    def message(self, candidate: Candidate, words: Words) -> str:
        return (
            f"{words.who} saves a whole row, and so writes back columns that it only read. If "
            f"{words.other} changes {short(candidate.rival.use.field)} in between, that is undone."
        )

    def advice(self, candidate: Candidate, words: Words) -> Advice:
        locking = remedies.locking(candidate.second)
        return Advice(f"Save only what has changed, with save(update_fields=[...]). Or {locking}.")
