"use strict";
const figures = JSON.parse(document.getElementById("figures").textContent);
const PRINT_WIDTH = 670;

function hasWebGl() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

const drawn = Object.entries(figures).map(([name, figure]) => {
  if (figure.data.some((trace) => trace.type === "scattergl") && !hasWebGl()) {
    for (const trace of figure.data) trace.type = "scatter";
  }
  return Plotly.newPlot(name, figure.data, figure.layout, {
    responsive: true,
    displaylogo: false,
    scrollZoom: name === "map",
    displayModeBar: name === "map",
    modeBarButtons: [["pan2d", "zoom2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]],
  });
});
Promise.all(drawn).then(() => { document.body.dataset.ready = "yes"; });

const heights = Object.entries(figures).map(([name, figure]) => [name, figure.layout.height]);
for (const printing of [true, false]) {
  addEventListener(printing ? "beforeprint" : "afterprint", () => {
    for (const [name, height] of heights) {
      Plotly.relayout(name, printing
        ? { width: PRINT_WIDTH, height: Math.min(height, name === "map" ? 430 : 310) }
        : { width: null, height, autosize: true });
    }
  });
}

// A bus's number comes before its name, and a whole name before a part of one.
function findBus(query) {
  const buses = figures.map.data.flatMap((trace) =>
    (trace.customdata || []).map(([bus, name], at) => (
      { bus, name: name.toLowerCase(), x: trace.x[at], y: trace.y[at], about: trace.hovertext[at] }
    )));
  const name = query.toLowerCase().replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const found = buses.find((each) => String(each.bus) === query)
    || buses.find((each) => each.name === name)
    || buses.find((each) => each.name.includes(name));
  return found && { ...found, reach: Math.min(550, 2500 / Math.sqrt(buses.length)) };
}

document.getElementById("find")?.addEventListener("submit", (event) => {
  event.preventDefault();
  const query = event.target.elements.bus.value.trim();
  const found = query && findBus(query);
  event.target.elements.answer.value = found ? `Bus ${found.bus}` : query && "No such bus";
  Plotly.relayout("map", found ? {
    "xaxis.range": [found.x - found.reach, found.x + found.reach],
    "yaxis.range": [found.y - found.reach / 2, found.y + found.reach / 2],
    annotations: [{ x: found.x, y: found.y, text: found.about, ay: -60, bgcolor: "#fff", bordercolor: "#1b2430", borderpad: 4 }],
  } : { "xaxis.autorange": true, "yaxis.autorange": true, annotations: [] });
});

const collator = new Intl.Collator("en", { numeric: true });

function compare(one, other) {
  const difference = Number(one.replace(/[,%]/g, "")) - Number(other.replace(/[,%]/g, ""));
  return Number.isNaN(difference) ? collator.compare(one, other) : difference;
}

for (const heading of document.querySelectorAll("th:has(button)")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
    rows.sort((one, other) => sign * compare(one[0], other[0]));
    body.replaceChildren(...rows.map((pair) => pair[1]));
  });
}
