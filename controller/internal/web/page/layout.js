// Places routers so that their distance on the map follows their distance in hops. This is stress
// minimisation by stochastic gradient descent (Zheng, Pawar and Goodman), with a link as the unit of length.

const rounds = 30;
const maxSprings = 150_000; // beyond this, only a sample of routers get a spring to every other
const clearance = 0.75; // the least distance between two routers, in link lengths

/** @typedef {{a: number, b: number, length: number}} Spring */

/**
 * Returns a position for each router. Those in `fixed` keep theirs, and the same input gives the same result.
 * @param {Mesh} mesh
 * @param {Map<string, Point>} fixed
 * @param {number} aspect the map's width divided by its height
 * @returns {Map<string, Point>}
 */
export function layout(mesh, fixed, aspect) {
  const ids = [...mesh.routers.keys()];
  const index = new Map(ids.map((id, i) => [id, i]));
  const adjacent = ids.map((id) => (mesh.neighbors.get(id) ?? []).flatMap((other) => index.get(other) ?? []));
  const free = ids.map((id) => !fixed.has(id));
  const random = seededRandom();
  const points = ids.map((id) => fixed.get(id) ?? { x: random(), y: random() });
  if (free.includes(true)) {
    connectComponents(adjacent);
    relax(points, free, springs(adjacent, free), random);
    if (!free.includes(false)) matchAspect(points, aspect);
    separate(points, free);
  }
  return new Map(ids.map((id, i) => [id, points[i]]));
}

/** Returns a Park-Miller random number generator, since Math.random takes no seed. */
function seededRandom() {
  let state = 20_000_003;
  return () => {
    state = (state * 48_271) % 0x7fffffff;
    return state / 0x7fffffff;
  };
}

/**
 * Returns the hop count from a router to each that it reaches, by breadth-first search.
 * @param {number[][]} adjacent @param {number} from
 */
function hops(adjacent, from) {
  const found = new Map([[from, 0]]);
  for (const [at, distance] of found) for (const next of adjacent[at]) if (!found.has(next)) found.set(next, distance + 1);
  return found;
}

/**
 * Adds a link from each smaller connected component to a leaf of the largest, so that all distances are finite.
 * @param {number[][]} adjacent
 */
function connectComponents(adjacent) {
  const seen = new Set();
  const components = [];
  for (const i of adjacent.keys()) {
    if (seen.has(i)) continue;
    const component = [...hops(adjacent, i).keys()];
    for (const member of component) seen.add(member);
    components.push(component);
  }
  const [largest, ...others] = components.sort((a, b) => b.length - a.length);
  const leaves = largest.filter((i) => adjacent[i].length === 1);
  const anchors = leaves.length ? leaves : largest;
  others.forEach(([first], i) => {
    const anchor = anchors[Math.floor((i * anchors.length) / others.length)];
    adjacent[first].push(anchor);
    adjacent[anchor].push(first);
  });
}

/** @param {number[][]} adjacent @param {boolean[]} free */
function springs(adjacent, free) {
  const moving = [...adjacent.keys()].filter((i) => free[i]);
  const stride = Math.ceil((moving.length * adjacent.length) / maxSprings);
  /** @type {Spring[]} */
  const all = [];
  moving.forEach((a, i) => {
    if (i % stride === 0) {
      for (const [b, length] of hops(adjacent, a)) if (b !== a) all.push({ a, b, length });
    } else {
      for (const b of adjacent[a]) all.push({ a, b, length: 1 });
    }
  });
  return all;
}

/**
 * Moves the ends of each spring towards its length, in random order. The step size decays exponentially over the rounds.
 * @param {Point[]} points @param {boolean[]} free @param {Spring[]} all @param {() => number} random
 */
function relax(points, free, all, random) {
  const first = all.reduce((most, spring) => Math.max(most, spring.length), 1) ** 2;
  const last = 0.05;
  for (let round = 0; round < rounds; round++) {
    const step = first * (last / first) ** (round / (rounds - 1));
    for (let i = 0; i < all.length; i++) {
      const j = i + Math.floor(random() * (all.length - i));
      const spring = all[j];
      all[j] = all[i];
      all[i] = spring;
      pull(points, free, spring, Math.min(1, step / spring.length ** 2));
    }
  }
}

/** @param {Point[]} points @param {boolean[]} free @param {Spring} spring @param {number} strength from 0 to 1 */
function pull(points, free, { a, b, length }, strength) {
  const p = points[a], q = points[b];
  const dx = p.x - q.x || 1e-6, dy = p.y - q.y;
  const distance = Math.sqrt(dx * dx + dy * dy);
  const share = (strength * (distance - length)) / distance / (free[a] && free[b] ? 2 : 1);
  if (free[a]) {
    p.x -= share * dx;
    p.y -= share * dy;
  }
  if (free[b]) {
    q.x += share * dx;
    q.y += share * dy;
  }
}

/**
 * Rotates the mesh's long axis onto the map's, and stretches it a little towards the map's aspect ratio.
 * @param {Point[]} points @param {number} aspect
 */
function matchAspect(points, aspect) {
  const mean = (/** @type {(p: Point) => number} */ of) => points.reduce((sum, p) => sum + of(p), 0) / points.length;
  const x = mean((p) => p.x), y = mean((p) => p.y);
  const axis = Math.atan2(2 * mean((p) => (p.x - x) * (p.y - y)), mean((p) => (p.x - x) ** 2 - (p.y - y) ** 2)) / 2;
  const angle = (aspect < 1 ? Math.PI / 2 : 0) - axis;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  for (const p of points) [p.x, p.y] = [p.x * cos - p.y * sin, p.x * sin + p.y * cos];

  const { width, height } = bounds(points);
  const stretch = (aspect * (height + 1)) / (width + 1);
  for (const p of points) {
    if (stretch > 1) p.x *= Math.min(stretch, 1.6);
    else p.y *= Math.min(1 / stretch, 1.6);
  }
}

/**
 * Pushes apart routers that are closer than the clearance, as the leaves of a hub are.
 * @param {Point[]} points @param {boolean[]} free
 */
function separate(points, free) {
  const order = [...points.keys()];
  for (let round = 0; round < 2 * rounds; round++) {
    order.sort((a, b) => points[a].x - points[b].x);
    order.forEach((a, i) => {
      for (let j = i + 1; j < order.length && points[order[j]].x - points[a].x < clearance; j++) {
        const b = order[j];
        const close = (points[a].x - points[b].x) ** 2 + (points[a].y - points[b].y) ** 2 < clearance ** 2;
        if (close) pull(points, free, { a, b, length: clearance }, 1);
      }
    });
  }
}

/** @param {Point[]} points */
export function bounds(points) {
  const xs = points.map((p) => p.x), ys = points.map((p) => p.y);
  const left = Math.min(...xs), right = Math.max(...xs), top = Math.min(...ys), bottom = Math.max(...ys);
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}
