"""Arrange an analysis as the data of the HTML report."""

from collections import defaultdict

from atomicinfer.infer import model
from atomicinfer.infer.model import Analysis, attribute_of, owner_of, whole
from atomicinfer.infer.rules.kinds import KINDS
from atomicinfer.reports import advice, safety
from atomicinfer.reports.html import decorators, graphs, page
from atomicinfer.reports.locator import Locator, Place
from atomicinfer.reports.text import counted, relative, source_lines


def build_page(analysis: Analysis, command: advice.Command = "run") -> page.Page:
    """Everything that the report shows. Names that the analysis leaves undescribed still appear."""
    return _Builder(analysis).build(command)


class _Builder:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.locator = Locator(analysis)
        self.described = {owner.name: owner for owner in analysis.owners}
        self.single_threaded = set(analysis.recording.single_threaded)
        self.owners: list[page.Owner] = []
        self.fields: list[page.Field] = []
        self.functions: list[page.Function] = []
        self.owner_ids: dict[str, int] = {}
        self.field_ids: dict[str, int] = {}
        self.function_ids: dict[str, int] = {}
        paths = dict.fromkeys(source.path for source in analysis.sources)
        self.file_ids = {path: index for index, path in enumerate(paths)}
        self.set_ids = {each.id: index for index, each in enumerate(analysis.atomic_sets)}

    def build(self, command: advice.Command) -> page.Page:
        analysis = self.analysis
        for owner in analysis.owners:
            self.owner(owner.name)
        # An owner lists its fields in the order in which they are first met.
        sets = [self.add_set(each) for each in analysis.atomic_sets]
        for name in analysis.non_atomic:
            self.field(name, "non-atomic")
        for name in analysis.constants:
            self.field(name, "constant")
        aliases = [self.add_alias(index, each) for index, each in enumerate(analysis.aliases)]
        for access in sorted(analysis.accesses, key=_line_of):
            self.add_access(access)
        for witness in analysis.witnesses:
            self.add_witness(witness)
        for unit in analysis.units_of_work:
            self.add_unit(unit)
        self.add_views()
        for guard in sorted(analysis.guards, key=lambda each: (each.suggested, each.position)):
            self.add_guard(guard)
        for name in analysis.recording.single_threaded:
            if (home := self.owner_ids.get(owner_of(name))) is not None:
                self.owners[home].single_threaded.append(self.function(name))
        for entry in self.owners:
            entry.matrix = self.matrix(entry)
        for name, suggestions in decorators.suggest(analysis).items():
            self.owners[self.owner(name)].suggestions = [
                page.Suggestion(self.function(method) if method else None, lines)
                for method, lines in suggestions
            ]
        findings = [self.finding(each, suppressed=False) for each in analysis.findings]
        findings += [self.finding(each, suppressed=True) for each in analysis.suppressed]
        lock_graph = graphs.lock_graph(analysis.lock_order, self.position)
        trust = [self.note(each) for each in advice.trust(analysis, command)]
        problem = advice.incompleteness(analysis)
        return page.Page(
            title=", ".join(analysis.recording.programs) or "Analysis",
            headline=advice.tally(analysis) or advice.sharing(analysis),
            banner=f"{problem.title}. {problem.action}" if problem else None,
            about=_about(analysis),
            figures=_figures(analysis),
            things_to_try=advice.things_to_try(analysis, command),
            trust=trust,
            seeks_findings=analysis.rules != "paper",
            findings=findings,
            alias_graph=graphs.alias_graph(aliases, self.fields, self.owners),
            lock_graph=lock_graph,
            owners=self.owners,
            sets=sets,
            fields=self.fields,
            aliases=aliases,
            functions=self.functions,
            files=self.files(),
            audit=_audit(analysis.audit) if analysis.audit else None,
        )

    def file(self, path: str) -> int:
        return self.file_ids.setdefault(path, len(self.file_ids))

    def place(self, place: Place | model.Position) -> page.Place:
        return self.file(place.file), place.line

    def position(self, position: model.Position) -> page.Position:
        return self.function(position.function), self.place(position)

    def owner(self, name: str, kind: model.OwnerKind = "class") -> int:
        if name not in self.owner_ids:
            self.owner_ids[name] = len(self.owners)
            kind = self.described[name].kind if name in self.described else kind
            module, label = self.split(name, kind)
            place = self.locator.owner(name)
            owner = page.Owner(name, module, label, kind, self.place(place) if place else None)
            if kind != "module" and (found := self.locator.definition(name)):
                owner.extent = (self.file(found[0]), found[1].first, found[1].last)
                owner.place = owner.place or (self.file(found[0]), found[1].header)
            self.owners.append(owner)
        return self.owner_ids[name]

    def split(self, name: str, kind: model.OwnerKind) -> tuple[str, str]:
        """An owner's module, and its name there."""
        if kind in ("module", "store"):
            return name if kind == "module" else "Tables and keys", name
        module = name.partition(".<locals>")[0].rpartition(".")[0]
        while module in self.described and self.described[module].kind == "class":
            module = module.rpartition(".")[0]
        return module, name.removeprefix(module + ".")

    def field(self, name: str, role: page.Role = "other", set_id: int | None = None) -> int:
        if name not in self.field_ids:
            self.field_ids[name] = len(self.fields)
            owner = self.owner(owner_of(name) or name)
            self.owners[owner].fields.append(len(self.fields))
            label = attribute_of(name) if "." in name else "(rows)"
            self.fields.append(page.Field(name, label, owner, role, set_id, [], []))
        return self.field_ids[name]

    def function(self, name: str) -> int:
        if name not in self.function_ids:
            self.function_ids[name] = len(self.functions)
            place = self.place(found) if (found := self.locator.function(name)) else None
            self.functions.append(page.Function(name, place, name in self.single_threaded))
        return self.function_ids[name]

    def add_set(self, atomic_set: model.AtomicSet) -> page.Set:
        index = self.set_ids[atomic_set.id]
        owner = self.owner(atomic_set.owner)
        self.owners[owner].sets.append(index)
        fields = [self.field(name, "member", index) for name in atomic_set.fields]
        # A subclass's set can hold inherited fields, which belong on its page too.
        self.owners[owner].fields += [
            each for each in fields if each not in self.owners[owner].fields
        ]
        members = dict(zip(atomic_set.fields, fields, strict=True))
        ties = [
            page.Tie(self.function(tie.function), [members[n] for n in tie.fields if n in members])
            for tie in atomic_set.ties
        ]
        guard = [relative(lock, atomic_set.owner) for lock in atomic_set.guarded_by]
        return page.Set(
            atomic_set.id, owner, fields, guard, ties, atomic_set.count, atomic_set.confidence
        )

    def add_alias(self, index: int, alias: model.Alias) -> page.Alias:
        field, target = self.field(alias.field), self.owner(alias.target)
        self.owners[self.fields[field].owner].aliases.append(index)
        self.owners[target].aliased_by.append(index)
        sets = [self.set_ids[name] for name in alias.target_sets if name in self.set_ids]
        return page.Alias(
            field, target, sets, alias.elements, alias.ambiguous, alias.count, alias.confidence
        )

    def add_access(self, access: model.Access) -> None:
        locks = [relative(lock, owner_of(access.field)) for lock in access.locks]
        function, place = self.position(access.position)
        use = page.Use(function, place, access.writes, locks, access.count, access.contended)
        self.fields[self.field(access.field)].uses.append(use)

    def add_witness(self, witness: model.Witness) -> None:
        field = self.fields[self.field(witness.field)]
        access, write = self.position(witness.access), self.position(witness.write)
        field.witnesses.append(page.Witness(*access, *write, witness.observed))

    def add_unit(self, unit: model.UnitOfWork) -> None:
        if (index := self.set_ids.get(unit.set)) is None:
            return
        function = self.function(unit.function)
        entry = page.Unit(function, unit.parameter, index, unit.count, unit.confidence)
        for name in {self.analysis.atomic_sets[index].owner, owner_of(unit.function)}:
            if name in self.owner_ids:
                self.owners[self.owner_ids[name]].units.append(entry)

    def add_views(self) -> None:
        indexes: dict[str, dict[str, int]] = defaultdict(dict)
        for view in self.analysis.views:
            indexes[view.owner][view.name] = len(indexes[view.owner])
        for view in self.analysis.views:
            entry = page.View(
                view.name,
                [self.field(name) for name in view.reads],
                [self.field(name) for name in view.writes],
                [self.function(name) for name in view.functions],
                [indexes[view.owner][name] for name in view.incompatible],
            )
            self.owners[self.owner(view.owner)].views.append(entry)
        for lock in self.analysis.lock_plan:
            own = indexes[lock.owner]
            reader = None if lock.reader is None else own[lock.reader]
            planned = page.ViewLock([own[name] for name in lock.views], reader)
            self.owners[self.owner(lock.owner)].lock_plan.append(planned)
        graphs.draw_views(self.owners)

    def add_guard(self, guard: model.Guard) -> None:
        owner = self.owner(owner_of(guard.function), self.locator.kind_of_owner(guard.position))
        entry = page.Guard(
            self.function(guard.function),
            guard.condition,
            [self.field(name) for name in guard.fields],
            self.place(guard.position),
            guard.suggested,
            guard.declaration,
        )
        self.owners[owner].guards.append(entry)

    def owners_of(self, finding: model.Finding) -> list[int]:
        """Those of its fields, and the class whose method it is in. A module's page is about its
        globals, so it gets the findings in its functions only if no other page does."""
        names = {owner_of(each) or each for each in whole(finding.fields)} & self.owner_ids.keys()
        home = owner_of(finding.position.function)
        if home in self.owner_ids:
            is_module = self.owners[self.owner_ids[home]].kind == "module"
            names |= set() if names and is_module else {home}
        return sorted(self.owner_ids[name] for name in names)

    def finding(self, finding: model.Finding, *, suppressed: bool) -> page.Finding:
        return page.Finding(
            id=finding.id,
            kind=finding.kind,
            title=KINDS[finding.kind].title,
            meaning=KINDS[finding.kind].meaning,
            severity=finding.severity,
            observed=finding.observed,
            needs_free_threading=finding.needs_free_threading,
            confirmation=_confirmation(finding),
            suppressed=suppressed,
            fields=finding.fields,
            owners=self.owners_of(finding),
            message=finding.message,
            fix=finding.fix,
            position=self.position(finding.position),
            parties=[
                page.Party(party.thread, [self.position(each) for each in party.stack], party.locks)
                for party in finding.threads
            ],
            steps=[
                page.Step(step.party, step.action, self.position(step.position), step.locks)
                for step in finding.steps
            ],
            created=self.position(finding.created_at) if finding.created_at else None,
        )

    def matrix(self, owner: page.Owner) -> list[page.MatrixRow]:
        """The owner's own functions in source order, then the outsiders."""
        rows: dict[int, page.MatrixRow] = {}
        for field in owner.fields:
            for use in self.fields[field].uses:
                row = rows.setdefault(use.function, page.MatrixRow(use.function, [], []))
                cells = row.writes if use.writes else row.reads
                if field not in cells:
                    cells.append(field)

        def order(row: page.MatrixRow) -> tuple[bool, page.Place, str]:
            function = self.functions[row.function]
            return owner_of(function.name) != owner.name, function.place or (0, 0), function.name

        return sorted(rows.values(), key=order)

    def note(self, note: advice.Advice) -> page.Note:
        details = [self.function(d) if d in self.single_threaded else d for d in note.details]
        return page.Note(note.level, note.title, note.action, details)

    def files(self) -> list[page.File]:
        lines = {source.path: source_lines(source.text) for source in self.analysis.sources}
        return [page.File(path, lines.get(path)) for path in self.file_ids]


