// The data that `page.py` describes, with its indexes turned into references.

const report = JSON.parse(document.getElementById("data").textContent);

function linkReport({ owners, sets, fields, aliases, functions, files }) {
  const pick = (table, indexes) => indexes.map((index) => table[index]);
  const spot = (pair) => pair && { file: files[pair[0]], line: pair[1] };

  for (const each of functions) each.spot = spot(each.spot);
  for (const field of fields) {
    field.owner = owners[field.owner];
    field.set = sets[field.set] ?? null;
    field.uses = field.uses.map(([by, at, writes, locks, count]) => (
      { field, function: functions[by], spot: spot(at), writes, locks, count }
    ));
    for (const witness of field.witnesses) {
      witness.user = functions[witness.user];
      witness.used_at = spot(witness.used_at);
      witness.writer = functions[witness.writer];
      witness.written_at = spot(witness.written_at);
    }
  }
  sets.forEach((set, index) => {
    set.number = index + 1;
    set.owner = owners[set.owner];
    set.fields = pick(fields, set.fields);
    set.ties = set.ties.map(([by, tied]) => (
      { function: functions[by], fields: pick(fields, tied) }
    ));
  });
  for (const alias of aliases) {
    alias.field = fields[alias.field];
    alias.target = owners[alias.target];
    alias.sets = pick(sets, alias.sets);
  }
  for (const owner of owners) {
    const { extent } = owner;
    owner.spot = spot(owner.spot);
    owner.extent = extent && { file: files[extent[0]], first: extent[1], last: extent[2] };
    owner.fields = pick(fields, owner.fields);
    owner.sets = pick(sets, owner.sets);
    owner.aliases = pick(aliases, owner.aliases);
    owner.aliased_by = pick(aliases, owner.aliased_by);
    owner.single_threaded = pick(functions, owner.single_threaded);
    for (const unit of owner.units) {
      unit.function = functions[unit.function];
      unit.set = sets[unit.set];
    }
    owner.matrix = owner.matrix.map(([by, reads, writes]) => (
      { function: functions[by], reads: pick(fields, reads), writes: pick(fields, writes) }
    ));
  }
  const usesByFile = groupBy(fields.flatMap((field) => field.uses), (use) => use.spot.file);
  for (const file of files) file.uses = groupBy(usesByFile.get(file) ?? [], (use) => use.spot.line);
}

linkReport(report);

const ownersByName = new Map(report.owners.map((owner) => [owner.name, owner]));
const filesByPath = new Map(report.files.map((file) => [file.path, file]));

const hasUnguardedSet = (owner) => owner.sets.some((set) => !set.guard.length);

/** A function's or field's name without what the page of `owner` already says. */
function nameWithin(owner, name) {
  if (!owner) return name;
  const prefixes = [`${owner.name}.<locals>.`, `${owner.name}.`, `${owner.module}.`];
  return name.slice(prefixes.find((prefix) => name.startsWith(prefix))?.length ?? 0);
}
