// Keeps the map and the panel up to date. The selection is in the URL's fragment, so that it can be shared and Back works.
import { HTTPError, events, get, put } from "./api.js";
import { byId, html, update } from "./dom.js";
import { shorten } from "./format.js";
import { authorized } from "./login.js";
import { MeshMap } from "./map.js";
import { familyOf, meshOf, search } from "./mesh.js";
import { groupView } from "./multicast.js";
import { legend } from "./symbols.js";
import { flowView, reservationView } from "./traffic.js";
import { fromView, linkView, overview, pathView, problemView, routerView } from "./views.js";

// Events announce changes of the graph. Loads and link qualities change without an event, so the page also polls.
const pollInterval = 2000;
const minRefreshInterval = 300;
const maxEvents = 12;
const maxFound = 8;

const panel = byId("panel", HTMLElement);
const field = byId("search", HTMLInputElement);
const found = byId("found", HTMLElement);
const family = byId("family", HTMLSelectElement);
const scale = byId("scale", HTMLSelectElement);
const metric = byId("metric", HTMLSelectElement);

let mesh = meshOf({ nodes: [], links: [] });
/** @type {MeshEvent[]} newest first */
let recentEvents = [];
let familyIsChosen = false;
let changingMetric = false;
let latestView = 0;
let refreshSoon = () => {};

/** @param {number} milliseconds */
const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Reads #router=A, #link=A,B, #from=A, #path=A,B, #flow=A,B, #group=A or #reservation=ID. */
function selection() {
  const [, kind = "", a = "", b = ""] = /^#(router|link|from|path|flow|group)=([\da-f.:]+)(?:,([\da-f.:]+))?$/.exec(location.hash) ?? [];
  return { kind, a, b };
}

/** Returns the fragment for selecting a router, or the path to it. @param {string} address @param {boolean} asSecond */
function fragmentFor(address, asSecond) {
  const { kind, a } = selection();
  return (kind === "from" || (asSecond && kind && kind !== "group")) && a !== address ? `#path=${a},${address}` : `#router=${address}`;
}

const map = new MeshMap(byId("map", SVGSVGElement), byId("zoom", HTMLElement), (ends, event) => {
  if (ends.length === 1) location.hash = fragmentFor(ends[0], event.shiftKey);
  else if (selection().kind !== "from") location.hash = ends.length ? `#link=${ends}` : "";
});

async function view() {
  const { kind, a, b } = selection();
  if (kind === "router") return routerView(mesh, a);
  if (kind === "from") return fromView(mesh, a);
  if (kind === "group") return groupView(mesh, a);
  if (kind === "link" && b) return linkView(mesh, a, b);
  if (kind === "path" && b) return pathView(mesh, a, b);
  if (kind === "flow" && b) return flowView(mesh, a, b);
  const [, id] = /^#reservation=([\w.-]+)$/.exec(location.hash) ?? [];
  return id ? reservationView(mesh, id) : overview(mesh, recentEvents);
}

async function showView() {
  const request = ++latestView;
  const { content, highlight } = await view().catch((error) => problemView(error.message));
  if (request !== latestView) return;
  update(panel, content);
  map.highlight(highlight);
}

async function refresh() {
  /** @type {Status} */
  const status = await get("status");
  if (!changingMetric) metric.value = status.metric;
  if (!familyIsChosen) family.value = status.families.ipv6.routers && !status.families.ipv4.routers ? "ipv6" : "ipv4";
  mesh = meshOf(await get(`topology?family=${family.value}`));
  map.show(mesh);
  await showView();
}

/** @param {string} state */
function setState(state) {
  const element = byId("state", HTMLElement);
  update(element, [state]);
  element.classList.toggle("live", state === "live");
}

async function poll() {
  for (;;) {
    const woken = new Promise((resolve) => (refreshSoon = () => resolve(undefined)));
    try {
      if (!document.hidden) await authorized(refresh);
      setState("live");
    } catch (error) {
      setState(error instanceof HTTPError ? `refused (${error.status})` : "no connection");
      if (error instanceof HTTPError && error.status === 401) {
        return update(panel, [html("p", {}, "This page needs the token. Reload it to enter one.")]);
      }
    }
    await Promise.all([sleep(minRefreshInterval), Promise.race([woken, sleep(pollInterval)])]);
  }
}

// A hidden tab closes its event stream: browsers allow only six connections to a server.
let stream = new AbortController();
async function followEvents() {
  for (; ; await sleep(pollInterval)) {
    if (document.hidden) continue;
    stream = new AbortController();
    try {
      for await (const event of events(stream.signal)) {
        if (event.kind === "rate" || (event.router && familyOf(event.router) !== family.value)) continue;
        if (event.kind !== "lost") recentEvents = [event, ...recentEvents].slice(0, maxEvents);
        refreshSoon();
      }
    } catch {
      // poll() gets the same error, and reports it.
    }
  }
}

function navigate() {
  const { a } = selection();
  if (a) {
    family.value = familyOf(a);
    familyIsChosen = true;
  }
  map.reveal(a);
  panel.scrollTop = 0;
  refreshSoon();
}

function showSuggestions() {
  const routers = search(mesh, field.value).slice(0, maxFound);
  const entries = routers.map(({ name, address }) => html("a", { href: fragmentFor(address, false) },
    name && html("bdi", {}, shorten(name, 40)), " ", html("span", { class: name ? "faint" : "" }, address)));
  if (!entries.length) entries.push(html("span", { class: "faint" }, "No router matches."));
  update(found, field.value.trim() ? entries.map((entry) => html("li", {}, entry)) : []);
}

function endSearch() {
  field.value = "";
  showSuggestions();
}

function colour() {
  map.colour(scale.value);
  update(byId("legend", HTMLElement), legend(scale.value));
}

async function changeMetric() {
  const body = { metric: metric.value };
  changingMetric = true;
  const report = (/** @type {HTTPError} */ error) => error.status === 401 || alert(`The metric was not changed: ${error.message}`);
  await authorized(() => put("metric", body)).catch(report);
  changingMetric = false;
  refreshSoon();
}

addEventListener("hashchange", navigate);
addEventListener("hashchange", showView);
addEventListener("keydown", (event) => {
  if (event.key !== "Escape" || document.querySelector("dialog[open]")) return;
  if (field.value) endSearch();
  else location.hash = "";
});
document.addEventListener("visibilitychange", () => (document.hidden ? stream.abort() : refreshSoon()));
field.addEventListener("input", showSuggestions);
field.addEventListener("keydown", (event) => {
  if (event.key === "Enter") found.querySelector("a")?.click();
});
found.addEventListener("click", () => {
  field.blur(); // hides a phone's keyboard
  setTimeout(endSearch); // after the browser has followed the link
});
scale.addEventListener("change", colour);
metric.addEventListener("change", changeMetric);
family.addEventListener("change", () => {
  familyIsChosen = true;
  recentEvents = [];
  location.hash = "";
  map.fit();
  refreshSoon();
});
byId("zoom-in", HTMLElement).addEventListener("click", () => map.zoom(1.6));
byId("zoom-out", HTMLElement).addEventListener("click", () => map.zoom(1 / 1.6));
byId("fit", HTMLElement).addEventListener("click", () => map.fit());
byId("arrange", HTMLElement).addEventListener("click", () => map.arrange());

colour();
navigate();
poll();
followEvents();
