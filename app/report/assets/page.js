// The report's controls, and the plots that they redraw.
"use strict";

const MOST_ASPECT = 8;
const element = (id) => document.getElementById(id);

function draw(target, { data, layout }, config = {}) {
  // By default Plotly offers to upload a plot.
  const always = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
  return Plotly.react(target, data, { font: FONT, ...layout }, { ...always, ...config });
}

function offer(id, isOffered) {
  element(id).closest("label").hidden = !isOffered;
}

class FieldView {
  constructor(scenes) {
    this.scenes = scenes.map((data) => new Scene(data));
    this.entries = this.scenes.flatMap((scene) =>
      [...scene.fields, ...(scene.regions.length > 1 ? [null] : [])].map((field) => ({ scene, field })));
    element("field").replaceChildren(...this.entries.map(({ scene, field }, index) =>
      new Option((scene === this.scenes[0] ? "" : `${scene.name}: `) + (field?.name ?? "region").replaceAll("_", " "), index)));
    const { dim, bounds, slice } = this.scenes[0], sides = bounds.map(([low, high]) => high - low);
    this.canTurn = dim === 3 && Boolean(document.createElement("canvas").getContext("webgl"));
    element("axis").replaceChildren(new Option("none", -1), ...sides.map((_, axis) => new Option(AXES[axis], axis)));
    element("stretch").checked = Math.max(...sides) > MOST_ASPECT * Math.min(...sides);
    element("flat").checked = !this.canTurn;
    if (dim === 3) element("axis").value = slice;
    else element("view").style.height = `${Math.round(Math.min(560, Math.max(340, 100 + (900 * sides[1]) / sides[0])))}px`;
    element("controls").addEventListener("input", ({ target }) => this.changed(target.id));
    this.changed("field");
  }

  changed(id) {
    if (id === "field") this.chooseField();
    if (["stretch", "flat"].includes(id) || (id === "axis" && this.scene.dim === 3)) this.ranges = null;
    // A slider sends more events than can be drawn.
    if (this.isDue) return;
    this.isDue = true;
    element("fields").ariaBusy = "true";
    setTimeout(async () => {
      this.isDue = false;
      await this.redraw();
      element("fields").ariaBusy = String(this.isDue);
    });
  }

  chooseField() {
    const { scene, field } = this.entries[element("field").value], names = field?.components ?? [""];
    const parts = names.map((name, index) => new Option(name, index));
    element("component").replaceChildren(...(parts.length > 1 ? [new Option("magnitude", -1)] : []), ...parts);
    offer("component", parts.length > 1);
    if (scene !== this.scene) {
      Object.assign(element("step"), { max: scene.times.length - 1, value: scene.times.length - 1 });
      offer("step", scene.times.length > 1);
      element("regions").replaceChildren("Show", ...scene.regions.map((name) => {
        const label = document.createElement("label");
        label.append(Object.assign(document.createElement("input"), { type: "checkbox", checked: true }), name);
        return label;
      }));
      element("regions").hidden = scene.regions.length < 2;
    }
    Object.assign(this, { scene, field });
  }

  read() {
    const { scene, field, ranges } = this, axis = Number(element("axis").value);
    const choice = { field, ranges, part: Number(element("component").value), step: Number(element("step").value) };
    for (const id of ["stretch", "logarithmic", "fit", "flat"]) choice[id] = element(id).checked;
    choice.shown = [...element("regions").elements].map((box) => box.checked);
    if (axis >= 0 && scene.corners > 2) {
      // The ends lie just inside the mesh.
      const [low, high] = this.scenes[0].bounds[axis], share = Math.min(Math.max(element("position").value / 1000, 1e-6), 1 - 1e-6);
      const position = low + share * (high - low), unit = 10 ** Math.floor(Math.log10(high - low) - 4);
      choice.plane = { axis, position, label: Math.round(position / unit) * unit };
    }
    choice.flat = scene.dim === 2 || (choice.flat && scene.isVolume && Boolean(choice.plane));
    return choice;
  }

  async redraw() {
    const { scene } = this, choice = this.read(), { plane, flat } = choice, view = element("view");
    const colouring = new Colouring(scene, choice), rounded = (value) => Number(value?.toPrecision(7) ?? 0);
    offer("axis", scene.corners > 2);
    offer("position", Boolean(plane));
    offer("flat", Boolean(plane) && scene.corners === 4);
    element("time").value = rounded(scene.times[choice.step]);
    element("place").value = rounded(plane?.label);
    const help = flat ? "Drag a box or scroll to zoom, and double-click to go back." : "Drag to turn, and scroll to zoom.";
    element("note").textContent = `${help} ${choice.stretch ? "The axes are not to one scale." : ""} ${scene.note}`;
    if (flat !== this.wasFlat) Plotly.purge(view);
    const figure = flat ? flatView(scene, colouring, choice, this.scenes[0]) : solidView(scene, colouring, choice);
    await draw(view, figure, { scrollZoom: true, doubleClick: "autosize" });
    if (flat && !this.wasFlat) view.on("plotly_relayout", (change) => this.zoomed(change));
    this.wasFlat = flat;
    element("profile").hidden = !(plane && scene.dim === 2);
    if (!element("profile").hidden) await draw(element("profile"), profileView(scene, colouring, choice));
  }

  zoomed(change) {
    const keys = Object.keys(change).join(), { xaxis, yaxis } = element("view").layout;
    if (!keys.includes("range")) return;
    this.ranges = keys.includes("autorange") ? null : [[...xaxis.range], [...yaxis.range]];
    this.changed("view");
  }
}

{
  const { scenes, plots } = JSON.parse(element("data").textContent);
  document.querySelectorAll(".plot").forEach((target, index) => draw(target, curveView(plots[index])));
  if (scenes.length) new FieldView(scenes);
}
