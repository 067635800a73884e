"use strict";
// Users' text only ever goes into textContent.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31"];
const HEAT = [[84, 2, 163], [185, 50, 137], [244, 136, 73], [240, 249, 33]];
const AT_FIRST = 6;

function unpack(text, Type) {
  return new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
}

function colourOf(byte) {
  if (byte < 128) return [1.7 * byte, 1.7 * byte, 1.7 * byte];
  const at = Math.min((byte - 128) / 127, 0.999) * 3, low = Math.floor(at);
  return HEAT[low].map((value, i) => value + (at - low) * (HEAT[low + 1][i] - value));
}

function ticks(low, high) {
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), found = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) found.push(Number((i * step).toPrecision(6)));
  return found;
}

function drawCurves(svg, data, curves) {
  svg.replaceChildren();
  const add = (tag, attributes, text) => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text ?? "";
  };
  const edges = curves.flatMap((c) => c.mean.flatMap((m, i) => [m - 1.96 * c.sd[i], m + 1.96 * c.sd[i]]));
  const height = curves.flatMap((c) => c.mean).reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);
  const low = Math.min(0, -0.1 * height, ...edges), top = Math.max(0, -0.1 * height, ...edges);
  const high = top > low ? top : low + 1, first = data.lags[0], last = data.lags.at(-1);
  const x = (lag) => 62 + (488 * (lag - first)) / (last - first);
  const y = (value) => 275 - (265 * (value - low)) / (high - low);
  const points = (values) => values.map((v, i) => `${x(data.lags[i]).toFixed(1)},${y(v).toFixed(1)}`);
  for (const value of ticks(low, high)) {
    add("line", { x1: 62, x2: 550, y1: y(value), y2: y(value), stroke: value ? "#eee" : "#aaa" });
    add("text", { x: 56, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  for (const lag of ticks(first, last)) add("text", { x: x(lag), y: 293, "text-anchor": "middle" }, lag);
  add("text", { x: 306, y: 313, "text-anchor": "middle" }, "Time after onset (s)");
  add("text", { transform: "translate(13,142) rotate(-90)", "text-anchor": "middle" }, `Response (${data.unit})`);
  const canonical = points(data.canonical.map((v) => v * height)).join(" ");
  add("polyline", { points: canonical, fill: "none", stroke: "#767676", "stroke-dasharray": "5 4" });
  for (const { mean, sd, colour } of curves) {
    const [above, below] = [1.96, -1.96].map((k) => points(mean.map((m, i) => m + k * sd[i])));
    add("polygon", { points: [...above, ...below.reverse()].join(" "), fill: colour, opacity: 0.17 });
    add("polyline", { class: "curve", points: points(mean).join(" "), fill: "none", stroke: colour, "stroke-width": 2 });
  }
}

function startViewer(root) {
  const find = (selector) => root.querySelector(selector), data = JSON.parse(find("script").textContent);
  const [width, depth, count] = data.shape, plane = width * depth, size = data.lags.length;
  const picture = unpack(data.picture, Uint8Array), cells = unpack(data.cells, Uint32Array);
  const packed = unpack(data.curves, Int8Array), scales = unpack(data.scales, Float32Array);
  const z = unpack(data.z, Float32Array), places = unpack(data.places, Uint32Array);
  const canvas = find("canvas"), slider = find("input"), stride = 2 * size * data.conditions.length;
  const zoom = Math.min(340 / width, 380 / (depth * data.aspect));
  const position = (cell) => [cell % width, Math.floor(cell / width) % depth, Math.floor(cell / plane)];
  let values, chosen = 0, byHand = false;
  canvas.width = Math.round(width * zoom);
  canvas.height = Math.round(depth * zoom * data.aspect);
  slider.max = count - 1;
  slider.hidden = count === 1;

  const boxes = data.conditions.map((name) => {
    const label = find(".conditions").appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox" });
    box.onchange = () => { byHand = true; plot(); };
    label.append(box, ` ${name}`);
    return box;
  });

  function plot() {
    const part = (index) => Array.from(values.slice(index * size, (index + 1) * size));
    const all = boxes.map((box, i) => ({ box, mean: part(2 * i), sd: part(2 * i + 1) }));
    const peak = (curve) => Math.max(...curve.mean.map(Math.abs));
    if (!byHand) [...all].sort((a, b) => peak(b) - peak(a)).forEach((c, rank) => (c.box.checked = rank < AT_FIRST));
    const shown = all.filter((curve) => curve.box.checked);
    for (const curve of all) {
      const index = (all.length <= COLOURS.length ? all : shown).indexOf(curve);
      curve.colour = curve.box.checked ? COLOURS[index % COLOURS.length] : "transparent";
      curve.box.parentNode.style.borderColor = curve.colour;
    }
    drawCurves(find("svg"), data, shown);
  }

  function drawSlice() {
    const context = canvas.getContext("2d"), slice = Number(slider.value);
    const w = canvas.width / width, h = canvas.height / depth;
    for (let cell = 0; cell < plane; cell++) {
      const [i, j] = position(cell);
      context.fillStyle = `rgb(${colourOf(picture[slice * plane + cell]).map(Math.round)})`;
      context.fillRect(Math.floor(i * w), Math.floor((depth - 1 - j) * h), Math.ceil(w) + 1, Math.ceil(h) + 1);
    }
    const [i, j, k] = chosen < 0 ? [] : position(cells[chosen]);
    Object.assign(context, { strokeStyle: "#00e5ff", lineWidth: 2 });
    if (k === slice) context.strokeRect(i * w - 1, (depth - 1 - j) * h - 1, w + 2, h + 2);
    find(".where").textContent = data.affine ? data.sliceNames[slice] : "Vertices in the file's order, row by row";
  }

  function choose(index, remark = "") {
    const [i, j, k] = position(cells[(chosen = index)]);
    const place = data.affine
      ? `Voxel at ${data.affine.map((r) => Math.round(r[0] * i + r[1] * j + r[2] * data.slices[k] + r[3])).join(", ")} mm`
      : `Vertex ${places[index]}`;
    slider.value = k;
    values = Float32Array.from(packed.slice(index * stride, (index + 1) * stride), (v) => v * scales[index]);
    find(".status").textContent = place + (data.tested ? `; z = ${z[index].toFixed(1)}.` : ".") + remark;
    drawSlice();
    plot();
  }

  function chooseNear(i, j) {
    const distance = (cell) => {
      const [a, b, c] = position(cell);
      return (a - i) ** 2 + (b - j) ** 2 + 1e6 * (c - slider.value) ** 2;
    };
    const best = cells.reduce((found, cell, index) => (distance(cell) < distance(cells[found]) ? index : found), 0);
    const why = data.all ? "analysed one" : "one in this page, which holds only the strongest";
    choose(best, distance(cells[best]) ? ` This is the nearest ${why}.` : "");
  }

  canvas.onclick = (event) => chooseNear(
    Math.floor((event.offsetX / canvas.clientWidth) * width),
    depth - 1 - Math.floor((event.offsetY / canvas.clientHeight) * depth),
  );
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step || chosen < 0) return;
    event.preventDefault();
    const [i, j] = position(cells[chosen]);
    chooseNear(i + step[0], j + step[1]);
  };
  slider.oninput = drawSlice;
  for (const region of data.regions) {
    const button = find(".regions").appendChild(document.createElement("button"));
    button.textContent = region.name;
    button.onclick = () => {
      [chosen, values] = [-1, unpack(region.values, Float32Array)];
      find(".status").textContent = `Region ${region.name}.`;
      drawSlice();
      plot();
    };
  }
  choose(0);
}

document.querySelectorAll(".viewer").forEach(startViewer);
