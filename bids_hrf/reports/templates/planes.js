// The pictures to click on: three planes of a volume, or the sides of a cortex. Each of the two
// kinds has draw(), go(point) and name(), and calls moved(point) when the user picks another
// point. A point is the index of an analysed voxel or vertex.
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function add(parent, tag, properties = {}) {
  return Object.assign(parent.appendChild(document.createElement(tag)), properties);
}

// A canvas over (columns x rows) cells. pick(column, row) is called for a click or an arrow key.
function addPlane(parent, label, [columns, rows], [width, height], pick) {
  const box = add(parent, "div", { className: "plane" });
  box.style.cssText = `flex: ${width} 1 ${Math.min(0.8 * width, 160)}px; max-width: ${width}px`;
  const canvas = add(box, "canvas", { width: Math.round(1.5 * width), height: Math.round(1.5 * height), tabIndex: 0, ariaLabel: label });
  const plane = { box, caption: add(box, "span", { textContent: label }), at: null };
  const within = (value, count) => Math.max(0, Math.min(count - 1, Math.floor(value)));
  canvas.onclick = (event) => {
    const { left, top, width: w, height: h } = canvas.getBoundingClientRect();
    pick(within(((event.clientX - left) / w) * columns, columns), within(((event.clientY - top) / h) * rows, rows));
  };
  canvas.onkeydown = (event) => {
    if (!STEPS[event.key] || !plane.at) return;
    event.preventDefault();
    pick(within(plane.at[0] + STEPS[event.key][0], columns), within(plane.at[1] + STEPS[event.key][1], rows));
  };
  const context = canvas.getContext("2d");
  const paint = (w, h, colourAt, smooth) => {
    const image = new ImageData(w, h), layer = Object.assign(document.createElement("canvas"), { width: w, height: h });
    for (let cell = 0; cell < w * h; cell++) {
      const colour = colourAt(cell % w, Math.floor(cell / w));
      if (colour) image.data.set([...colour, 255], 4 * cell);
    }
    layer.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = smooth;
    context.drawImage(layer, 0, 0, canvas.width, canvas.height);
  };
  plane.draw = (greyShape, greyAt, colourAt, at) => {
    paint(...greyShape, (x, y) => Array(3).fill(greyAt(x, y)), true);
    paint(columns, rows, colourAt, false);
    if (!(plane.at = at)) return;
    const x = ((at[0] + 0.5) * canvas.width) / columns, y = ((at[1] + 0.5) * canvas.height) / rows;
    const gap = Math.max(canvas.width / columns, 7);
    Object.assign(context, { strokeStyle: "#3dff8b", lineWidth: 2 });
    context.beginPath();
    for (const [dx, dy] of Object.values(STEPS)) {
      context.moveTo(x + dx * gap, y + dy * gap);
      context.lineTo(x + dx * (gap + 22), y + dy * (gap + 22));
    }
    context.stroke();
  };
  return plane;
}

function volumePlanes(parent, data, moved) {
  const { shape, greyShape } = data, cells = [], cursor = [0, 0, 0];
  const index = Int32Array.from(data.inside, (inside, cell) => (inside ? cells.push(cell) - 1 : -1));
  const flat = (at, size) => (at[0] * size[1] + at[1]) * size[2] + at[2];
  const rounded = (value) => Number(value.toFixed(Math.min(...data.sizes) < 0.95 ? 1 : 0)) + 0;
  const mm = () => data.affine.map((row) => rounded(row[0] * cursor[0] + row[1] * cursor[1] + row[2] * cursor[2] + row[3]));
  const zoom = 300 / Math.max(...shape.map((count, axis) => count * data.sizes[axis]));
  const planes = data.planes.map(({ axis, mark }) => {
    const [u, v] = [0, 1, 2].filter((other) => other !== axis), letter = "xyz"[data.axes[axis]];
    const move = (changes) => moved(index[flat(Object.assign(cursor, changes), shape)]);
    const size = [u, v].map((dim) => Math.max(zoom * shape[dim] * data.sizes[dim], 20));
    const plane = addPlane(parent, `Plane across ${letter}`, [shape[u], shape[v]], size, (x, y) => move({ [u]: x, [v]: shape[v] - 1 - y }));
    const slider = add(plane.box, "input", { type: "range", min: 0, max: shape[axis] - 1, ariaLabel: letter, disabled: shape[axis] < 2 });
    slider.oninput = () => move({ [axis]: Number(slider.value) });
    const cellOf = (dims, x, y) => flat({ [axis]: Math.floor(((cursor[axis] + 0.5) * dims[axis]) / shape[axis]), [u]: x, [v]: dims[v] - 1 - y }, dims);
    return (colourOf) => {
      slider.value = cursor[axis];
      plane.caption.textContent = `${mark ? "Left is left; " : ""}${letter} = ${mm()[data.axes[axis]]}`;
      const greyAt = (x, y) => data.greys[cellOf(greyShape, x, y)], colourAt = (x, y) => colourOf(index[cellOf(shape, x, y)]);
      plane.draw([greyShape[u], greyShape[v]], greyAt, colourAt, [cursor[u], shape[v] - 1 - cursor[v]]);
    };
  });
  return {
    draw: (colourOf) => planes.forEach((draw) => draw(colourOf)),
    go: (point) => Object.assign(cursor, [Math.floor(cells[point] / shape[1] / shape[2]), Math.floor(cells[point] / shape[2]) % shape[1], cells[point] % shape[2]]),
    name: () => `Voxel at ${mm().join(", ")} mm`,
  };
}

function cortexSides(parent, data, moved) {
  let chosen = -1, clicked = null;
  const sides = data.sides.map((side) => {
    const [columns, rows] = side.shape, zoom = (data.sides.length > 1 ? 225 : 420) / Math.max(columns, rows);
    const plane = addPlane(parent, side.label, side.shape, [zoom * columns, zoom * rows], (x, y) => {
      clicked = { side, at: [x, y] };
      moved((chosen = side.index[y * columns + x]));
    });
    return (colourOf) => {
      const cell = chosen < 0 ? -1 : side.index.indexOf(chosen);
      const at = clicked?.side === side ? clicked.at : cell < 0 ? null : [cell % columns, Math.floor(cell / columns)];
      plane.draw(side.shape, (x, y) => side.greys[y * columns + x], (x, y) => colourOf(side.index[y * columns + x]), at);
    };
  });
  const where = () => (data.points ? ` at ${data.points.slice(3 * chosen, 3 * chosen + 3).join(", ")} mm` : "");
  return {
    draw: (colourOf) => sides.forEach((draw) => draw(colourOf)),
    go: (point) => ([chosen, clicked] = [point, null]),
    name: () => (chosen < 0 ? "This location" : `Vertex ${data.vertices[chosen]}${where()}`),
  };
}
