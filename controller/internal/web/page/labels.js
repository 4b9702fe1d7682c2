// Writes as many names on the map as fit without covering each other or a router.
import { svg } from "./dom.js";
import { shorten } from "./format.js";

const height = 13;
const maxLetters = 22;
const maxLabels = 300;
const sides = [0, 0.5, 1, 1.5].map((halfTurns) => halfTurns * Math.PI);
const ruler = document.createElement("canvas").getContext("2d");
if (ruler) ruler.font = "11px system-ui, sans-serif";

/** @typedef {{x: number, y: number, width: number, height: number}} Box */
/** @typedef {Point & {radius: number, bearings: number[], text: string, style: string}} Mark */

/** @param {Box} a @param {Box} b */
const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

/**
 * @param {Mark[]} marks the routers in sight, the most important first
 * @param {number} count how many of them to name
 * @param {Box} map
 * @param {Box} covered by the map's buttons
 */
export function labels(marks, count, map, covered) {
  const taken = marks.map(({ x, y, radius }) => ({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius }));
  taken.push(covered);
  const inside = (/** @type {Box} */ box) => box.x >= 0 && box.y >= 0 && box.x + box.width <= map.width && box.y + box.height <= map.height;
  return marks.slice(0, Math.min(count, maxLabels)).flatMap(({ x, y, radius, bearings, text, style }) => {
    const name = shorten(text, maxLetters);
    const width = (ruler?.measureText(name).width ?? 7 * name.length) * (style === "picked" ? 1.15 : 1) + 4;
    // Names lie away from the router's links, if there is room.
    const crowding = (/** @type {number} */ side) => Math.max(-1, ...bearings.map((bearing) => Math.cos(bearing - side)));
    const places = [...sides].sort((a, b) => crowding(a) - crowding(b)).map((side) => {
      const right = Math.round(Math.cos(side)), down = Math.round(Math.sin(side));
      return { x: x - width / 2 + right * (width / 2 + radius + 0.5), y: y - height / 2 + down * (height / 2 + radius + 0.5), width, height };
    }).filter(inside);
    const box = places.find((place) => !taken.some((other) => overlap(place, other))) ?? (style === "picked" && places[0]);
    if (!box) return [];
    taken.push(box);
    return svg("text", { class: style, x: box.x + 2, y: box.y + height - 3 }, name);
  });
}
