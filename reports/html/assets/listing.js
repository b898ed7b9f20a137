// Highlighted source. Only the lines that matter are drawn; the rest wait behind folds.

const CONTEXT_LINES = 3;
const UNFOLD_LINES = 500;

const styled = (style, text) => (style ? h(`span.token-${style}`, text) : text);

/** One highlighted line without its indent, or null if the source was not recorded. */
function sourceLine({ file, line }) {
  if (!file.lines?.[line - 1]) return null;
  const draw = ([style, text], index) => styled(style, index ? text : text.trimStart());
  return h("code.quote", runsOf(file, line).map(draw));
}

class Listing {
  #shown = new Set();
  #rows = new Map();
  #code = h("div.code");

  /** With an `owner`, line links stay on its page and other owners' fields recede. */
  constructor(file, owner = null) {
    this.file = file;
    this.owner = owner;
    const path = h("code", dotted(file.path));
    const whole = owner && file.lines && h("a", { href: placeAddress({ file }) }, "Whole file");
    const body = file.lines
      ? h("div.code-scroll", { tabindex: 0, role: "group", "aria-label": file.path }, this.#code)
      : h("p.missing", "The source of this file was not recorded.");
    this.element = h("div.listing", h("header", path, whole), body);
  }

  /** Adds lines to those that the next `draw` shows. */
  include(first, last) {
    const end = Math.min(last, this.file.lines?.length ?? 0);
    for (let line = Math.max(first, 1); line <= end; line++) this.#shown.add(line);
  }

  includeAround(line, distance = CONTEXT_LINES) {
    this.include(line - distance, line + distance);
  }

  draw() {
    const total = this.file.lines?.length ?? 0;
    const parts = document.createDocumentFragment();
    let next = 1;
    for (const line of [...[...this.#shown].sort((a, b) => a - b), total + 1]) {
      // A fold is no shorter than the few lines that it would hide.
      if (line - next > CONTEXT_LINES) parts.append(this.#fold(next, line - 1));
      else for (; next < line; next++) parts.append(this.#row(next));
      if (line <= total) parts.append(this.#row(line));
      next = line + 1;
    }
    this.#code.replaceChildren(parts);
  }

  /** Draws an excerpt, with no folds around it. */
  drawOnly(first, last) {
    this.include(first, last);
    this.#code.replaceChildren(...[...this.#shown].map((line) => this.#row(line)));
  }

  /** Marks a line, if there is one, and the accesses of some fields. Returns the line's row. */
  select(line, fields = []) {
    const exists = Number.isInteger(line) && line >= 1 && line <= this.file.lines?.length;
    if (exists && !this.#rows.has(line)) {
      this.includeAround(line, 12);
      this.draw();
    }
    for (const [number, row] of this.#rows) {
      const uses = this.file.uses.get(number) ?? [];
      row.classList.toggle("current", number === line);
      row.classList.toggle("related", uses.some((use) => fields.includes(use.field)));
    }
    return this.#rows.get(line);
  }

  #fold(first, last) {
    // The fold at the top of a file opens upwards, next to the lines being read.
    const start = first === 1 ? Math.max(1, last - UNFOLD_LINES + 1) : first;
    const end = Math.min(last, start + UNFOLD_LINES - 1);
    const unfold = () => {
      this.include(start, end);
      this.draw();
      this.#rows.get(first === 1 ? end : start).focus();
    };
    const rest = start > first || end < last ? ` of ${formatted(this.file.lines.length)}` : "";
    const label = `Show lines ${formatted(start)}–${formatted(end)}${rest}`;
    return h("button.fold", { type: "button", onclick: unfold }, h("span", label));
  }

  #row(line) {
    if (!this.#rows.has(line)) this.#rows.set(line, this.#drawRow(line));
    return this.#rows.get(line);
  }

  #drawRow(line) {
    const uses = groupBy(this.file.uses.get(line) ?? [], (use) => use.field);
    const runs = withFields(runsOf(this.file, line), [...uses.keys()]);
    const named = new Set(runs.map(([style]) => style));
    const text = runs.map(([style, word]) =>
      uses.has(style) ? this.#mark(uses.get(style), word) : styled(style, word),
    );
    // A line can reach a field without naming it, as through a local name for its container.
    const unnamed = [...uses].filter(([field]) => !named.has(field));
    const href = placeAddress({ file: this.file, line }, this.owner);
    const findings = [...(this.file.findings.get(line) ?? [])];
    const toFixHere = findings.filter(({ position }) => position.place.file === this.file && position.place.line === line);
    const label = (finding) =>
      h(`a.line-finding.${finding.severity}`, { href: findingAddress(finding) }, finding.title);
    return h(
      `div.line${toFixHere.length ? `.flagged.${toFixHere[0].severity}` : ""}`,
      { tabindex: -1, "data-line": line },
      h(
        "span.gutter",
        h("a.number", { href, tabindex: -1 }, line),
        this.#mode(line),
        this.#flag(toFixHere[0] ?? findings[0]),
      ),
      h("span.text", text),
      unnamed.map(([field, each]) => h("span.unnamed", this.#mark(each, field.label))),
      toFixHere.map(label),
    );
  }

  #flag(finding) {
    if (!finding) return h("span.line-flag");
    const title = `${finding.title}: ${finding.message}`;
    return h("a.line-flag", { href: findingAddress(finding), title }, severitySign(finding.severity));
  }

  #isOwn(field) {
    return !this.owner || this.owner.fields.includes(field);
  }

  #mode(line) {
    const uses = (this.file.uses.get(line) ?? []).filter(
      ({ field }) => this.#isOwn(field) && (field.set || field.role === "non-atomic"),
    );
    if (!uses.length) return h("span.mode");
    return uses.some((use) => use.writes)
      ? h("span.mode.writes", { title: "Writes shared state" }, "W")
      : h("span.mode", { title: "Reads shared state" }, "R");
  }

  #mark(uses, word) {
    const { field } = uses[0];
    const details = uses.map(({ writes, locks, count, contended }) => {
      const unlocked = contended ? "with no lock always held" : "with no other thread competing";
      const held = locks.length ? `holding ${locks.join(", ")}` : unlocked;
      return `${writes ? "Written" : "Read"} ${counted(count, "time")} ${held}`;
    });
    return h(
      `a.mark.${fieldTone(field)}${this.#isOwn(field) ? "" : ".foreign"}`,
      {
        href: useAddress(uses[0]),
        title: [field.name, ...details].join("\n"),
        "data-tag": field.set ? `S${field.set.number}` : field.role === "non-atomic" && "N",
      },
      word,
    );
  }
}
