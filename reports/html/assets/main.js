// Shows the view that the address names.
//
// A view takes a route and returns { title, element, select }, or null if the report has no such
// thing. `select`, if there is one, marks what the rest of the route names and returns the
// elements to bring into sight; the last of them takes the focus. A view that the sidebar does not
// list also returns the address of its `parent`.

const VIEWS = new Map([
  ["overview", overviewView],
  ["findings", findingsView],
  ["finding", findingView],
  ["safety", safetyView],
  ["aliases", aliasesView],
  ["locks", locksView],
  ["owner", ownerView],
  ["source", sourceView],
]);

const main = document.getElementById("main");
const sidebar = new Sidebar();
const programTitle = document.title;
const scrollOffsets = new Map();
let shown = null;

function missingView() {
  const title = "Not in this report";
  const link = h("a", { href: address("overview") }, "See the overview.");
  const explanation = h("p", "The link may come from another run. ", link);
  return { title, element: h("div.page", h("h1", title), explanation) };
}

function navigate() {
  const route = currentRoute();
  const page = address(route.view, { name: route.name });
  const previous = shown;
  if (page !== shown?.page) {
    if (shown) scrollOffsets.set(shown.page, main.scrollTop);
    shown = { page, ...(VIEWS.get(route.view)?.(route) ?? missingView()) };
    main.replaceChildren(shown.element);
    main.scrollTop = scrollOffsets.get(page) ?? 0;
    document.title = `${shown.title} · ${programTitle}`;
  }
  sidebar.follow(shown.parent ?? page);
  const targets = shown.select?.(route) ?? [];
  for (const target of targets) bringIntoSight(target);
  if (targets.length) targets.at(-1).focus({ preventScroll: true });
  else if (previous !== shown) focusContent();
}

/** Focuses the pane that scrolls, so that the arrow keys work at once. */
function focusContent() {
  (main.querySelector(".owner-details") ?? main).focus({ preventScroll: true });
}

/** Scrolls only if it must, so that a click does not move what was clicked. */
function bringIntoSight(element) {
  const { top, bottom } = element.getBoundingClientRect();
  if (top < main.getBoundingClientRect().top + 48 || bottom > innerHeight - 48) {
    element.scrollIntoView({ block: "center", inline: "nearest" });
  }
}

addEventListener("hashchange", navigate);
addEventListener("click", (event) => {
  // A link to the current address fires no `hashchange`, though its target may be out of sight.
  if (event.target.closest?.("a[href]")?.hash === location.hash) navigate();
});
document.getElementById("skip").addEventListener("click", focusContent);
setUpKeys(sidebar);
setUpTheme();
navigate();
