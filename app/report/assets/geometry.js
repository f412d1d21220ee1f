// A scene's simplices: their surfaces, their sections by a plane, and their values on a grid of pixels.
"use strict";

function unpack({ type, data }) {
  const types = { uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, float32: Float32Array, float64: Float64Array };
  const text = atob(data), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new types[type](bytes.buffer);
}

// The least and the greatest finite value, among those whose index passes the test.
function extent(values, counts = () => true) {
  let low = Infinity, high = -Infinity;
  for (let i = 0; i < values.length; i++) {
    if (!Number.isFinite(values[i]) || !counts(i)) continue;
    low = Math.min(low, values[i]);
    high = Math.max(high, values[i]);
  }
  return [low, high];
}

// Simplices that share nothing. Each corner lies between two nodes, a given share of the way.
class Pieces {
  from = [];
  to = [];
  share = [];

  add(...corners) {
    for (const [from, to = from, share = 0] of corners) {
      this.from.push(from);
      this.to.push(to);
      this.share.push(share);
    }
  }

  // A convex polygon, as a fan of triangles.
  addPolygon(corners) {
    for (let i = 2; i < corners.length; i++) this.add(corners[0], corners[i - 1], corners[i]);
  }

  // A quantity at the corners, from its values at the nodes.
  at(values) {
    return Float64Array.from(this.share, (s, i) => values[this.from[i]] + s * (values[this.to[i]] - values[this.from[i]]));
  }
}

class Scene {
  constructor(data) {
    Object.assign(this, data);
    for (const key of ["cells", "nodePoints", "nodeRegions"]) this[key] = unpack(data[key]);
    const points = unpack(data.points);
    this.coordinates = data.origin.map((origin, axis) =>
      Float64Array.from(this.nodePoints, (point) => origin + points[point * this.dim + axis]));
    this.bounds = this.coordinates.map((values) => extent(values));
    this.isVolume = this.corners === this.dim + 1;
  }

  // An array over the nodes for each component of a field, at one time step.
  components(field, step) {
    const stored = this.values[field.frames[step]], width = field.components.length;
    const levels = unpack(stored.levels), changes = unpack(stored.changes);
    return field.components.map((_, k) => {
      const values = new Float64Array(this.nodeRegions.length);
      for (let node = 0; node < values.length; node++)
        values[node] = levels[this.nodeRegions[node] * width + k] + changes[node * width + k];
      return values;
    });
  }

  // The facets that bound each region. Thinning may fold cells, so these are the ones met an odd number of times.
  get surface() {
    if (this.facets) return this.facets;
    const { cells, corners, nodePoints, nodeRegions } = this, open = [];
    const count = nodePoints.length, regions = this.regions.length;
    const corner = (slot, k) => cells[slot - (slot % corners) + ((slot + k) % corners)];
    for (let slot = 0; slot < cells.length; slot++) {
      const a = nodePoints[corner(slot, 1)], b = nodePoints[corner(slot, 2)];
      const c = corners === 4 ? nodePoints[corner(slot, 3)] : b;
      const low = Math.min(a, b, c), high = Math.max(a, b, c), middle = corners === 4 ? a + b + c - low - high : 0;
      const key = (middle * count + high) * regions + nodeRegions[cells[slot]], met = (open[low] ??= new Map());
      if (!met.delete(key)) met.set(key, slot);
    }
    this.facets = [];
    open.forEach((met) => met.forEach((slot) => {
      for (let k = 1; k < corners; k++) this.facets.push(corner(slot, k));
    }));
    return this.facets;
  }

  // Call visit with the nodes of each simplex in a flat list that belongs to a shown region.
  each(simplices, corners, shown, visit) {
    const nodes = new Array(corners);
    for (let start = 0; start < simplices.length; start += corners) {
      if (!shown[this.nodeRegions[simplices[start]]]) continue;
      for (let k = 0; k < corners; k++) nodes[k] = simplices[start + k];
      visit(nodes);
    }
  }

