// The list of pages. On a narrow screen it hides behind the menu button.

class Sidebar {
  #element = document.getElementById("sidebar");
  #button = document.getElementById("menu");
  #links = [];
  #current = null;

  constructor() {
    const notable = report.owners.filter((owner) => !isCalm(owner));
    const modules = [...groupBy(notable, (owner) => owner.module)];
    const calm = report.owners.filter(isCalm);
    const files = report.files.filter((file) => file.lines);
    const count = (items) => h("span.quiet", formatted(items.length));
    this.#element.append(
      h(
        "ul.plain",
        this.#item(address("overview"), "Overview"),
        this.#item(address("findings"), "Findings", count(openFindings)),
        report.audit && this.#item(address("safety"), "Thread safety"),
        this.#item(address("aliases"), "Aliases", count(report.aliases)),
        this.#item(address("locks"), "Lock order", count(report.lock_graph?.orders ?? [])),
      ),
      ...modules.map(([module, owners]) =>
        this.#group(h("code", dotted(module)), owners.map((owner) => this.#ownerItem(owner))),
      ),
    );
    if (calm.length) {
      const items = calm.map((owner) => this.#item(ownerAddress(owner), shortName(owner.name)));
      const summary = h("summary", `${formatted(calm.length)} with no set`);
      this.#element.append(h("details", summary, h("ul.plain", items)));
    }
    if (files.length) {
      // The end of a long path says more than its start.
      const tail = (file) => file.path.split(/[\\/]/).slice(-2).join("/");
      const items = files.map((file) => this.#item(placeAddress({ file }), tail(file)));
      this.#element.append(this.#group("Source files", items));
    }
    this.#button.addEventListener("click", () => this.#setOpen(!this.#isOpen()));
  }

  /** Marks the link to the page at `href`. */
  follow(href) {
    this.#current?.removeAttribute("aria-current");
    this.#current = this.#links.find((link) => link.getAttribute("href") === href);
    this.#current?.setAttribute("aria-current", "page");
    this.#current?.closest("details")?.setAttribute("open", "");
    // `scrollIntoView` would also move the point from which Tab starts.
    const { scrollTop, clientHeight } = this.#element;
    const top = this.#current?.offsetTop ?? scrollTop;
    if (top < scrollTop || top > scrollTop + clientHeight - 32) {
      this.#element.scrollTop = top - clientHeight / 2;
    }
    this.#setOpen(false);
  }

  step(distance) {
    this.#links[this.#links.indexOf(this.#current) + distance]?.click();
  }

  close() {
    if (this.#isOpen()) this.#button.focus();
    this.#setOpen(false);
  }

  #isOpen() {
    return this.#element.classList.contains("open");
  }

  #setOpen(open) {
    this.#element.classList.toggle("open", open);
    this.#button.setAttribute("aria-expanded", String(open));
  }

  #group(title, items) {
    return h("div", h("h2", title), h("ul.plain", items));
  }

  #item(href, label, ...signs) {
    const link = h("a", { href }, h("span.label", { title: label }, label), signs);
    this.#links.push(link);
    return h("li", link);
  }

  #ownerItem(owner) {
    const worst = owner.findings[0]?.severity;
    const flag = (level, title) => {
      const element = sign(level);
      element.title = element.ariaLabel = title;
      return element;
    };
    return this.#item(
      ownerAddress(owner),
      { module: "(globals)", function: `${owner.label}()` }[owner.kind] ?? owner.label,
      owner.aliases.some((alias) => alias.ambiguous) && flag("choice", "An alias to decide"),
      worst && flag(SEVERITY_SIGNS[worst], `Has a finding: ${worst}`),
    );
  }
}
