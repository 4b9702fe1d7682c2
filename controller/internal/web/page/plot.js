// Plots one measure of a link over time, with a line for each direction.
import { html, svg } from "./dom.js";
import { clock } from "./format.js";

const width = 318, top = 9, bottom = 58, left = 66;

/** Rounds up to 1, 2 or 5 times a power of ten. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/**
 * Returns nothing for a measure that neither direction has.
 * @param {{title: string, measure: keyof Measures, format: (value: number) => string, minScale: number}} kind
 * @param {Sample[][]} directions
 */
export function plot({ title, measure, format, minScale }, directions) {
  const lines = directions.map((samples) => samples.flatMap((sample) => {
    const value = sample[measure];
    return value === undefined ? [] : { time: Date.parse(sample.at), value };
  }));
  const all = lines.flat();
  if (!all.length) return;
  const times = directions.flat().map((sample) => Date.parse(sample.at));
  const end = Math.max(...times);
  const start = Math.min(end - 10_000, ...times);
  const scale = roundUp(Math.max(minScale, ...all.map((point) => point.value)));
  const x = (/** @type {number} */ time) => (left + ((time - start) / (end - start)) * (width - left - 4)).toFixed(1);
  const y = (/** @type {number} */ value) => (bottom - (value / scale) * (bottom - top)).toFixed(1);

  return html("section", { class: "plot", "data-measure": measure },
    html("h3", {}, html("span", {}, title),
      ...lines.map((points, i) => points.length > 0 && html("span", { class: `series-${i}` }, format(points[points.length - 1].value)))),
    svg("svg", { viewBox: `0 0 ${width} ${bottom + 14}`, role: "img", "aria-label": `${title} over time` },
      ...[0, scale].flatMap((value) => [
        svg("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
        svg("text", { x: left - 5, y: y(value), dy: 3, "text-anchor": "end" }, format(value)),
      ]),
      svg("text", { x: left, y: bottom + 12 }, clock(start)),
      svg("text", { x: width, y: bottom + 12, "text-anchor": "end" }, clock(end)),
      // A step line: each value holds until the next sample.
      ...lines.map((points, i) => points.length > 0 && svg("path", {
        class: `series-${i}`,
        d: `${points.map(({ time, value }, n) => (n ? `H${x(time)}V${y(value)}` : `M${x(time)} ${y(value)}`)).join("")}H${width}`,
      }))));
}
