// The page's interactive parts. Users' text only ever becomes text nodes.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const clusterTitle = (i) => (i < 0 ? "noise" : `cluster ${i} “${data.names[i]}”`);
document.documentElement.classList.add("scripted");

function make(tag, attributes, ...children) {
  const isDrawn = ["svg", "g", "path", "rect", "use"].includes(tag);
  const node = isDrawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function showTip(text, x, y) {
  const tip = byId("tip");
  tip.textContent = text;
  tip.hidden = !text;
  tip.style.left = `${Math.max(0, Math.min(x + 12, innerWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${y + 14}px`;
}

// Tables

function sortable(table) {
  const alphabet = new Intl.Collator("en", { numeric: true });
  const headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    const button = make("button", { type: "button" }, ...header.childNodes);
    header.append(button);
    header.addEventListener("click", () => {
      const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const rows = [...table.tBodies[0].rows].map((row) => {
        const text = row.cells[column].dataset.order ?? row.cells[column].textContent.trim();
        const figure = text.match(/^-?[\d,]*\.?\d+(e[-+]?\d+)?(?=$|[ %])/);
        return { row, text, number: figure ? Number(figure[0].replaceAll(",", "")) : NaN };
      });
      rows.sort((a, b) => sign * (a.number - b.number || alphabet.compare(a.text, b.text)));
      table.tBodies[0].append(...rows.map((each) => each.row));
    });
  });
}

// The objects

function box(places, y, kind) {
  if (places[0] < 0) return "";
  const line = (name, d) => make("path", { class: name, d });
  return make(
    "g",
    { class: kind },
    line("whisker", `M${places[0]} ${y}H${places[4]}`),
    line("box", `M${places[1]} ${y}H${places[3]}`),
    line("median", `M${places[2]} ${y - 4}v8`),
  );
}

function reasonText([variable, kind, own, usual, rival]) {
  const [name, unit] = data.scatter.variables[variable];
  if (kind === 2) return `The skew or the tails of ${name} are more like those of its cluster.`;
  const figure = `${kind ? "standard deviation" : "mean"} of ${name} is ${own} ${unit}`.trim();
  return `Its ${figure}. That is typically ${usual} in its cluster, and ${rival} in the other.`;
}

function objectDetail(k) {
  const { names, labels, memberships, axes, boxes, usual, reasons } = data.scatter;
  const [rival, ...why] = reasons[k];
  const label = labels[k];
  const parts = [
    make("h3", {}, names[k]),
    make("p", {}, `It is in ${clusterTitle(label)}, with a membership of ${memberships[k]}%.`),
  ];
  if (label >= 0 && why.length) {
    parts.push(
      make("p", {}, `Why there, and not in the next best, ${clusterTitle(rival)}:`),
      make("ul", {}, ...why.map((reason) => make("li", {}, reasonText(reason)))),
    );
  }
  const key = label < 0 ? "Its readings:" : "Its readings (above) and those of a typical member (below):";
  parts.push(make("p", { class: "faint" }, key));
  axes.forEach((axis, p) => {
    const drawing = make(
      "svg",
      { viewBox: "0 0 100 22", preserveAspectRatio: "none", "aria-hidden": true },
      box(boxes[k][p], 5, "own"),
      label < 0 ? "" : box(usual[label][p], 15, `c${label}`),
    );
    const ticks = axis.ticks.map(([place, text]) => make("span", { style: `left:${place}%` }, text));
    const caption = axis.label + (boxes[k][p][0] < 0 ? ": no readings" : "");
    const scale = make("div", { class: "ticks" }, ...ticks);
    parts.push(make("figure", {}, make("figcaption", {}, caption), drawing, scale));
  });
  return parts;
}

function colourBy(points, colouring, clusterLegend) {
  byId("centres").style.display = colouring ? "none" : "";
  const shape = (code) => `#m${(code + 5) % 5}`;
  const colour = (code) => `--c:${data.colours.at(code)}`;
  (colouring ? colouring.codes : data.scatter.labels).forEach((code, k) => {
    points[k].setAttribute("href", shape(code));
    points[k].setAttribute("style", colour(code));
  });
  if (!colouring) return byId("legend").replaceChildren(...clusterLegend);
  const entry = (text, code) => {
    const mark = make("use", { href: shape(code), style: colour(code) });
    return make("span", {}, make("svg", { viewBox: "-8 -8 16 16" }, mark), text);
  };
  const others = colouring.codes.includes(-1) ? [entry("others", -1)] : [];
  byId("legend").replaceChildren(...colouring.values.map(entry), ...others);
}

