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

// A large grid's marks and lines are tiny, so they grow as the reader zooms in.
const FULL_SIZE = 12; // pixels, of a meter's mark
function growWithZoom(map) {
  const first = map.data.map(({ marker, line }) => (
    { size: marker?.size, outline: marker?.line?.width, width: line?.width }
  ));
  const most = Math.floor(FULL_SIZE / 2 / Math.min(...first.map(({ size }) => size ?? Infinity)));
  const span = () => map.layout.yaxis.range[1] - map.layout.yaxis.range[0];
  const whole = span();
  let growth = 1;
  map.on("plotly_relayout", () => {
    const wanted = Math.max(1, Math.min(Math.round(Math.sqrt(whole / span())), most));
    if (wanted === growth) return;
    growth = wanted;
    Plotly.restyle(map, {
      "marker.size": first.map(({ size }) => size && Math.min(size * growth, Math.max(size, FULL_SIZE))),
      "marker.line.width": first.map(({ outline }) => outline && Math.min(outline * growth, Math.max(outline, 1))),
      "line.width": first.map(({ width }) => width && width * Math.sqrt(growth)),
    });
  });
}
Promise.all(drawn).then(() => figures.map && growWithZoom(document.getElementById("map")));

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

// The points of the map's traces that have `key`, each with what `describe` makes of its value.
function places(key, describe) {
  return figures.map.data.flatMap((trace) => (trace[key] || []).map((value, at) => (
    { ...describe(value), x: trace.x[at], y: trace.y[at], about: trace.hovertext[at] }
  )));
}

// A bus's number comes before a name, and a whole name before a part of one.
function findPlace(query) {
  const buses = places("customdata", ([bus, name]) => ({ bus, title: `Bus ${bus}`, name }));
  const all = [...buses, ...places("ids", (name) => ({ title: "Meter found", name }))];
  const name = query.toLowerCase().replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const found = buses.find((each) => String(each.bus) === query)
    || all.find((each) => each.name.toLowerCase() === name)
    || buses.find((each) => each.name.toLowerCase().includes(name));
  return found && { ...found, reach: Math.min(550, 2500 / Math.sqrt(buses.length)) };
}

const finder = document.getElementById("find");
finder?.addEventListener("submit", (event) => {
  event.preventDefault();
  const query = finder.elements.bus.value.trim();
  const found = query && findPlace(query);
  finder.elements.answer.value = found ? found.title : query && "Not on the map";
  Plotly.relayout("map", found ? {
    "xaxis.range": [found.x - found.reach, found.x + found.reach],
    "yaxis.range": [found.y - found.reach / 2, found.y + found.reach / 2],
    annotations: [{ x: found.x, y: found.y, text: found.about, ay: -60, bgcolor: "#fff", bordercolor: "#1b2430", borderpad: 4 }],
  } : { "xaxis.autorange": true, "yaxis.autorange": true, annotations: [] });
});

const meterTable = finder && document.getElementById("meters");
meterTable?.classList.add("findable");
meterTable?.tBodies[0].addEventListener("click", (event) => {
  if (String(getSelection())) return; // the reader is copying text
  finder.elements.bus.value = event.target.closest("tr").cells[0].textContent;
  finder.requestSubmit();
  finder.scrollIntoView();
});

const collator = new Intl.Collator("en", { numeric: true });

function figureIn(text) {
  return text.trim() === "no bound" ? Number.MAX_VALUE : Number(text.replace(/[,%]/g, ""));
}

function compare(one, other) {
  const difference = figureIn(one) - figureIn(other);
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
