// The panel's views of the mesh, a router, a link and a path. Their controls are plain links, such as #router=10.0.0.1.
import { get } from "./api.js";
import { clusterSections } from "./cluster.js";
import { html } from "./dom.js";
import { clock, etx, milliseconds, percent, rate, shorten } from "./format.js";
import { linkKey, worst } from "./mesh.js";
import { multicastSection } from "./multicast.js";
import { anchor, detail, facts, heading, list, name, note, problemNote, routerLink, section, span, table } from "./parts.js";
import { plot } from "./plot.js";
import { lineSwatch } from "./symbols.js";
import { trafficSections } from "./traffic.js";

const noRouters = "No router has connected yet. Run meshflow on the controller’s machine; the controller’s log says how others can join.";

/** @param {Mesh} mesh @param {MeshEvent} event */
const eventItem = (mesh, { at, kind, router, neighbor, reservation, reason }) => html("li", {},
  html("time", { class: "faint" }, clock(at)),
  span(`${kind.replaceAll("-", " ")} `, router && routerLink(mesh, router), neighbor && " → ", neighbor && routerLink(mesh, neighbor),
    reservation, reason && detail(reason)));

/** @param {Mesh} mesh @param {MeshEvent[]} events @returns {Promise<View>} */
export async function overview(mesh, events) {
  /** @type {[{watches: WatchState[]}, Content[], Content[], Content]} */
  const [{ watches }, traffic, cluster, groups] =
    await Promise.all([get("watches"), trafficSections(mesh), clusterSections(mesh), multicastSection(mesh)]);
  const watchRows = watches.map((w) => [`${w.id} (${w.kind})`, w.problem ?? rate(w.bits_per_second)]);
  const eventList = events.length > 0 && html("ul", {}, ...events.map((event) => eventItem(mesh, event)));
  const routers = [...mesh.routers.values()];
  /** @type {(measure: keyof Measures, above: number, format: (value: number) => string) => Content[][]} */
  const ranking = (measure, above, format) => [...mesh.links.values()]
    .map((link) => ({ ends: link.ends, value: worst(link, measure) ?? 0 }))
    .filter(({ value }) => value > above).sort((a, b) => b.value - a.value).slice(0, 5)
    .map(({ ends: [a, b], value }) => [anchor(`#link=${a},${b}`, name(mesh, a), " – ", name(mesh, b)), format(value)]);
  const tally = {
    routers: routers.length, programmable: routers.filter((r) => r.programmable).length,
    gateways: routers.filter((r) => r.gateway).length, links: mesh.links.size,
  };
  return {
    highlight: { picked: [] },
    content: [
      html("h2", {}, "The mesh"),
      html("ul", { class: "tally" }, ...Object.entries(tally).map(([what, count]) => html("li", {}, html("b", {}, String(count)), what))),
      note(routers.length ? "Pick a router or a link on the map." : noRouters),
      ...cluster,
      ...traffic,
      groups,
      section("weakest", "Weakest links", table(["Link", "ETX"], ranking("etx", 1.05, etx)), "No link loses packets."),
      section("busiest", "Busiest links", table(["Link", "Traffic"], ranking("bits_per_second", 0, rate)), "No traffic has been measured."),
      watches.length > 0 && section("watches", "Watches", table(["Watch", "Rate"], watchRows)),
      section("events", "Events", eventList, "None since this page was opened."),
    ],
  };
}

/** @param {number | undefined} value @param {(value: number) => string} format */
const measured = (value, format) => (value === undefined ? "–" : format(value));

/** @param {Mesh} mesh @param {string} address @returns {Promise<View>} */
export async function routerView(mesh, address) {
  /** @type {RouterDetail} */
  const r = await get(`routers/${address}`);
  const neighbors = mesh.neighbors.get(r.address) ?? [];
  const names = (/** @type {string[]} */ ids) => list(ids.map((id) => routerLink(mesh, id)), { class: "names" });
  const roles = [
    r.babel && "Babel", r.controller_only && "controller-only", r.gateway && "gateway", r.overloaded && "overloaded",
  ].filter(Boolean);
  const about = {
    Name: r.name && r.name !== mesh.names.get(r.address) && shorten(r.name, 64), Address: r.address,
    Kind: [r.programmable ? "Programmable" : r.unseen ? "Unseen" : "Legacy", ...roles].join(", "),
    Aliases: r.aliases?.join(", "), Networks: r.networks?.join(", "),
    Airtime: r.airtime && `${percent(r.airtime)}, with its neighbours’`, Datapath: r.datapath_id, Master: r.master,
    Connected: r.connected_at && new Date(r.connected_at).toLocaleString([], { hourCycle: "h23" }),
  };
  const runsOlsr = !r.babel || r.mprs.length + r.selectors.length > 0;
  const reported = r.programmable ? [
    runsOlsr && section("mprs", "MPRs", names(r.mprs)),
    runsOlsr && section("selectors", "Chosen as MPR by", names(r.selectors)),
    section("flows", "Flows",
      table(["Destination", "Via", "Port"], r.steered.map((s) => [s.prefix, routerLink(mesh, s.via), String(s.port ?? "route")])),
      r.babel ? "None: its own routes apply." : "None: OLSR’s routes apply."),
    section("interfaces", "Interfaces", table(["Name", "Sent", "Received", "Queue"], r.interfaces.map((i) => [
      span(html("bdi", {}, i.name), i.kind && detail(i.kind), !!i.capacity_kbps && detail(rate(i.capacity_kbps * 1000))),
      rate(i.tx_kbps * 1000), rate(i.rx_kbps * 1000), String(i.queue_packets),
    ]))),
  ] : [note("It is not connected to a controller. It forwards by its own OLSR routes, and does not report its MPRs.")];
  return {
    highlight: { picked: [r.address], related: neighbors },
    content: [
      heading(name(mesh, r.address)),
      facts(about),
      r.problem && note(`It gets no flows, because ${r.problem}.`),
      html("a", { id: "path-from", class: "button", href: `#from=${r.address}` }, "Path from here…"),
      ...reported,
      section("links", "Links", table(["To", "ETX", "Traffic"], neighbors.map((id) => {
        const link = mesh.links.get(linkKey(r.address, id));
        const linkETX = link && worst(link, "etx");
        const traffic = link && worst(link, "bits_per_second");
        return [anchor(`#link=${r.address},${id}`, name(mesh, id)), measured(linkETX, etx), measured(traffic, rate)];
      }))),
    ],
  };
}

