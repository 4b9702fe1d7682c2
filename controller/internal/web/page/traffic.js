// The panel's views of traffic engineering: moved flows, reservations and gateways, with the controller's reasons.
import { get } from "./api.js";
import { html } from "./dom.js";
import { clock, milliseconds, percent, rate } from "./format.js";
import { anchor, detail, facts, heading, list, note, problemDetail, problemNote, routerLink, section, span, table } from "./parts.js";
import { lineSwatch } from "./symbols.js";

const maxListed = 8;
const policies = { relief: "congestion relief", contention: "contention" };

/** @param {number} bits @param {number} capacity */
const load = (bits, capacity) => (capacity ? percent(bits / capacity) : rate(bits));

/** @param {Mesh} mesh @param {Gateway} gateway @returns {Content[]} */
const gatewayRow = (mesh, { address, uplink: u, shares = [], reason }) => [
  span(routerLink(mesh, address),
    ...shares.filter((s) => s.gateway !== address)
      .map((s) => detail(`${percent(s.part)} of its new connections go to `, routerLink(mesh, s.gateway), ".")),
    reason && detail(reason)),
  u ? load(u.down_bits_per_second, u.down_capacity) : "–", u ? load(u.up_bits_per_second, u.up_capacity) : "–",
];

/** Returns the overview's sections, without the empty ones. @param {Mesh} mesh @returns {Promise<Content[]>} */
export async function trafficSections(mesh) {
  /** @type {[Traffic, {gateways: Gateway[]}, {gateway_rules: GatewayRule[]}, {reservations: Reservation[]}]} */
  const [traffic, { gateways }, { gateway_rules: rules }, { reservations }] =
    await Promise.all([get("traffic"), get("gateways"), get("gateway-rules"), get("reservations")]);
  const gatewayRows = gateways.filter((g) => mesh.routers.has(g.address)).map((g) => gatewayRow(mesh, g));
  const flows = traffic.flows.filter((f) => mesh.routers.has(f.routers[0])).sort((a, b) => Number(!a.policy) - Number(!b.policy));
  /** @type {[string, string, Content][]} */
  const sections = [
    ["congested", "Congested", list(traffic.congested.filter((c) => mesh.routers.has(c.router)).slice(0, maxListed).map((c) =>
      span(html("a", { class: "problem", href: `#router=${c.router}` }, c.reason),
        c.alarms_held_until && detail("No flow could be moved."))))],
    ["traffic", "Flows", table(["From → to", "Rate"], flows.slice(0, maxListed).map((f) => [
      span(anchor(`#flow=${f.source},${f.destination}`, `${f.source} → ${f.destination}`),
        f.policy && detail(`moved for ${policies[f.policy]}`)),
      rate(f.bits_per_second),
    ]))],
    ["reservations", "Reservations", table(["Name", "Rate"], reservations.map((r) => [
      span(anchor(`#reservation=${r.id}`, r.id), r.problem && problemDetail(`not met: ${r.problem}`)), rate(r.bits_per_second),
    ]))],
    ["gateways", "Gateways", table(["Uplink", "Down", "Up"], gatewayRows)],
    ["rules", "Gateway rules", list(rules.map((r) => span(`${r.source} → ${r.destination} ${r.action === "pin" ? "takes" : "avoids"} `,
      routerLink(mesh, r.gateway), r.problem && problemDetail(r.problem))))],
  ];
  return sections.map(([id, title, content]) => content && section(id, title, content));
}

/** @param {Mesh} mesh @param {string} style @param {string} title @param {string[]} routers */
const pathLine = (mesh, style, title, routers) => routers.length > 0 && html("p", {}, lineSwatch(style), ` ${title}: `,
  ...routers.flatMap((id, i) => [i > 0 && " → ", routerLink(mesh, id)]));

/** @param {Mesh} mesh @param {string} source @param {string} destination @returns {Promise<View>} */
export async function flowView(mesh, source, destination) {
  /** @type {Traffic} */
  const { flows } = await get("traffic");
  const f = flows.find((flow) => flow.source === source && flow.destination === destination);
  const title = heading(`${source} → ${destination}`);
  const olsr = f?.olsr_routers ?? [];
  if (!f) return { highlight: { picked: [] }, content: [title, note("This flow has ended.")] };
  return {
    highlight: { picked: [...f.routers.slice(0, 1), ...f.routers.slice(-1)], chosen: f.routers, olsr },
    content: [
      title,
      html("p", { id: "reason" }, f.reason ?? "It takes the usual path."),
      facts({
        Rate: rate(f.bits_per_second), Moved: f.policy && f.moved_at && `at ${clock(f.moved_at)}, for ${policies[f.policy]}`,
        Limit: f.limit_bits_per_second && `${rate(f.limit_bits_per_second)}, for a reservation’s sake`,
      }),
      pathLine(mesh, "chosen", f.leaves ? "Path to its gateway" : "Path", f.routers), pathLine(mesh, "olsr", "OLSR alone", olsr),
    ],
  };
}

/** @param {Mesh} mesh @param {string} id @returns {Promise<View>} */
export async function reservationView(mesh, id) {
  /** @type {Reservation} */
  const r = await get(`reservations/${id}`);
  return {
    highlight: { picked: [...r.routers.slice(0, 1), ...r.routers.slice(-1)], chosen: r.routers },
    content: [
      heading(`Reservation ${r.id}`),
      r.problem ? problemNote(`It is not met: ${r.problem}.`) : html("p", {}, "It is met. Other flows get what it leaves."),
      facts({
        From: r.source, To: r.destination, Rate: rate(r.bits_per_second),
        "Delay bound": r.max_delay_ms && milliseconds(r.max_delay_ms), "Expected delay": r.delay_ms && milliseconds(r.delay_ms),
      }),
      pathLine(mesh, "chosen", "Path", r.routers),
    ],
  };
}
