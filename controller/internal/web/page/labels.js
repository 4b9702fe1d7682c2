// Writes as many names on the map as fit without covering each other or a router.
import { svg } from "./dom.js";
import { shorten } from "./format.js";

const height = 13;
const maxLetters = 22;
const maxLabels = 300;
const ruler = document.createElement("canvas").getContext("2d");
if (ruler) ruler.font = "11px system-ui, sans-serif";

/** @typedef {{x: number, y: number, width: number, height: number}} Box */
/** @typedef {Point & {radius: number, text: string, style: string}} Mark */

/** @param {Box} a @param {Box} b */
const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

/**
 * @param {Mark[]} marks the routers in sight, the most important first
 * @param {number} count how many of them to name
 * @param {Box} map
 */
export function labels(marks, count, map) {
  const taken = marks.map(({ x, y, radius }) => ({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius }));
  const inside = (/** @type {Box} */ box) => box.x >= 0 && box.y >= 0 && box.x + box.width <= map.width && box.y + box.height <= map.height;
  return marks.slice(0, Math.min(count, maxLabels)).flatMap(({ x, y, radius, text, style }) => {
    const name = shorten(text, maxLetters);
    const width = (ruler?.measureText(name).width ?? 7 * name.length) * (style === "picked" ? 1.15 : 1) + 4;
    const gap = radius + 1;
    const places = [
      [x - width / 2, y + gap], [x - width / 2, y - gap - height], [x + gap, y - height / 2], [x - gap - width, y - height / 2],
    ].map(([x, y]) => ({ x, y, width, height })).filter(inside);
    const box = places.find((place) => !taken.some((other) => overlap(place, other))) ?? (style === "picked" && places[0]);
    if (!box) return [];
    taken.push(box);
    return svg("text", { class: style, x: box.x + 2, y: box.y + height - 3 }, name);
  });
}