/** @type {Parameters<typeof plot>[0][]} */
const plots = [
  { title: "Traffic", measure: "bits_per_second", format: rate, minScale: 1000 },
  { title: "Load", measure: "utilisation", format: percent, minScale: 0.1 },
  { title: "ETX", measure: "etx", format: etx, minScale: 2 },
  { title: "Loss", measure: "loss", format: percent, minScale: 0.1 },
  { title: "Delay", measure: "delay_ms", format: milliseconds, minScale: 1 },
  { title: "Jitter", measure: "jitter_ms", format: milliseconds, minScale: 1 },
];

/** @param {Mesh} mesh @param {string} a @param {string} b @returns {Promise<View>} */
export async function linkView(mesh, a, b) {
  const ends = [[a, b], [b, a]];
  const answers = await Promise.allSettled(ends.map(([source, target]) => get(`links/${source}/${target}/history`)));
  if (answers[0].status === "rejected" && answers[1].status === "rejected") throw answers[0].reason;
  /** @type {Sample[][]} */
  const histories = answers.map((answer) => (answer.status === "fulfilled" ? answer.value.samples : []));
  const up = mesh.links.has(linkKey(a, b));
  const hasLegacyEnd = [a, b].some((id) => !mesh.routers.get(id)?.programmable);
  return {
    highlight: { picked: [a, b], chosen: up ? [a, b] : [] },
    content: [
      heading(routerLink(mesh, a), " – ", routerLink(mesh, b)),
      !up && problemNote("This link is down."),
      ...ends.map(([from, to], i) => html("div", { class: `series-${i}` }, i ? "┅ " : "━ ", name(mesh, from), " → ", name(mesh, to))),
      ...plots.map((kind) => plot(kind, histories)),
      !histories.flat().length && note("No samples yet."),
      hasLegacyEnd && note("A legacy router measures only ETX, from which its loss is estimated."),
    ],
  };
}

/** @param {Mesh} mesh @param {string} from @returns {View} */
export const fromView = (mesh, from) => ({
  highlight: { picked: [from] },
  content: [heading("Path from ", name(mesh, from)), html("p", {}, "Pick the destination on the map, or search for it.")],
});

const routeSources = {
  controller: "the controller", olsr: "OLSR", legacy: "OLSR (legacy)", reported: "its own route", guess: "unknown: a guess",
};

/** @param {Mesh} mesh @param {string} from @param {string} to @returns {Promise<View>} */
export async function pathView(mesh, from, to) {
  /** @type {Path} */
  const { reason, chosen, olsr, steps } = await get(`paths/${from}/${to}`);
  const differs = olsr.routers.length > 0 && String(chosen.routers) !== String(olsr.routers);
  /** @type {(style: string, title: string, path: PathTotals) => Content[]} */
  const totals = (style, title, path) =>
    [span(lineSwatch(style), ` ${title}`), String(path.routers.length - 1), etx(path.etx), milliseconds(path.delay_ms)];
  const rows = [totals("chosen", "Chosen", chosen), ...(differs ? [totals("olsr", "OLSR alone", olsr)] : [])];
  return {
    highlight: { picked: [from, to], chosen: chosen.routers, olsr: differs ? olsr.routers : [] },
    content: [
      heading(name(mesh, from), " → ", name(mesh, to)),
      html("p", { id: "reason" }, reason),
      chosen.routers.length > 0 && table(["Path", "Hops", "ETX", "Delay"], rows),
      section("steps", "Hop by hop", table(["Router", "Next hop by"], chosen.routers.map((id, i) => [
        span(routerLink(mesh, id),
          ...(steps[i]?.ties ?? []).map((tie) => detail("may also send via ", routerLink(mesh, tie)))),
        steps[i] && routeSources[steps[i].by],
      ]))),
      html("p", {}, html("a", { class: "button", href: `#path=${to},${from}` }, "The way back")),
    ],
  };
}

/** @param {string} message @returns {View} */
export const problemView = (message) => ({
  highlight: { picked: [] },
  content: [heading("Nothing to show"), problemNote(message)],
});
