// Plotly's traces and layout for each way to look at a scene. A choice is the state of the controls.
"use strict";

const AXES = "xyz";
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1c2530" };
const COLUMNS = 900, ROWS = 460, ARROWS = [30, 16];
// Where the camera starts, so that it faces a first slice across each axis.
const EYES = [{ x: -1.7, y: -1.1, z: 0.9 }, { x: -0.9, y: -1.8, z: 0.9 }, { x: -0.8, y: -1.6, z: 1.4 }];

function axisNamed(text, more) {
  return { title: { text }, exponentformat: "e", zeroline: false, gridcolor: "#e9edf0", automargin: true, ...more };
}

// Pairs of values, with a gap after each.
function segments(values) {
  return Array.from(values).flatMap((value, i) => (i % 2 ? [value, null] : [value]));
}

function outline(scene, pieces, axes) {
  const [x, y, z] = axes.map((axis) => segments(pieces.at(scene.coordinates[axis])));
  const line = { color: "#8b949e", width: z ? 2 : 1 };
  return { type: z ? "scatter3d" : "scatter", mode: "lines", x, y, z, line, hoverinfo: "skip", showlegend: false };
}

// The surfaces of the shown regions, cut open by the slice.
function solidView(scene, colouring, { shown, plane, stretch }) {
  const triangles = scene.isVolume ? scene.surface : scene.cells;
  const pieces = plane ? scene.clipped(triangles, shown, plane) : scene.whole(triangles, 3, shown);
  if (plane && scene.isVolume) scene.section(scene.cells, 4, shown, plane, pieces);
  const [x, y, z] = scene.coordinates.map((values) => pieces.at(values));
  const [i, j, k] = [0, 1, 2].map((corner) => Uint32Array.from({ length: x.length / 3 }, (_, t) => 3 * t + corner));
  const values = colouring.values((nodal) => pieces.at(nodal)), intensity = colouring.scaled(values);
  const trace = {
    type: "mesh3d", x, y, z, i, j, k, intensity, customdata: values, coloraxis: "coloraxis",
    lighting: { ambient: 0.75, diffuse: 0.4, specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 },
    hovertemplate: "%{customdata:.6~g} at (%{x:.4~g}, %{y:.4~g}, %{z:.4~g})<extra></extra>",
  };
  const longest = Math.max(...scene.bounds.map(([low, high]) => high - low));
  const sides = scene.bounds.map(([low, high]) => (high - low) / longest || 0.1);
  const drawn = sides.map((side) => (stretch ? Math.max(side, 0.3) : side));
  const zoom = 1 / Math.hypot(drawn[0] / 2.9, drawn[1] / 2.2, drawn[2] / 1.15);
  const camera = { eye: { ...EYES[scene.slice] }, center: { x: 0, y: 0, z: -0.1 } };
  const space = { aspectmode: "manual", aspectratio: {}, camera, uirevision: `${scene.slice} ${stretch}` };
  scene.bounds.forEach(([low, high], axis) => {
    const range = [-0.51, 0.51].map((side) => (low + high) / 2 + side * sides[axis] * longest);
    space.aspectratio[AXES[axis]] = zoom * drawn[axis];
    space[`${AXES[axis]}axis`] = { range, exponentformat: "e", nticks: 3 + Math.round(4 * drawn[axis]), showspikes: false, zeroline: false };
  });
  const data = plane ? [trace, outline(scene, scene.section(triangles, 3, shown, plane), [0, 1, 2])] : [trace];
  return { data, layout: { scene: space, coloraxis: colouring.axis(intensity), margin: { l: 0, r: 0, t: 0, b: 0 } } };
}

// A 2D scene, or the slice of a 3D one. The pixels cover only what is in view, so zooming shows more.
function flatView(scene, colouring, { shown, plane, stretch, ranges }, backdrop) {
  const axes = [0, 1, 2].filter((axis) => axis !== (scene.dim === 3 ? plane.axis : 2));
  const bounds = axes.map((axis) => backdrop.bounds[axis]);
  const { data, inView } = scene.isVolume
    ? image(scene, colouring, shown, plane, axes, bounds.map((ends, k) => overlap(ends, ranges?.[k])))
    : markers(scene, colouring, shown, backdrop);
  const [xaxis, yaxis] = axes.map((axis, k) => axisNamed(AXES[axis], { range: [...(ranges ?? bounds)[k]], showgrid: false, ticks: "outside" }));
  if (!stretch) yaxis.scaleanchor = "x";
  const layout = { xaxis, yaxis, coloraxis: colouring.axis(inView), margin: { l: 60, r: 0, t: 28, b: 40 }, showlegend: false };
  if (plane && scene.dim === 2) {
    const [across, along] = plane.axis ? "yx" : "xy", line = { color: "#d1242f", width: 1.5, dash: "dash" };
    const ends = { [`${across}0`]: plane.position, [`${across}1`]: plane.position, [`${along}0`]: 0, [`${along}1`]: 1 };
    layout.shapes = [{ type: "line", [`${along}ref`]: "paper", line, ...ends }];
  }
  return { data, layout };
}

