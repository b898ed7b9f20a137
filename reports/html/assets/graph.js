// Draws a graph that `layout.py` has placed. It knows nothing of what the graph means.

const FRAME_SHARE = 0.65;
const LEAST_READABLE_SCALE = 0.7;

/**
 * `node` and `edge` take an index and return { href, title, marked, dashed }, each optional.
 * An edge that is `undirected` has no arrowhead.
 * Pointing at a node, or focusing it, fades all but its neighbours.
 */
function graphFigure(drawing, { label, node, edge }) {
  const nodes = drawing.nodes.map((each, index) => graphNode(each, node(index)));
  const edges = drawing.edges.map((each, index) => graphEdge(each, edge(index)));
  const [width, height] = drawing.size;
  const picture = svg(
    "svg.graph",
    { viewBox: `0 0 ${width} ${height}`, width, height, role: "group", "aria-label": label },
    edges,
    nodes,
  );
  const spotlight = (index) => {
    const near = new Set([nodes[index]]);
    drawing.edges.forEach(({ source, target }, number) => {
      if (source !== index && target !== index) return;
      near.add(edges[number]).add(nodes[source]).add(nodes[target]);
    });
    for (const part of [...nodes, ...edges]) {
      part.classList.toggle("faded", index !== null && !near.has(part));
    }
  };
  nodes.forEach((element, index) => {
    for (const type of ["pointerenter", "focus"]) {
      element.addEventListener(type, () => spotlight(index));
    }
    for (const type of ["pointerleave", "blur"]) {
      element.addEventListener(type, () => spotlight(null));
    }
  });
  return graphViewer(picture, drawing.size, nodes);
}

/** Scrolls a large picture, beginning at what is marked, and offers to shrink it. */
function graphViewer(picture, [width, height], nodes) {
  const setFitted = (fitted) => {
    picture.classList.toggle("fitted", fitted);
    fit.textContent = fitted ? "Actual size" : "Fit to view";
    const first = (picture.querySelector(".node.marked") ?? nodes[0]).getBBox();
    frame.scrollTo(first.x - frame.clientWidth / 4, first.y - frame.clientHeight / 2);
  };
  const toggle = () => setFitted(!picture.classList.contains("fitted"));
  const fit = h("button.button", { type: "button", hidden: true, onclick: toggle });
  const frame = h("div.graph-frame", { tabindex: 0 }, picture);
  const figure = h("figure.card.graph-figure", frame, fit);
  let knownWidth = 0;
  new ResizeObserver(() => {
    if (!figure.isConnected || figure.clientWidth === knownWidth) return;
    knownWidth = figure.clientWidth;
    // The figure must not change size while it is being observed.
    requestAnimationFrame(() => {
      const scale = Math.min(knownWidth / width, (innerHeight * FRAME_SHARE) / height);
      fit.hidden = scale >= 1;
      setFitted(scale >= LEAST_READABLE_SCALE);
    });
  }).observe(figure);
  return figure;
}

function graphNode({ label, centre: [x, y], size: [width, height] }, { href, title, marked }) {
  return svg(
    `a.node${marked ? ".marked" : ""}`,
    { href, tabindex: 0 },
    svg("title", title ?? label),
    svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 7 }),
    svg("text", { x, y: y + 4 }, label),
    marked && [
      svg("circle", { cx: x - width / 2 + 3, cy: y - height / 2, r: 7 }),
      svg("text.flag", { x: x - width / 2 + 3, y: y - height / 2 + 4 }, "!"),
    ],
  );
}

function graphEdge({ label, label_at: [x, y], points }, { href, title, marked, dashed, undirected }) {
  const [tipX, tipY] = points.at(-1);
  const baseX = undirected ? tipX : tipX - 9 * Math.sign(tipX - points.at(-2)[0]);
  const stops = [...points.slice(0, -1), [baseX, tipY]];
  const curves = stops.slice(1).map(([toX, toY], index) => {
    const [fromX, fromY] = stops[index];
    // Only a loop has two points one above the other, where it turns round.
    const middle = fromX === toX ? toX + 10 : (fromX + toX) / 2;
    return `C${middle} ${fromY} ${middle} ${toY} ${toX} ${toY}`;
  });
  return svg(
    `a.arrow${marked ? ".marked" : ""}${dashed ? ".dashed" : ""}`,
    { href, tabindex: -1 },
    svg("title", title ?? label),
    svg("path", { d: `M${points[0].join(" ")}${curves.join("")}` }),
    !undirected &&
      svg("polygon", { points: `${tipX},${tipY} ${baseX},${tipY - 4.5} ${baseX},${tipY + 4.5}` }),
    svg("text", { x, y }, label),
  );
}
