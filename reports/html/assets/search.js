// Finding anything by name.

const MOST_RESULTS = 40;

const searchWords = (query) => query.toLowerCase().split(/\s+/).filter(Boolean);

const hasWords = (text, words) => words.every((word) => text.includes(word));

const findingText = ({ id, title, message, fields, position }) =>
  [id, title, message, ...fields, position.place.file.path].join(" ").toLowerCase();

function searchEntries() {
  const entry = (kind, name, href, text = name.toLowerCase()) => ({ kind, name, href, text });
  const functionEntry = ({ name, place }) => {
    const owner = ownerOfName(name);
    return entry("Function", name, placeAddress(place, owner));
  };
  return [
    ...openFindings.map((each) =>
      entry(
        capitalised(each.severity),
        `${each.title}: ${findingSubject(each)}`,
        findingAddress(each),
        findingText(each),
      ),
    ),
    ...rankedOwners.map((owner) => entry(KINDS[owner.kind], owner.name, ownerAddress(owner))),
    ...report.fields.map((field) => entry("Field", field.name, fieldAddress(field))),
    ...report.functions.filter((each) => each.place?.file.lines).map(functionEntry),
    ...report.files
      .filter((file) => file.lines)
      .map((file) => entry("File", file.path, placeAddress({ file }))),
  ];
}

class Search {
  #dialog = document.getElementById("search");
  #input = this.#dialog.querySelector("input");
  #list = this.#dialog.querySelector("[role=listbox]");
  #status = this.#dialog.querySelector("[role=status]");
  #entries = null;
  #chosen = 0;

  constructor() {
    this.#input.addEventListener("input", () => this.#draw());
    this.#input.addEventListener("keydown", (event) => this.#onKey(event));
    this.#list.addEventListener("click", () => this.#dialog.close());
  }

  open() {
    this.#entries ??= searchEntries();
    this.#dialog.showModal();
    this.#input.select();
    this.#draw();
  }

  #draw() {
    const words = searchWords(this.#input.value);
    const found = this.#entries.filter((entry) => hasWords(entry.text, words));
    // A name that ends in the last word is most likely the one meant.
    const isExact = ({ name }) => `.${name.toLowerCase()}`.endsWith(`.${words.at(-1)}`);
    const best = [...found.filter(isExact), ...found.filter((entry) => !isExact(entry))];
    const option = ({ kind, name, href }, index) =>
      h(
        "a",
        { href, id: `result-${index}`, role: "option", tabindex: -1 },
        h("span.name", dotted(name)),
        h("span.quiet", kind),
      );
    this.#list.replaceChildren(...best.slice(0, MOST_RESULTS).map(option));
    const shown = found.length > MOST_RESULTS ? `The first ${MOST_RESULTS} of ` : "";
    this.#status.textContent = shown + counted(found.length, "match", "matches");
    this.#choose(0);
  }

  #choose(index) {
    const options = [...this.#list.children];
    this.#chosen = options.length ? (index + options.length) % options.length : 0;
    options.forEach((option, number) => (option.ariaSelected = number === this.#chosen));
    options[this.#chosen]?.scrollIntoView({ block: "nearest" });
    this.#input.setAttribute("aria-activedescendant", options[this.#chosen]?.id ?? "");
  }

  #onKey(event) {
    if (event.key === "ArrowDown") this.#choose(this.#chosen + 1);
    else if (event.key === "ArrowUp") this.#choose(this.#chosen - 1);
    else if (event.key === "Enter") this.#list.children[this.#chosen]?.click();
    else return;
    event.preventDefault();
  }
}