function overlap(bounds, range = bounds) {
  const low = Math.max(bounds[0], Math.min(...range)), high = Math.min(bounds[1], Math.max(...range));
  return low < high ? [low, high] : bounds;
}

function image(scene, colouring, shown, plane, axes, window) {
  const flatten = (simplices, corners) =>
    scene.dim === 3 ? scene.section(simplices, corners, shown, plane) : scene.whole(simplices, corners, shown);
  const pieces = flatten(scene.cells, scene.corners);
  const pixels = new Pixels(...axes.map((axis) => pieces.at(scene.coordinates[axis])), window, COLUMNS, ROWS);
  const locate = (nodal) => pixels.at(pieces.at(nodal));
  const values = colouring.values(locate), inView = colouring.scaled(values), { x0, dx, y0, dy } = pixels;
  const heatmap = {
    type: "heatmap", z: pixels.asRows(inView), x0, dx, y0, dy, zsmooth: "fast", coloraxis: "coloraxis", hoverongaps: false,
    customdata: pixels.asRows(values), hovertemplate: "%{customdata:.6~g} at (%{x:.5~g}, %{y:.5~g})<extra></extra>",
  };
  const data = [heatmap, outline(scene, flatten(scene.surface, scene.corners - 1), axes)];
  if (colouring.part < 0 && colouring.components.length === scene.dim)
    data.push(arrows(pixels, axes.map((axis) => locate(colouring.components[axis])), values));
  return { data, inView };
}

// Arrows of one length, so that the slowest flow shows its direction too.
function arrows({ columns, rows, x0, dx, y0, dy }, [u, v], magnitudes) {
  const x = [], y = [], size = [], gap = [columns / ARROWS[0], rows / ARROWS[1]];
  for (let row = gap[1] >> 1; row < rows; row += Math.round(gap[1])) {
    for (let column = gap[0] >> 1; column < columns; column += Math.round(gap[0])) {
      const pixel = row * columns + column, along = [u[pixel] / dx, v[pixel] / dy];
      if (!(Math.hypot(u[pixel], v[pixel]) > 0.05 * magnitudes[pixel])) continue;
      const reach = (0.27 * gap[0]) / Math.hypot(...along);
      x.push(...[-1, 1].map((end) => x0 + dx * (column + end * reach * along[0])), null);
      y.push(...[-1, 1].map((end) => y0 + dy * (row + end * reach * along[1])), null);
      size.push(0, 5, 0);
    }
  }
  const color = "rgba(255, 255, 255, 0.8)", marker = { symbol: "arrow", angleref: "previous", size, color, opacity: 1, line: { width: 0 } };
  return { type: "scatter", mode: "lines+markers", x, y, line: { color, width: 1 }, marker, hoverinfo: "skip" };
}

// A field on curves, inside the outline of the whole mesh.
function markers(scene, colouring, shown, backdrop) {
  const pieces = new Pieces(), steps = Math.ceil(2000 / scene.cells.length);
  scene.each(scene.cells, 2, shown, ([a, b]) => {
    for (let step = 0; step < steps; step++) pieces.add([a, b, (step + 0.5) / steps]);
  });
  const [x, y] = scene.coordinates.map((values) => pieces.at(values));
  const values = colouring.values((nodal) => pieces.at(nodal)), inView = colouring.scaled(values);
  const dots = {
    type: "scatter", mode: "markers", x, y, marker: { color: inView, coloraxis: "coloraxis", size: 7 },
    customdata: values, hovertemplate: "%{customdata:.6~g} at (%{x:.5~g}, %{y:.5~g})<extra></extra>",
  };
  if (!backdrop.isVolume) return { data: [dots], inView };
  return { data: [outline(backdrop, backdrop.whole(backdrop.surface, 2, backdrop.regions.map(() => true)), [0, 1]), dots], inView };
}

// The slice of a 2D scene: the field along a line.
function profileView(scene, colouring, { shown, plane }) {
  const pieces = scene.section(scene.cells, 3, shown, plane), along = 1 - plane.axis;
  const values = colouring.values((nodal) => pieces.at(nodal));
  const y = segments(colouring.logarithmic ? values.map(Math.abs) : values);
  const yaxis = axisNamed(colouring.name, { type: colouring.logarithmic ? "log" : "linear" });
  return {
    data: [{ type: "scatter", mode: "lines", x: segments(pieces.at(scene.coordinates[along])), y, line: { color: "#d1242f" } }],
    layout: { xaxis: axisNamed(AXES[along]), yaxis, margin: { l: 60, r: 20, t: 24, b: 40 } },
  };
}

function curveView({ title, abscissa, logarithmic, series }) {
  return {
    data: series.map(({ name, x, y }) => ({ type: "scatter", mode: "lines", name: asText(name), x: unpack(x), y: unpack(y) })),
    layout: {
      title: { text: asText(title), font: { size: 14 }, x: 0, xref: "paper" },
      xaxis: axisNamed(asText(abscissa)),
      yaxis: axisNamed("", { type: logarithmic ? "log" : "linear", hoverformat: ".6~g" }),
      margin: { l: 60, r: 10, t: 44, b: 40 },
      showlegend: series.length > 1 || !(logarithmic || title.endsWith(`: ${series[0]?.name}`)),
    },
  };
}
