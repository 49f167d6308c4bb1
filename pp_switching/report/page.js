// The search box, and the map's controls. A name reaches the page only as text, never as markup.
const read = name => JSON.parse(document.getElementById(name)?.textContent ?? "null");
const elements = read("elements"), figure = read("figure"), map = document.querySelector(".map");
const MOST_FOUND = 12, REACH = 12; // pixels around an action's mark
const MARKS = {"x": "✖", "cross": "✚", "hexagram": "✶", "square-open": "□", "diamond": "◆",
  "triangle-up": "▲", "circle-open": "◯"};

function add(parent, tag, text = "", attributes = {}) {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}

// A label of plotly's has no tags but <b> and <br>, and no entities but these.
function describe(label, heading) {
  const panel = document.querySelector(".chosen"), signs = {amp: "&", lt: "<", gt: ">", "#36": "$", "#37": "%"};
  panel.replaceChildren();
  if (heading) add(panel, "b", heading + "\n");
  label.replaceAll("<br>", "\n").split(/<\/?b>/).forEach((part, at) =>
    add(panel, at % 2 ? "b" : "span", part.replace(/&(amp|lt|gt|#36|#37);/g, (_, name) => signs[name])));
}

// The axes' ranges around a point, `factor` times as long as now.
function around(factor, x, y) {
  return Object.fromEntries([["xaxis", x], ["yaxis", y]].map(([axis, middle]) => {
    const [low, high] = map._fullLayout[axis].range, half = factor * (high - low) / 2;
    middle ??= (low + high) / 2;
    return [`${axis}.range`, [middle - half, middle + half]];
  }));
}
const wholeGrid = () => ({"xaxis.range": [...figure.x], "yaxis.range": [...figure.y]});
const zoom = factor => Plotly.relayout(map, around(factor));

function pan(right, up) {
  const along = ([low, high], way) => (low + high) / 2 + way * (high - low) / 5;
  Plotly.relayout(map, around(1, along(map._fullLayout.xaxis.range, right), along(map._fullLayout.yaxis.range, up)));
}

// `place` is the name of a trace or, on a page without a map, of a section.
function show([name, id, place, point]) {
  location.hash = map ? "map" : place;
  const target = document.getElementById(map ? "map" : place);
  if (!map) target.open = true;
  target.scrollIntoView();
  (map ?? target.firstElementChild).focus({preventScroll: true});
  if (!map) return;
  const heading = name === id ? id : `${name} (${id})`, trace = map.data.find(one => one.name === place);
  if (!trace) {
    describe("It is out of service or not supplied, and so not on the map.", heading);
    return Plotly.relayout(map, {shapes: []});
  }
  const x = trace.x[point], y = trace.y[point], label = trace.hovertext[point], {xaxis, yaxis} = map._fullLayout;
  describe(place === "Branch figures" ? label.slice(label.indexOf("<br>") + 4) : label, heading);
  const ring = {type: "circle", xsizemode: "pixel", ysizemode: "pixel", xanchor: x, yanchor: y,
    x0: -16, x1: 16, y0: -16, y1: 16, line: {color: "#009E73", width: 4}};
  const across = (xaxis.range[1] - xaxis.range[0]) * Math.min(1, yaxis._length / xaxis._length);
  const isSmall = figure.near > figure.x[1] - figure.x[0];
  return Plotly.relayout(map, {shapes: [ring], ...isSmall ? wholeGrid() : around(figure.near / across, x, y)});
}

function addSearch() {
  const input = document.querySelector("search input"), list = document.querySelector("search ul");
  const plain = text => text.toLowerCase().replace(/\s+/g, " ").trim();
  let keys, found = [], chosen = 0;
  const close = () => { list.replaceChildren(); input.ariaExpanded = false; found = [] };
  const take = entry => { close(); show(entry) };
  function choose(place) {
    chosen = (place + found.length) % found.length;
    found.forEach((_, at) => { list.children[at].ariaSelected = at === chosen });
    input.setAttribute("aria-activedescendant", `found-${chosen}`);
    list.children[chosen].scrollIntoView({block: "nearest"});
  }
  function search() {
    close();
    const words = plain(input.value), ranks = [[], [], []]; // the whole name, its start, any part
    if (!words) return;
    keys ??= elements.map(([name, id]) => [plain(name), plain(id)]);
    keys.forEach(([name, id], at) => {
      if (name === words || id === words) ranks[0].push(at);
      else if (name.includes(words) || id.includes(words)) ranks[name.startsWith(words) ? 1 : 2].push(at);
    });
    const all = ranks.flat(), rest = all.length - MOST_FOUND;
    found = all.slice(0, MOST_FOUND).map(at => elements[at]);
    found.forEach((entry, at) => {
      const item = add(list, "li", entry[0] + " ", {role: "option", id: `found-${at}`});
      if (entry[1] !== entry[0]) add(item, "small", entry[1]);
      item.onclick = () => take(entry);
    });
    if (rest > 0 || !all.length) add(list, "li", all.length ? `and ${rest} more` : "Nothing has that name.");
    input.ariaExpanded = true;
    if (found.length) choose(0);
  }
  input.oninput = input.onfocus = search;
  input.onblur = close;
  list.onmousedown = event => event.preventDefault(); // the box keeps the focus until the click
  input.onkeydown = event => {
    const step = {ArrowDown: 1, ArrowUp: -1}[event.key];
    if (event.key === "Escape") close();
    else if (step && found.length) choose(chosen + step);
    else if (event.key === "Enter" && found.length) take(found[chosen]);
    else return;
    event.preventDefault();
  };
  document.addEventListener("click", event => {
    const row = getSelection().isCollapsed ? event.target.closest("tr") : null;
    const link = event.target.closest("a") ?? row?.querySelector("a");
    const entry = link && elements.find(([, id, place]) => map ? id === link.dataset.id : `#${place}` === link.hash);
    if (!entry) return;
    event.preventDefault();
    show(entry);
  });
}

function drawLegend() {
  const legend = document.querySelector(".legend");
  legend.replaceChildren();
  for (const {name, visible, showlegend, marker, line, x} of map.data) {
    if (visible !== true || showlegend === false || x[0] === null) continue;
    const item = add(legend, "span"), key = add(item, "i", marker ? MARKS[marker.symbol] : "");
    if (marker) key.style.color = marker.color;
    else key.style.borderTop = `${line.width + 1}px ${line.dash ? "dotted" : "solid"} ${line.color}`;
    item.append(name);
  }
}

// plotly's own buttons cannot take the focus, and do not wrap.
function addButtons(menus) {
  const bar = document.querySelector(".buttons"), group = () => add(bar, "div", "", {role: "group"});
  for (const menu of menus) {
    const row = group();
    menu.buttons.forEach(({label, args}, at) => {
      add(row, "button", label, {"aria-pressed": at === menu.active}).onclick = event => {
        for (const button of row.children) button.ariaPressed = button === event.target;
        Plotly.restyle(map, ...args).then(drawLegend);
      };
    });
  }
  const row = group(), reset = () => Plotly.relayout(map, wholeGrid());
  add(row, "button", "+", {"aria-label": "Zoom in"}).onclick = () => zoom(1 / 2);
  add(row, "button", "−", {"aria-label": "Zoom out"}).onclick = () => zoom(2);
  add(row, "button", "Whole grid").onclick = reset;
  const drags = add(row, "button", "Drag the map", {"aria-pressed": false, "class": "for-touch"});
  drags.onclick = () => { drags.ariaPressed = drags.ariaPressed !== "true" };
  // The wheel and a finger scroll the page, unless the reader asks for the map.
  const keep = (kind, isForMap) => map.addEventListener(
    kind, event => isForMap(event) || event.stopPropagation(), {capture: true, passive: true});
  keep("wheel", event => event.ctrlKey || event.metaKey);
  keep("touchstart", () => drags.ariaPressed === "true");
  const keys = {"ArrowLeft": () => pan(-1, 0), "ArrowRight": () => pan(1, 0), "ArrowUp": () => pan(0, 1),
    "ArrowDown": () => pan(0, -1), "+": () => zoom(1 / 2), "=": () => zoom(1 / 2), "-": () => zoom(2), "0": reset};
  map.onkeydown = event => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
}

// On a dense map, some branch under an action's mark is always nearer to the pointer.
function preferActions({clientX, clientY}) {
  const {xaxis, yaxis} = map._fullLayout, box = map.getBoundingClientRect();
  let nearest = REACH, mark;
  map.data.forEach((trace, curveNumber) => trace.meta === "action" && trace.x.forEach((x, pointNumber) => {
    const distance = Math.hypot(box.left + xaxis._offset + xaxis.l2p(x) - clientX,
      box.top + yaxis._offset + yaxis.l2p(trace.y[pointNumber]) - clientY);
    if (distance < nearest) [nearest, mark] = [distance, {curveNumber, pointNumber}];
  }));
  if (mark) Plotly.Fx.hover(map, [mark]);
  return !mark;
}

async function drawMap() {
  const {updatemenus = [], height, ...layout} = figure.layout;
  [figure.x, figure.y] = [[...layout.xaxis.range], [...layout.yaxis.range]];
  addButtons(updatemenus);
  await Plotly.newPlot(map, figure.data, {...layout, showlegend: false, margin: {...layout.margin, l: 0, r: 0, t: 0}},
    {displayModeBar: false, scrollZoom: true, doubleClick: "reset", responsive: true, showTips: false});
  map.on("plotly_beforehover", preferActions);
  map.on("plotly_click", ({points: [point]}) => describe(point.data.hovertext[point.pointNumber]));
  drawLegend();
  map.classList.add("drawn");
}

if (map) drawMap();
addSearch();
