// Text that is meant to be pasted elsewhere.

/** `shown` gives the element to select where there is no clipboard. */
function copyButton(text, label, shown) {
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      // Frames and pages served over plain HTTP have no clipboard.
      getSelection().selectAllChildren(shown());
      button.textContent = "Selected";
    }
  };
  const reset = () => (button.textContent = label);
  const attributes = { type: "button", "aria-live": "polite", onclick: copy, onblur: reset };
  const button = h("button.button", attributes, label);
  return button;
}

/** `context` shows where the text goes, and is not copied. */
function snippet(text, context) {
  const code = h("code", text);
  const button = copyButton(text, "Copy", () => code);
  return h("div.snippet", h("pre", code, context && h("span.context", context)), button);
}

function annotationCard(owner) {
  const lines = owner.suggestions.flatMap((each) => each.lines);
  const names = [...new Set(lines.map((line) => line.match(/\w+/)[0]))].sort();
  // Most methods need the same line, so it is shown once above them all.
  const groups = groupBy(owner.suggestions, (each) => each.lines.join("\n"));
  const header = ({ method }) =>
    method ? ["def ", functionLink(method, owner)] : `class ${owner.label}`;
  const draw = ([text, places]) => snippet(text, joined(places.map(header), "\n"));
  return h(
    "div.card.annotations",
    snippet(`from atomicinfer.runtime import ${names.join(", ")}`),
    [...groups].map(draw),
  );
}
