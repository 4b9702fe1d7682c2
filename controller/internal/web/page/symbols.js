// The symbols for routers and links, on the map and in its legend.
import { html, svg } from "./dom.js";
import { worst } from "./mesh.js";

/**
 * The ways to colour links. Each has four grades, with three limits between them.
 * @type {Record<string, {title: string, measure: keyof Measures, limits: number[], labels: string[]}>}
 */
const scales = {
  quality: { title: "ETX", measure: "etx", limits: [1.5, 2.5, 4], labels: ["< 1.5", "< 2.5", "< 4", "≥ 4"] },
  load: { title: "Load", measure: "utilisation", limits: [0.25, 0.5, 0.8], labels: ["< 25%", "< 50%", "< 80%", "≥ 80%"] },
  traffic: { title: "Mbit/s", measure: "bits_per_second", limits: [1e5, 1e6, 1e7], labels: ["< 0.1", "< 1", "< 10", "≥ 10"] },
};

/** @param {Link} link @param {string} scale */
export function grade(link, scale) {
  const value = worst(link, scales[scale].measure);
  return value === undefined ? "unmeasured" : `grade-${scales[scale].limits.filter((limit) => value >= limit).length}`;
}

/** The radius of a gateway's ring, as a multiple of a router's. */
export const ringRadius = 1.7;

/**
 * Draws a router with a radius of 1 at the origin.
 * @param {Partial<Router>} router @param {boolean} picked
 */
export function routerSymbol(router, picked) {
  const kind = router.programmable ? "programmable" : router.unseen ? "legacy unseen" : "legacy";
  const overloaded = router.overloaded || (router.airtime ?? 0) > 0.8;
  return svg("g", { class: `router ${kind}${router.gateway ? " gateway" : ""}${overloaded ? " overloaded" : ""}` },
    picked && svg("circle", { class: "halo", r: 2.6 }),
    router.gateway && svg("circle", { class: "ring", r: ringRadius }),
    router.programmable
      ? svg("rect", { class: "body", x: -1, y: -1, width: 2, height: 2, rx: 0.4 })
      : svg("circle", { class: "body", r: 0.8 }));
}

/** @param {SVGElement} shape */
const swatch = (shape) => svg("svg", { class: "swatch", viewBox: "-10 -9 20 18", "aria-hidden": "true" }, shape);

/** @param {string} style */
export const lineSwatch = (style) => swatch(svg("line", { class: style, x1: -8, x2: 8 }));

/** @param {string} scale */
export function legend(scale) {
  /** @type {(router: Partial<Router>, text: string) => HTMLElement} */
  const entry = (router, text) => html("li", {}, swatch(svg("g", { transform: "scale(4.6)" }, routerSymbol(router, false))), text);
  const { title, labels, measure } = scales[scale];
  return [
    html("ul", {},
      entry({ programmable: true }, "programmable"), entry({}, "legacy"), entry({ unseen: true }, "unseen"),
      entry({ gateway: true }, "gateway"), entry({ programmable: true, overloaded: true }, "overloaded")),
    html("ul", {},
      html("li", { class: "faint" }, title),
      ...labels.map((label, i) => html("li", {}, lineSwatch(`link grade-${i}`), label)),
      measure !== "etx" && html("li", {}, lineSwatch("link unmeasured"), "not measured")),
  ];
}
