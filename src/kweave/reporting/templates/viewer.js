// Images side by side, with one window, one zoom and one position. reporting/viewer.py writes layers.

const AXES = ["breathing state", "frame", "slice"], TOP_CODE = 254, SIDE = 720;
const HEAT = [[13, 8, 135], [126, 3, 168], [204, 71, 120], [248, 149, 64], [240, 249, 33]];
const HUES = [[226, 217, 226], [94, 128, 185], [47, 20, 54], [178, 86, 82], [226, 217, 226]];
const GREYS = [[0, 0, 0], [255, 255, 255]];
const sheets = new Map();

function decode(source) {
  if (!sheets.has(source)) sheets.set(source, (async () => {
    const image = Object.assign(new Image(), {src: source});
    await image.decode();
    const {width, height} = image, pen = html("canvas", {width, height}).getContext("2d");
    pen.drawImage(image, 0, 0);
    const rgba = pen.getImageData(0, 0, width, height).data;
    return {width, codes: Uint8Array.from({length: width * height}, (_, n) => rgba[4 * n])};
  })());
  return sheets.get(source);
}

function blend(stops, share) {
  const at = Math.min(Math.max(share, 0), 1) * (stops.length - 1), n = Math.min(Math.floor(at), stops.length - 2);
  return stops[n].map((value, k) => value + (at - n) * (stops[n + 1][k] - value));
}

const valueOf = (layer, code) =>
  code > TOP_CODE && layer.unit !== null ? NaN : layer.low + (layer.high - layer.low) * (code / TOP_CODE) ** layer.power;

// A position counts the planes of the full image, of which a layer may hold every nth.
function reader(layer, sheet, position) {
  const [height, width] = layer.shape.slice(3), across = sheet.width / width;
  const plane = position.reduce((flat, index, k) =>
    flat * layer.shape[k] + Math.min(Math.floor(index / layer.steps["btz"[k]]), layer.shape[k] - 1), 0);
  const corner = Math.floor(plane / across) * height * sheet.width + plane % across * width;
  return (y, x) => sheet.codes[corner + y * sheet.width + x];
}