def _confirmation(finding: model.Finding) -> page.Confirmation | None:
    if not (tried := finding.confirmation):
        return None
    turns = finding.proof.turns if finding.proof else ()
    return page.Confirmation(tried.outcome, advice.OUTCOMES[tried.outcome], tried.effect, turns)


def _audit(audit: model.Audit) -> page.Audit:
    tables = []
    for kind, title in safety.TITLES.items():
        rows = [
            page.Verdict(
                [(each.name, safety.name(each)) for each in row],
                *(row[0].safety, safety.label(row[0]), safety.detail(row[0]), row[0].finding),
            )
            for row in safety.rows(audit, kind)
        ]
        tables.append((title, safety.tally(safety.of_kind(audit, kind)), rows))
    heading = safety.title(audit), safety.coverage(audit), safety.summary(audit)
    return page.Audit(*heading, tables, audit.unreached, safety.markdown(audit).split("\n"))


def _line_of(access: model.Access) -> tuple[str, int]:
    return access.position.file, access.position.line


def _about(analysis: Analysis) -> list[str]:
    recording = analysis.recording
    return [
        *([advice.sharing(analysis)] if analysis.findings else []),
        counted(analysis.events, "event"),
        counted(recording.processes, "process", "processes"),
        *(f"Python {version}" for version in recording.pythons),
        f"{analysis.rules} rules",
    ]


def _figures(analysis: Analysis) -> list[tuple[int, str]]:
    figures = [
        (analysis.recording.shared_objects, "shared object", "shared objects"),
        (len(analysis.atomic_sets), "atomic set", "atomic sets"),
        (len(analysis.aliases), "alias", "aliases"),
        (len(analysis.units_of_work), "unit of work", "units of work"),
        (len(analysis.non_atomic), "non-atomic field", "non-atomic fields"),
    ]
    return [(number, one if number == 1 else many) for number, one, many in figures]
