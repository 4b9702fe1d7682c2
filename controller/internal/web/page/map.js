// The map. It draws in screen pixels, so that symbols and names keep their size while the mesh zooms.
import { fill, svg, update } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { labels } from "./labels.js";
import { bounds, layout } from "./layout.js";
import { linkKey, meshOf } from "./mesh.js";
import { grade, ringRadius, routerSymbol } from "./symbols.js";

// In pixels for each link.
const minZoom = 2, maxZoom = 500, maxFittedZoom = 170;

const maxRemembered = 20_000;

/** @param {number} value @param {number} least @param {number} most */
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export class MeshMap {
  #element;
  #buttons;
  #mesh = meshOf({ nodes: [], links: [] });
  #scale = "quality";
  /** @type {Emphasis} */
  #emphasis = { picked: [] };
  /** @type {Map<string, Point>} also of routers that have gone, so that they return to their place */
  #places = new Map();
  #camera = { x: 0, y: 0, zoom: 1 };
  #moved = false; // by the user; until then the whole mesh stays in sight
  #box = new DOMRect(); // as last measured, since asking the browser for each router is slow
  #frame = 0;

  /**
   * @param {SVGElement} element
   * @param {HTMLElement} buttons that lie on it
   * @param {(ends: string[], event: PointerEvent) => void} pick gets a router, the ends of a link, or nothing
   */
  constructor(element, buttons, pick) {
    this.#element = element;
    this.#buttons = buttons;
    new ResizeObserver(() => this.#redraw()).observe(element);
    watchGestures(element, {
      tap: (at, event) => pick(this.#find(at, event.pointerType === "touch" ? 16 : 8), event),
      hover: (at) => element.classList.toggle("pointing", this.#find(at, 8).length > 0),
      pan: ({ x, y }) => this.#look(this.#camera.x - x / this.#camera.zoom, this.#camera.y - y / this.#camera.zoom, this.#camera.zoom),
      zoom: (factor, at) => this.zoom(factor, at),
    });
  }

  /** Routers keep their places, unless so many are new that the old picture is not worth it. @param {Mesh} mesh */
  show(mesh) {
    this.#mesh = mesh;
    const added = [...mesh.routers.keys()].filter((id) => !this.#places.has(id)).length;
    if (added > mesh.routers.size / 4 || this.#places.size > maxRemembered) return this.arrange();
    if (added) this.#place();
    this.#redraw();
  }

  /** @param {string} scale */
  colour(scale) {
    this.#scale = scale;
    this.#redraw();
  }

  /** @param {Emphasis} emphasis */
  emphasise(emphasis) {
    this.#emphasis = emphasis;
    this.#redraw();
  }

  arrange() {
    this.#places.clear();
    this.#place();
    this.fit();
  }

  fit() {
    this.#moved = false;
    this.#redraw();
  }

  /** Centres on a router if it is out of sight. @param {string} id */
  reveal(id) {
    const place = this.#places.get(id);
    if (place && this.#moved && !this.#inSight(this.#pixel(id))) this.#look(place.x, place.y, this.#camera.zoom);
  }

  /** @param {number} factor @param {Point} [at] the pixel that stays still */
  zoom(factor, at) {
    const { width, height } = this.#size(), old = this.#camera;
    const zoom = clamp(old.zoom * factor, minZoom, maxZoom), shift = 1 / old.zoom - 1 / zoom;
    this.#look(old.x + (at ? at.x - width / 2 : 0) * shift, old.y + (at ? at.y - height / 2 : 0) * shift, zoom);
  }

  /** @param {number} x @param {number} y @param {number} zoom */
  #look(x, y, zoom) {
    this.#camera = { x, y, zoom };
    this.#moved = true;
    this.#redraw();
  }

  #place() {
    const { width, height } = this.#size();
    for (const [id, place] of layout(this.#mesh, this.#places, width / height || 1)) this.#places.set(id, place);
  }

  #size() {
    return (this.#box = this.#element.getBoundingClientRect());
  }

  /** @param {string} id @returns {Point} */
  #pixel(id) {
    const { x, y, zoom } = this.#camera, place = this.#places.get(id) ?? this.#camera;
    return { x: (place.x - x) * zoom + this.#box.width / 2, y: (place.y - y) * zoom + this.#box.height / 2 };
  }

  /** @param {Point} at */
  #inSight({ x, y }) {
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
      const along = clamp(((at.x - a.x) * dx + (at.y - a.y) * dy) / (dx * dx + dy * dy), 0.3, 0.7); // the ends are the routers'
      consider(ends, Math.hypot(at.x - a.x - along * dx, at.y - a.y - along * dy));
    }
    return found;
  }

  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#aim();
      this.#draw();
    });
  }

  #aim() {
    const { width, height } = this.#size();
    if (this.#moved || !this.#mesh.routers.size) return;
    const all = bounds([...this.#mesh.routers.keys()].flatMap((id) => this.#places.get(id) ?? []));
    const margin = clamp(width / 10, 20, 100);
    const zoom = Math.min((width - margin) / all.width, (height - margin * 0.7) / all.height);
    this.#camera = { x: all.x, y: all.y, zoom: clamp(zoom, minZoom, maxFittedZoom) };
  }

  #draw() {
    const { routers, links, neighbors, names } = this.#mesh, { picked, related = [], chosen = [], olsr = [], tree = [] } = this.#emphasis;
    const bright = new Set([...picked, ...related, ...chosen, ...olsr, ...tree.flat()]);
    const steps = (/** @type {string[]} */ walk) => walk.slice(1).map((id, i) => linkKey(walk[i], id));
    const brightLinks = new Set([...steps(chosen), ...steps(olsr), ...tree.flatMap(steps), ...related.map((id) => linkKey(picked[0], id))]);
    const fades = bright.size > picked.length || chosen.length + tree.length > 0;
    const fade = (/** @type {boolean} */ isBright) => (fades && !isBright ? "faded" : "");
    const radius = this.#radius();

    /** @type {(style: string, walk: string[]) => SVGElement} */
    const trail = (style, walk) => svg("polyline", {
      class: style, points: walk.filter((id) => routers.has(id)).map((id) => this.#pixel(id)).map(({ x, y }) => `${x},${y}`).join(" "),
    });
    const lines = [...links].map(([key, link]) => {
      const [a, b] = link.ends.map((id) => this.#pixel(id));
      const style = `link ${grade(link, this.#scale)} ${fade(brightLinks.has(key))}`;
      return svg("line", { class: style, "data-link": key, x1: a.x, y1: a.y, x2: b.x, y2: b.y });
    });
    const marks = [...routers.values()].map((router) => {
      const id = router.address, isPicked = picked.includes(id), at = this.#pixel(id);
      const bearings = (neighbors.get(id) ?? []).map((other) => this.#pixel(other)).map(({ x, y }) => Math.atan2(y - at.y, x - at.x));
      return {
        ...at, bearings, router, isPicked, radius: radius * (router.gateway ? ringRadius : 1) + 1,
        text: names.get(id) ?? id, style: isPicked ? "picked" : fade(bright.has(id)),
        rank: (isPicked ? 4000 : 0) + (bright.has(id) ? 2000 : 0) + (router.gateway ? 1000 : 0) + bearings.length,
      };
    }).filter((mark) => this.#inSight(mark));
    const symbols = marks.map(({ x, y, router, isPicked }) =>
      svg("g", { class: fade(bright.has(router.address)), transform: `translate(${x} ${y}) scale(${radius})` },
        fill(routerSymbol(router, isPicked), { "data-router": router.address }, svg("title", {}, `${router.name ?? ""} ${router.address}`))));

    // From afar, names would hide the mesh: only those that matter most are shown.
    const leastRank = this.#camera.zoom < 26 ? 1000 : 0;
    const ranked = marks.sort((a, b) => b.rank - a.rank);
    const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = this.#buttons;
    const covered = new DOMRect(offsetLeft, offsetTop, offsetWidth, offsetHeight);
    update(this.#element, [
      trail("chosen", chosen), trail("olsr", olsr), svg("g", { id: "tree" }, ...tree.map((link) => trail("chosen", link))), svg("g", {}, ...lines), svg("g", {}, ...symbols),
      svg("g", {}, ...labels(ranked, ranked.filter((mark) => mark.rank >= leastRank).length, this.#box, covered)),
    ]);
  }
}