function viewer(root) {
  const view = {zoom: 1, x: 0, y: 0}, position = [0, 0, 0];
  let tiles = [], curves = [], voxel = null, turn = 0, timer, layout;
  const control = (name, attributes) => {
    const input = html("input", {...attributes, "data-control": name}), shown = html("output", {});
    input.oninput = () => { restartFlicker(); paint(); };
    const parts = attributes.type === "range" ? [`${name} `, input, shown] : [input, ` ${name}`];
    return Object.assign(input, {shown, box: html("label", {}, ...parts)});
  };
  const level = control("level", {type: "range", min: 0, max: 2, step: 0.005, value: 0.5});
  const width = control("window", {type: "range", min: 0.01, max: 4, step: 0.01, value: 1});
  const sliders = AXES.map(name => control(name, {type: "range", min: 0}));
  const [phase, flicker] = ["phase", "flicker"].map(name => control(name, {type: "checkbox"}));
  const reset = html("button", {}, "reset"), shelf = html("div", {class: "shelf"}), plot = html("div", {class: "charts"});
  const boxes = [level, width, ...sliders, phase, flicker].map(input => input.box);
  root.append(html("div", {class: "controls"}, ...boxes, reset), shelf, plot);
  reset.onclick = shelf.ondblclick = () => {
    Object.assign(view, {zoom: 1, x: 0, y: 0});
    [level.value, width.value] = [0.5, 1];
    paint();
  };

  const pictures = () => tiles.filter(tile => tile.layer.unit === null);

  function restartFlicker() {
    clearInterval(timer);
    turn = 0;
    if (flicker.checked) timer = setInterval(() => { turn = 1 - turn; paint(); }, 600);
  }

  function paint() {
    sliders.forEach((slider, k) => slider.shown.value = position[k] = +slider.value);
    for (const input of [level, width]) input.shown.value = `${Math.round(100 * input.value)} %`;
    // Flicker shows the last two images in one place, by turns.
    const pair = flicker.checked ? pictures().slice(-2) : [];
    for (const tile of tiles) {
      tile.figure.hidden = tile === pair[1 - turn];
      if (!tile.figure.hidden) paintTile(tile);
    }
  }

  function paintTile(tile) {
    const {layer, canvas} = tile, [height, count] = layer.shape.slice(3), map = layer.unit !== null;
    const angles = phase.checked && tile.phase, read = reader(layer, angles || tile.sheet, position);
    const [low, high] = [-1, 1].map(sign => layer.white * (+level.value + sign * width.value / 2));
    const colours = Array.from({length: 256}, (_, code) => code > TOP_CODE && map ? [0, 0, 0]
      : angles ? blend(HUES, code / TOP_CODE) : blend(map ? HEAT : GREYS, (valueOf(layer, code) - low) / (high - low)));
    const plane = new ImageData(count, height);
    plane.data.fill(255);
    for (let y = 0, n = 0; y < height; y++)
      for (let x = 0; x < count; x++, n += 4) plane.data.set(colours[read(y, x)], n);
    tile.scratch.getContext("2d").putImageData(plane, 0, 0);
    const pen = canvas.getContext("2d"), [w, h] = [canvas.width * view.zoom, canvas.height * view.zoom];
    pen.imageSmoothingEnabled = false;
    pen.drawImage(tile.scratch, -view.x * w, -view.y * h, w, h);
    if (voxel) Object.assign(pen, {strokeStyle: "#0f0", lineWidth: 2})
      .strokeRect((voxel.x - view.x) * w - 8, (voxel.y - view.y) * h - 8, 16, 16);
    const ends = angles ? ["−π", "phase", "π"] : [format(low, 3), layer.unit, format(high, 3)];
    tile.bar.hidden = !map && !angles;
    tile.bar.style.borderImage = `linear-gradient(to right, ${(angles ? HUES : HEAT).map(c => `rgb(${c})`)}) 1`;
    tile.bar.replaceChildren(...ends.map(end => html("span", {}, end)));
  }

  const pixel = (layer, {x, y}) => [y, x].map((share, k) =>
    Math.min(Math.max(Math.floor(share * layer.shape[3 + k]), 0), layer.shape[3 + k] - 1));

  function hover(point) {
    for (const {layer, sheet, readout} of tiles) {
      const [y, x] = pixel(layer, point), value = valueOf(layer, reader(layer, sheet, position)(y, x));
      const text = isNaN(value) ? "none" : `${format(value, 2)} ${layer.unit ?? ""}`;
      readout.value = `[${y * layer.steps.y}, ${x * layer.steps.x}] ${text}`;
    }
  }

  function plotVoxel() {
    const series = curves.map(({layer, sheet}, n) => ({
      name: layer.title, colour: COLOURS[n], line: n > 0, dots: n === 0,
      points: layer.times.map((x, t) => {
        const read = reader(layer, sheet, [0, t * layer.steps.t, position[2]]);
        return {x, y: valueOf(layer, read(...pixel(layer, voxel)))};
      }).filter(point => !isNaN(point.y)),
    })).filter(one => one.points.length);
    plot.replaceChildren(!series.length ? "This voxel was not fitted." : html("div", {},
      chart(series, {title: "s"}, {title: curves[0].layer.unit}),
      html("div", {class: "legend"}, ...legend(series.map(one => [one.name, one.colour])))));
  }

  function listen(canvas) {
    const share = event => ({x: event.offsetX / canvas.clientWidth, y: event.offsetY / canvas.clientHeight});
    const point = event => ({x: view.x + share(event).x / view.zoom, y: view.y + share(event).y / view.zoom});
    const hold = (anchor, event) => {
      for (const axis of "xy")
        view[axis] = Math.min(Math.max(anchor[axis] - share(event)[axis] / view.zoom, 0), 1 - 1 / view.zoom);
    };
    let grip = null;
    canvas.onwheel = event => {
      const anchor = point(event), zoom = Math.min(Math.max(view.zoom * 1.2 ** -Math.sign(event.deltaY), 1), 32);
      if (zoom === view.zoom) return;
      event.preventDefault();
      view.zoom = zoom;
      hold(anchor, event);
      paint();
    };
    canvas.oncontextmenu = event => event.preventDefault();
    canvas.onpointerdown = event => {
      canvas.setPointerCapture(event.pointerId);
      grip = {anchor: point(event), start: share(event), level: +level.value, width: +width.value, moved: false};
    };
    canvas.onpointermove = event => {
      hover(point(event));
      if (!grip) return;
      const [dx, dy] = ["x", "y"].map(axis => share(event)[axis] - grip.start[axis]);
      grip.moved ||= Math.hypot(dx, dy) > 0.01;
      if (event.buttons & 2 || event.shiftKey) [width.value, level.value] = [grip.width + 2 * dx, grip.level + dy];
      else hold(grip.anchor, event);
      paint();
    };
    canvas.onpointerup = event => {
      if (grip && !grip.moved && curves.length) {
        voxel = point(event);
        plotVoxel();
        paint();
      }
      grip = null;
    };
  }

  async function load(layer) {
    const [height, count] = layer.shape.slice(3), wide = Math.min(layer.aspect, 1);
    const canvas = html("canvas", {width: Math.round(SIDE * wide), height: Math.round(SIDE * wide / layer.aspect)});
    const readout = html("output", {}), bar = html("div", {class: "bar"});
    const caption = html("figcaption", {}, html("b", {}, layer.title), " ", readout);
    listen(canvas);
    return {
      layer, canvas, readout, bar,
      figure: html("figure", {}, canvas, bar, caption),
      scratch: html("canvas", {width: count, height}),
      sheet: await decode(layer.sheet),
      phase: layer.phase && await decode(layer.phase),
    };
  }

  // Shows these layers, and on a click the voxel's values in `behind`.
  let latest = 0;
  return async (layers, behind = []) => {
    const call = ++latest, loaded = await Promise.all([layers, behind].map(group => Promise.all(group.map(load))));
    if (call !== latest) return;
    [tiles, curves] = loaded;
    const ends = [0, 1, 2].map(k => Math.max(0, ...layers.map(l => (l.shape[k] - 1) * l.steps["btz"[k]])));
    if (String(ends) !== layout) sliders.forEach((slider, k) => {
      Object.assign(slider, {max: ends[k], step: Math.min(...layers.map(l => l.steps["btz"[k]]))});
      slider.value = k && Math.ceil(ends[k] / 2);
      slider.box.hidden = !ends[k];
    });
    layout = String(ends);
    phase.box.hidden = !tiles.some(tile => tile.phase);
    flicker.box.hidden = pictures().length < 2;
    flicker.checked &&= !flicker.box.hidden;
    shelf.replaceChildren(...tiles.map(tile => tile.figure));
    restartFlicker();
    paint();
    root.dataset.ready = call;
  };
}
