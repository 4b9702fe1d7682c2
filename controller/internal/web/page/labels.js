// Places as many router names on the map as fit without overlapping each other or a router.
import { svg } from "./dom.js";
import { shorten } from "./format.js";

const height = 13;
const maxLetters = 22;
const maxLabels = 300;
const sides = [0, 0.5, 1, 1.5].map((halfTurns) => halfTurns * Math.PI);
const canvas = document.createElement("canvas").getContext("2d");
if (canvas) canvas.font = "11px system-ui, sans-serif";

/** @typedef {{x: number, y: number, width: number, height: number}} Box */
/** @typedef {Point & {radius: number, linkAngles: number[], text: string, style: string}} Marker */

/** @param {Box} a @param {Box} b */
const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

/**
 * @param {Marker[]} markers the visible routers, the most important first
 * @param {number} count how many of them to name
 * @param {Box} map
 * @param {Box} buttons the area that the map's buttons cover
 */
export function labels(markers, count, map, buttons) {
  const taken = markers.map(({ x, y, radius }) => ({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius }));
  taken.push(buttons);
  const inside = (/** @type {Box} */ b) => b.x >= 0 && b.y >= 0 && b.x + b.width <= map.width && b.y + b.height <= map.height;
  return markers.slice(0, Math.min(count, maxLabels)).flatMap(({ x, y, radius, linkAngles, text, style }) => {
    const name = shorten(text, maxLetters);
    const width = (canvas?.measureText(name).width ?? 7 * name.length) * (style === "picked" ? 1.15 : 1) + 4;
    // Prefer the side that points away from the router's links.
    const crowding = (/** @type {number} */ side) => Math.max(-1, ...linkAngles.map((angle) => Math.cos(angle - side)));
    const places = [...sides].sort((a, b) => crowding(a) - crowding(b)).map((side) => {
      const right = Math.round(Math.cos(side)), down = Math.round(Math.sin(side));
      const dx = right * (width / 2 + radius + 0.5), dy = down * (height / 2 + radius + 0.5);
      return { x: x - width / 2 + dx, y: y - height / 2 + dy, width, height };
    }).filter(inside);
    const box = places.find((place) => !taken.some((other) => overlap(place, other))) ?? (style === "picked" && places[0]);
    if (!box) return [];
    taken.push(box);
    return svg("text", { class: style, x: box.x + 2, y: box.y + height - 3 }, name);
  });
}