function scatter() {
  const svg = byId("scatter");
  const points = [...byId("points").children];
  const places = points.map((point) => [point.x.baseVal.value, point.y.baseVal.value]);
  const fromLeft = places.map((_, k) => k).sort((a, b) => places[a][0] - places[b][0]);
  let chosen = -1;
  const choose = (k) => {
    if (k < 0) return;
    chosen = k;
    byId("ring").setAttribute("cx", places[k][0]);
    byId("ring").setAttribute("cy", places[k][1]);
    byId("object").replaceChildren(...objectDetail(k));
  };
  const nearest = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const distances = places.map(([x, y]) => Math.hypot(x - at.x, y - at.y));
    const least = Math.min(...distances);
    return least < 20 ? distances.indexOf(least) : -1;
  };
  svg.addEventListener("pointermove", (event) => {
    const k = nearest(event);
    const text = k < 0 ? "" : `${data.scatter.names[k]} (${clusterTitle(data.scatter.labels[k])})`;
    showTip(text, event.clientX, event.clientY);
  });
  svg.addEventListener("pointerleave", () => showTip("", 0, 0));
  svg.addEventListener("click", (event) => choose(nearest(event)));
  svg.addEventListener("keydown", (event) => {
    const far = Math.ceil(points.length / 25);
    const step = { ArrowRight: 1, ArrowLeft: -1, ArrowUp: far, ArrowDown: -far }[event.key];
    if (!step) return;
    event.preventDefault();
    choose(fromLeft.at((fromLeft.indexOf(chosen) + step) % points.length));
  });
  const { colourings } = data.scatter;
  const [select, clusterLegend] = [byId("colour-by"), [...byId("legend").childNodes]];
  select.append(...colourings.map((each, at) => make("option", { value: at }, each.name)));
  select.closest("p").hidden = !colourings.length;
  select.addEventListener("change", () => colourBy(points, colourings[select.value], clusterLegend));
}

// The sensors

function sensorDetail(k, name) {
  const { strips, steps, header, episodes } = data.lookup;
  const labels = [...strips[k]].map((mark) => (mark === " " ? null : mark.codePointAt(0) - 49));
  const strip = make("svg", { id: "strip", viewBox: `0 0 ${labels.length} 1`, preserveAspectRatio: "none" });
  labels.forEach((label, x) => {
    if (label !== null) strip.append(make("rect", { x, width: 1, height: 1, fill: data.colours.at(label) }));
  });
  strip.addEventListener("pointermove", (event) => {
    const { left, width } = strip.getBoundingClientRect();
    const x = Math.min(Math.floor(((event.clientX - left) / width) * labels.length), labels.length - 1);
    const text = labels[x] === null ? "no data" : clusterTitle(labels[x]);
    showTip(`${steps[x]}: ${text}`, event.clientX, event.clientY);
  });
  strip.addEventListener("pointerleave", () => showTip("", 0, 0));
  const known = labels.filter((label) => label !== null);
  const shares = [...new Set(known)].sort((a, b) => a - b).map((label) => {
    const share = Math.round((100 * known.filter((other) => other === label).length) / known.length);
    return make("span", {}, make("span", { class: `chip c${label}` }), `${clusterTitle(label)} (${share}%)`);
  });
  const row = (cells, tag) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  const table = make("table", {}, make("thead", {}, row(header, "th")));
  table.append(make("tbody", {}, ...episodes[k].map((cells) => row(cells, "td"))));
  sortable(table);
  return [
    make("h3", {}, name),
    strip,
    make("p", { class: "ends faint" }, make("span", {}, steps[0]), make("span", {}, steps.at(-1))),
    make("p", { class: "legend" }, ...shares),
    episodes[k].length ? make("div", { class: "scroll" }, table) : make("p", {}, "This page has no episode of it."),
  ];
}

function lookup() {
  const rows = [...byId("sensors").tBodies[0].rows];
  const names = rows.map((row) => row.cells[0].textContent);
  const show = (k) => data.lookup && byId("sensor").replaceChildren(...sensorDetail(k, names[k]));
  rows.forEach((row, k) => row.querySelector("button")?.addEventListener("click", () => show(k)));
  byId("search").addEventListener("input", (event) => {
    const wanted = event.target.value.trim().toLowerCase();
    rows.forEach((row, k) => (row.hidden = !names[k].toLowerCase().includes(wanted)));
    const found = rows.flatMap((row, k) => (row.hidden ? [] : [k]));
    byId("found").textContent = wanted ? `${found.length} of ${rows.length} found` : "";
    const exact = found.find((k) => names[k].toLowerCase() === wanted);
    if (exact !== undefined || found.length === 1) show(exact ?? found[0]);
  });
}

document.querySelectorAll("table.sortable").forEach(sortable);
if (data.scatter) scatter();
if (byId("sensors")) lookup();
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
