// The map. It draws in screen pixels, so that symbols and names keep their size while the mesh zooms.
import { fill, svg, update } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { labels } from "./labels.js";
import { bounds, layout } from "./layout.js";
import { linkKey, meshOf } from "./mesh.js";
import { grade, ringRadius, routerSymbol } from "./symbols.js";

// The zoom is in pixels per link length.
const minZoom = 2, maxZoom = 500, maxFittedZoom = 170;

const maxRemembered = 20_000;

/** @param {number} value @param {number} min @param {number} max */
const clamp = (value, min, max) => Math.min(Math.max(value, min), max);

export class MeshMap {
  #element;
  #buttons;
  #mesh = meshOf({ nodes: [], links: [] });
  #scale = "quality";
  /** @type {MapHighlight} */
  #highlight = { picked: [] };
  /** @type {Map<string, Point>} includes routers that have gone, so that they return to the same position */
  #positions = new Map();
  #camera = { x: 0, y: 0, zoom: 1 };
  #moved = false; // whether the user has panned or zoomed; until then the whole mesh stays visible
  #box = new DOMRect(); // as last measured, since asking the browser for each router is slow
  #frame = 0;

  /**
   * @param {SVGElement} element
   * @param {HTMLElement} buttons the element that covers a part of the map
   * @param {(ends: string[], event: PointerEvent) => void} pick gets a router, the ends of a link, or nothing
   */
  constructor(element, buttons, pick) {
    this.#element = element;
    this.#buttons = buttons;
    new ResizeObserver(() => this.#redraw()).observe(element);
    watchGestures(element, {
      tap: (at, event) => pick(this.#find(at, event.pointerType === "touch" ? 16 : 8), event),
      hover: (at) => element.classList.toggle("pointing", this.#find(at, 8).length > 0),
      pan: (by) => {
        const { x, y, zoom } = this.#camera;
        this.#moveCamera(x - by.x / zoom, y - by.y / zoom, zoom);
      },
      zoom: (factor, at) => this.zoom(factor, at),
    });
  }

  /** Routers keep their positions, unless more than a quarter of them are new. @param {Mesh} mesh */
  show(mesh) {
    this.#mesh = mesh;
    const added = [...mesh.routers.keys()].filter((id) => !this.#positions.has(id)).length;
    if (added > mesh.routers.size / 4 || this.#positions.size > maxRemembered) return this.arrange();
    if (added) this.#place();
    this.#redraw();
  }

  /** @param {string} scale */
  colour(scale) {
    this.#scale = scale;
    this.#redraw();
  }

  /** @param {MapHighlight} highlight */
  highlight(highlight) {
    this.#highlight = highlight;
    this.#redraw();
  }

  arrange() {
    this.#positions.clear();
    this.#place();
    this.fit();
  }

  fit() {
    this.#moved = false;
    this.#redraw();
  }

  /** Centres the map on a router if it is not visible. @param {string} id */
  reveal(id) {
    const place = this.#positions.get(id);
    if (place && this.#moved && !this.#visible(this.#pixel(id))) this.#moveCamera(place.x, place.y, this.#camera.zoom);
  }

  /** @param {number} factor @param {Point} [at] the pixel that stays still */
  zoom(factor, at) {
    const { width, height } = this.#measure(), old = this.#camera;
    const zoom = clamp(old.zoom * factor, minZoom, maxZoom), shift = 1 / old.zoom - 1 / zoom;
    this.#moveCamera(old.x + (at ? at.x - width / 2 : 0) * shift, old.y + (at ? at.y - height / 2 : 0) * shift, zoom);
  }

  /** @param {number} x @param {number} y @param {number} zoom */
  #moveCamera(x, y, zoom) {
    this.#camera = { x, y, zoom };
    this.#moved = true;
    this.#redraw();
  }

  #place() {
    const { width, height } = this.#measure();
    for (const [id, place] of layout(this.#mesh, this.#positions, width / height || 1)) this.#positions.set(id, place);
  }

  #measure() {
    return (this.#box = this.#element.getBoundingClientRect());
  }

  /** @param {string} id @returns {Point} */
  #pixel(id) {
    const { x, y, zoom } = this.#camera, place = this.#positions.get(id) ?? this.#camera;
    return { x: (place.x - x) * zoom + this.#box.width / 2, y: (place.y - y) * zoom + this.#box.height / 2 };
  }

  /** @param {Point} at */
  #visible({ x, y }) {
    return x >= 0 && y >= 0 && x <= this.#box.width && y <= this.#box.height;
  }

  #radius() {
    return clamp(this.#camera.zoom * 0.17, 2, 9);
  }

  /** Returns the router or link nearest to a pixel, within reach. @param {Point} at @param {number} reach */
  #find(at, reach) {
    /** @type {string[]} */
    let found = [];
    /** @type {(ends: string[], distance: number) => void} */
    const consider = (ends, distance) => {
      if (distance < reach) [found, reach] = [ends, distance];
    };
    for (const id of this.#mesh.routers.keys()) {
      const { x, y } = this.#pixel(id);
      consider([id], Math.hypot(at.x - x, at.y - y) - this.#radius());
    }
    for (const { ends } of this.#mesh.links.values()) {
      const a = this.#pixel(ends[0]), b = this.#pixel(ends[1]), dx = b.x - a.x, dy = b.y - a.y;
      const along = clamp(((at.x - a.x) * dx + (at.y - a.y) * dy) / (dx * dx + dy * dy), 0.3, 0.7); // clicks near an end go to the router
      consider(ends, Math.hypot(at.x - a.x - along * dx, at.y - a.y - along * dy));
    }
    return found;
  }

  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#fitCamera();
      this.#draw();
    });
  }

  #fitCamera() {
    const { width, height } = this.#measure();
    if (this.#moved || !this.#mesh.routers.size) return;
    const all = bounds([...this.#mesh.routers.keys()].flatMap((id) => this.#positions.get(id) ?? []));
    const margin = clamp(width / 10, 20, 100);
    const zoom = Math.min((width - margin) / all.width, (height - margin * 0.7) / all.height);
    this.#camera = { x: all.x, y: all.y, zoom: clamp(zoom, minZoom, maxFittedZoom) };
  }

  #draw() {
    const { routers, links, neighbors, names } = this.#mesh;
    const { picked, related = [], chosen = [], olsr = [], tree = [] } = this.#highlight;
    const highlighted = new Set([...picked, ...related, ...chosen, ...olsr, ...tree.flat()]);
    const hops = (/** @type {string[]} */ path) => path.slice(1).map((id, i) => linkKey(path[i], id));
    const relatedLinks = related.map((id) => linkKey(picked[0], id));
    const highlightedLinks = new Set([...[chosen, olsr, ...tree].flatMap(hops), ...relatedLinks]);
    const fades = highlighted.size > picked.length || chosen.length + tree.length > 0;
    const fade = (/** @type {boolean} */ isHighlighted) => (fades && !isHighlighted ? "faded" : "");
    const radius = this.#radius();

    /** @type {(style: string, path: string[]) => SVGElement} */
    const polyline = (style, path) => svg("polyline", {
      class: style, points: path.filter((id) => routers.has(id)).map((id) => this.#pixel(id)).map(({ x, y }) => `${x},${y}`).join(" "),
    });
    const lines = [...links].map(([key, link]) => {
      const [a, b] = link.ends.map((id) => this.#pixel(id));
      const style = `link ${grade(link, this.#scale)} ${fade(highlightedLinks.has(key))}`;
      return svg("line", { class: style, "data-link": key, x1: a.x, y1: a.y, x2: b.x, y2: b.y });
    });
    const markers = [...routers.values()].map((router) => {
      const id = router.address, isPicked = picked.includes(id), at = this.#pixel(id);
      const linkAngles = (neighbors.get(id) ?? []).map((other) => this.#pixel(other)).map(({ x, y }) => Math.atan2(y - at.y, x - at.x));
      return {
        ...at, linkAngles, router, isPicked, radius: radius * (router.gateway ? ringRadius : 1) + 1,
        text: names.get(id) ?? id, style: isPicked ? "picked" : fade(highlighted.has(id)),
        rank: (isPicked ? 4000 : 0) + (highlighted.has(id) ? 2000 : 0) + (router.gateway ? 1000 : 0) + linkAngles.length,
      };
    }).filter((marker) => this.#visible(marker));
    const symbols = markers.map(({ x, y, router, isPicked }) => {
      const tooltip = svg("title", {}, `${router.name ?? ""} ${router.address}`);
      const symbol = fill(routerSymbol(router, isPicked), { "data-router": router.address }, tooltip);
      return svg("g", { class: fade(highlighted.has(router.address)), transform: `translate(${x} ${y}) scale(${radius})` }, symbol);
    });

    // Zoomed out, names would hide the mesh, so only gateways and highlighted routers get one.
    const minRank = this.#camera.zoom < 26 ? 1000 : 0;
    const ranked = markers.sort((a, b) => b.rank - a.rank);
    const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = this.#buttons;
    const buttons = new DOMRect(offsetLeft, offsetTop, offsetWidth, offsetHeight);
    update(this.#element, [
      polyline("chosen", chosen), polyline("olsr", olsr), svg("g", { id: "tree" }, ...tree.map((link) => polyline("chosen", link))),
      svg("g", {}, ...lines), svg("g", {}, ...symbols),
      svg("g", {}, ...labels(ranked, ranked.filter((marker) => marker.rank >= minRank).length, this.#box, buttons)),
    ]);
  }
}
