// The chosen part of a field as numbers, and those as colours.
"use strict";

const REGION_COLOURS = ["#7fb2dc", "#e8a45c", "#7cbf7c", "#d97a7a", "#b197d1", "#b08d7a", "#e6a5cf", "#a6a6a6"];
const DECADES = 14;

// Plotly reads some HTML in its labels.
function asText(name) {
  return name.replace(/[&<>%]/g, (character) => `&#${character.codePointAt(0)};`);
}

// One component, or the magnitude if part is negative.
function scalarOf(components, part) {
  if (components.length === 1 || part >= 0) return components[Math.max(part, 0)];
  const squares = new Float64Array(components[0].length);
  for (const values of components) for (let i = 0; i < squares.length; i++) squares[i] += values[i] ** 2;
  return squares.map(Math.sqrt);
}

class Colouring {
  // A field of null stands for the regions.
  constructor(scene, { field, part, step, shown, logarithmic, fit }) {
    Object.assign(this, { scene, field, part, shown, fit, logarithmic: logarithmic && field !== null });
    this.components = field ? scene.components(field, step) : [scene.nodeRegions];
    const suffix = this.components.length === 1 ? "" : part < 0 ? ", magnitude" : ` ${field.components[part]}`;
    this.name = field ? asText(field.name.replaceAll("_", " ")) + suffix : "region";
  }

  // The scalar wherever locate takes an array over the nodes. Components are interpolated before they are combined.
  values(locate) {
    return this.part < 0 ? scalarOf(this.components.map(locate), -1) : locate(this.components[this.part]);
  }

  scaled(values) {
    return this.logarithmic ? values.map((value) => Math.log10(Math.max(Math.abs(value), 1e-300))) : values;
  }

  // The limits over the shown regions at all times. They are kept, since a time series is slow to go through.
  overall() {
    const { scene, field, shown } = this, key = [this.part, this.logarithmic, shown].join();
    return ((field.limits ??= {})[key] ??= extent([...new Set(field.frames)].flatMap((stored) => {
      const values = scalarOf(scene.components(field, field.frames.indexOf(stored)), this.part);
      return extent(this.scaled(values), (node) => shown[scene.nodeRegions[node]] && !(this.logarithmic && !values[node]));
    })));
  }

  // The layout's colour axis, for scaled values of which these are in view.
  axis(inView) {
    const colorbar = { thickness: 14, outlinewidth: 0, len: 0.9, exponentformat: "e", title: { text: this.name, side: "right" } };
    if (!this.field) {
      const count = this.scene.regions.length;
      const colorscale = this.scene.regions.flatMap((_, i) => [i, i + 1].map((end) => [end / count, REGION_COLOURS[i % REGION_COLOURS.length]]));
      Object.assign(colorbar, { tickvals: [...this.scene.regions.keys()], ticktext: this.scene.regions.map(asText) });
      return { cmin: -0.5, cmax: count - 0.5, colorscale, colorbar };
    }
    let [low, high] = this.fit ? extent(inView) : this.overall();
    if (!(low <= high)) [low, high] = [0, 1];
    if (high - low <= 1e-11 * Math.abs(high)) [low, high] = [-1, 1].map((side) => high + side * (0.05 * Math.abs(high) || 1));
    if (this.logarithmic) {
      low = Math.max(low, high - DECADES);
      const wide = high - low > 2, step = wide ? Math.ceil((high - low) / 8) : (high - low) / 5;
      colorbar.tickvals = Array.from({ length: 9 }, (_, i) => (wide ? Math.ceil(low) : low) + i * step);
      colorbar.ticktext = colorbar.tickvals.map((power) => (10 ** power).toExponential(wide ? 0 : 2));
      colorbar.title.text = this.part < 0 ? this.name : `|${this.name}|`;
    } else if (low < -0.25 * high && high > -0.25 * low) {
      return { cmin: Math.min(low, -high), cmax: Math.max(-low, high), colorscale: "RdBu", colorbar };
    }
    return { cmin: low, cmax: high, colorscale: "Viridis", colorbar };
  }
}