  whole(simplices, corners, shown) {
    const pieces = new Pieces();
    this.each(simplices, corners, shown, (nodes) => nodes.forEach((node) => pieces.add([node])));
    return pieces;
  }

  // Where a plane meets tetrahedra, as triangles; or where it meets triangles, as segments.
  section(simplices, corners, shown, { axis, position }, pieces = new Pieces()) {
    const x = this.coordinates[axis], crossing = (a, b) => [a, b, (position - x[a]) / (x[b] - x[a])];
    const isBelow = (node) => x[node] <= position, isAbove = (node) => x[node] > position;
    this.each(simplices, corners, shown, (nodes) => {
      if (!nodes.some(isBelow) || !nodes.some(isAbove)) return;
      const above = nodes.filter(isAbove);
      const ring = nodes.filter(isBelow).flatMap((a) => above.map((b) => crossing(a, b)));
      if (ring.length === 4) pieces.addPolygon([ring[0], ring[1], ring[3], ring[2]]);
      else pieces.add(...ring);
    });
    return pieces;
  }

  // The part of some triangles that lies behind a plane, as seen from the front left and from above.
  clipped(triangles, shown, { axis, position }) {
    const pieces = new Pieces(), x = this.coordinates[axis];
    const stays = (node) => x[node] > position !== (axis === 2);
    this.each(triangles, 3, shown, (nodes) => {
      const ring = [];
      nodes.forEach((a, k) => {
        const b = nodes[(k + 1) % 3];
        if (stays(a)) ring.push([a]);
        if (stays(a) !== stays(b)) ring.push([a, b, (position - x[a]) / (x[b] - x[a])]);
      });
      pieces.addPolygon(ring);
    });
    return pieces;
  }
}

// Pixels over a rectangle, each located in the triangles whose corners are (u, v).
class Pixels {
  constructor(u, v, [[left, right], [bottom, top]], columns, rows) {
    Object.assign(this, { columns, rows, dx: (right - left) / columns, dy: (top - bottom) / rows });
    this.x0 = left + this.dx / 2;
    this.y0 = bottom + this.dy / 2;
    this.triangle = new Int32Array(columns * rows).fill(-1);
    this.weights = new Float32Array(2 * columns * rows);
    const x = u.map((value) => (value - this.x0) / this.dx), y = v.map((value) => (value - this.y0) / this.dy);
    for (let t = 0; t < u.length; t += 3) this.scan(t, x, y);
  }

  scan(t, x, y) {
    const ax = x[t + 1] - x[t], ay = y[t + 1] - y[t], bx = x[t + 2] - x[t], by = y[t + 2] - y[t];
    const area = ax * by - ay * bx, slack = 1e-6;
    if (!area) return;
    const first = (z) => Math.max(0, Math.ceil(Math.min(z[t], z[t + 1], z[t + 2]) - slack));
    const last = (z, size) => Math.min(size - 1, Math.max(z[t], z[t + 1], z[t + 2]) + slack);
    const left = first(x), right = last(x, this.columns), top = last(y, this.rows);
    for (let row = first(y); row <= top; row++) {
      for (let column = left; column <= right; column++) {
        const px = column - x[t], py = row - y[t];
        const a = (px * by - py * bx) / area, b = (ax * py - ay * px) / area;
        if (a < -slack || b < -slack || a + b > 1 + slack) continue;
        const pixel = row * this.columns + column;
        this.triangle[pixel] = t;
        this.weights[2 * pixel] = a;
        this.weights[2 * pixel + 1] = b;
      }
    }
  }

  // A quantity at the pixels, from its values at the corners. It is NaN outside the triangles.
  at(values) {
    const image = new Float64Array(this.triangle.length), w = this.weights;
    for (let i = 0; i < image.length; i++) {
      const t = this.triangle[i];
      image[i] = t < 0 ? NaN : values[t] + w[2 * i] * (values[t + 1] - values[t]) + w[2 * i + 1] * (values[t + 2] - values[t]);
    }
    return image;
  }

  asRows(image) {
    return Array.from({ length: this.rows }, (_, row) => image.subarray(row * this.columns, (row + 1) * this.columns));
  }
}
