// What the panel says about traffic engineering: what was moved or promised, and why.
import { get } from "./api.js";
import { html } from "./dom.js";
import { clock, milliseconds, percent, rate } from "./format.js";
import { facts, heading, note, routerLink, section, table } from "./parts.js";
import { lineSwatch } from "./symbols.js";

const maxListed = 8;
const policies = { relief: "congestion relief", contention: "contention" };

/** @param {Content[]} content */
const aside = (...content) => html("div", { class: "faint" }, ...content);

/** @param {Content[]} items */
const list = (items) => items.length > 0 && html("ul", {}, ...items.map((item) => html("li", {}, item)));

/** @param {number} bits @param {number} capacity */
const load = (bits, capacity) => (capacity ? percent(bits / capacity) : rate(bits));

/** @param {Mesh} mesh @param {Gateway} gateway @returns {Content[]} */
const gatewayRow = (mesh, { address, uplink: u, shares = [], reason }) => [
  html("span", {}, routerLink(mesh, address),
    ...shares.filter((s) => s.gateway !== address).map((s) => aside(`${percent(s.part)} of its new connections go to `, routerLink(mesh, s.gateway), ".")),
    reason && aside(reason)),
  u ? load(u.down_bits_per_second, u.down_capacity) : "–", u ? load(u.up_bits_per_second, u.up_capacity) : "–",
];

/** Returns the overview's sections. Those with nothing to say are left out. @param {Mesh} mesh @returns {Promise<Content[]>} */
export async function trafficSections(mesh) {
  /** @type {[Traffic, {gateways: Gateway[]}, {gateway_rules: GatewayRule[]}, {reservations: Reservation[]}]} */
  const [traffic, { gateways }, { gateway_rules: rules }, { reservations }] = await Promise.all([get("traffic"), get("gateways"), get("gateway-rules"), get("reservations")]);
  const flows = traffic.flows.filter((f) => mesh.routers.has(f.routers[0])).sort((a, b) => Number(!a.policy) - Number(!b.policy));
  /** @type {[string, string, Content][]} */
  const sections = [
    ["congested", "Congested", list(traffic.congested.filter((c) => mesh.routers.has(c.router)).slice(0, maxListed).map((c) =>
      html("span", {}, html("a", { class: "problem", href: `#router=${c.router}` }, c.reason), c.alarms_held_until && aside("No flow could be moved."))))],
    ["traffic", "Flows", table(["From → to", "Rate"], flows.slice(0, maxListed).map((f) => [
      html("span", {}, html("a", { href: `#flow=${f.source},${f.destination}` }, `${f.source} → ${f.destination}`), f.policy && aside(`moved for ${policies[f.policy]}`)),
      rate(f.bits_per_second),
    ]))],
    ["reservations", "Reservations", table(["Name", "Rate"], reservations.map((r) => [
      html("span", {}, html("a", { href: `#reservation=${r.id}` }, r.id), r.problem && html("div", { class: "problem" }, `not met: ${r.problem}`)), rate(r.bits_per_second),
    ]))],
    ["gateways", "Gateways", table(["Uplink", "Down", "Up"], gateways.filter((g) => mesh.routers.has(g.address)).map((g) => gatewayRow(mesh, g)))],
    ["rules", "Gateway rules", list(rules.map((r) => html("span", {}, `${r.source} → ${r.destination} ${r.action === "pin" ? "takes" : "avoids"} `,
      routerLink(mesh, r.gateway), r.problem && html("div", { class: "problem" }, r.problem))))],
  ];
  return sections.map(([id, title, content]) => content && section(id, title, content));
}

/** @param {Mesh} mesh @param {string} style @param {string} title @param {string[]} routers */
const way = (mesh, style, title, routers) => routers.length > 0 && html("p", {}, lineSwatch(style), ` ${title}: `,
  ...routers.flatMap((id, i) => [i > 0 && " → ", routerLink(mesh, id)]));

/** @param {Mesh} mesh @param {string} source @param {string} destination @returns {Promise<View>} */
export async function flowView(mesh, source, destination) {
  /** @type {Traffic} */
  const { flows } = await get("traffic");
  const f = flows.find((flow) => flow.source === source && flow.destination === destination);
  const title = heading(`${source} → ${destination}`), olsr = f?.olsr_routers ?? [];
  if (!f) return { emphasis: { picked: [] }, content: [title, note("This flow has ended.")] };
  return {
    emphasis: { picked: [...f.routers.slice(0, 1), ...f.routers.slice(-1)], chosen: f.routers, olsr },
    content: [
      title,
      html("p", { id: "reason" }, f.reason ?? "It takes the usual path."),
      facts({
        Rate: rate(f.bits_per_second), Moved: f.policy && f.moved_at && `at ${clock(f.moved_at)}, for ${policies[f.policy]}`,
        Limit: f.limit_bits_per_second && `${rate(f.limit_bits_per_second)}, for a reservation’s sake`,
      }),
      way(mesh, "chosen", f.leaves ? "Path to its gateway" : "Path", f.routers), way(mesh, "olsr", "OLSR alone", olsr),
    ],
  };
}

/** @param {Mesh} mesh @param {string} id @returns {Promise<View>} */
export async function reservationView(mesh, id) {
  /** @type {Reservation} */
  const r = await get(`reservations/${id}`);
  return {
    emphasis: { picked: [...r.routers.slice(0, 1), ...r.routers.slice(-1)], chosen: r.routers },
    content: [
      heading(`Reservation ${r.id}`),
      r.problem ? html("p", { class: "problem" }, `It is not met: ${r.problem}.`) : html("p", {}, "It is met. Other flows get what it leaves."),
      facts({
        From: r.source, To: r.destination, Rate: rate(r.bits_per_second),
        "Delay bound": r.max_delay_ms && milliseconds(r.max_delay_ms), "Expected delay": r.delay_ms && milliseconds(r.delay_ms),
      }),
      way(mesh, "chosen", "Path", r.routers),
    ],
  };
}
