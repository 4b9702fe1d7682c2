// The panel's views of multicast: the groups, and how each receiver is served.
import { get } from "./api.js";
import { html } from "./dom.js";
import { rate } from "./format.js";
import { familyOf } from "./mesh.js";
import { anchor, detail, facts, heading, note, problemDetail, problemNote, routerLink, section, span, table } from "./parts.js";
import { lineSwatch } from "./symbols.js";

const maxListed = 16;

/** @param {Group} g */
const totalRate = (g) => g.senders.reduce((sum, s) => sum + s.bits_per_second, 0);

/** Returns false if there is no group. @param {Mesh} mesh @returns {Promise<Content>} */
export async function multicastSection(mesh) {
  /** @type {Multicast} */
  const { groups } = await get("multicast");
  const family = familyOf(mesh.routers.keys().next().value ?? "");
  const shown = groups.filter((g) => familyOf(g.group) === family);
  shown.sort((a, b) => Number(!a.rule) - Number(!b.rule) || totalRate(b) - totalRate(a));
  return shown.length > 0 && section("groups", "Multicast", table(["Group", "Receivers", "Rate"], shown.slice(0, maxListed).map((g) => [
    span(anchor(`#group=${g.group}`, g.group), !g.rule && detail("no rule lets it cross")),
    String(g.receivers.length), g.rule && g.senders.length ? rate(totalRate(g)) : "–",
  ])));
}

/** @param {Mesh} mesh @param {Sender} s */
const senderSection = (mesh, s) => html("section", {},
  html("h3", {}, "From ", routerLink(mesh, s.router), `, ${rate(s.bits_per_second)}`),
  table(["Receiver", "Mode"], s.receivers.map((r) => [
    span(routerLink(mesh, r.router), r.reason && (r.mode === "unserved" ? problemDetail : detail)(r.reason)), r.mode,
  ])) || note("It goes to no other router."));

/** @param {Mesh} mesh @param {string} address @returns {Promise<View>} */
export async function groupView(mesh, address) {
  /** @type {Multicast} */
  const { groups, trees } = await get("multicast");
  const g = groups.find((group) => group.group === address);
  const title = heading(`Group ${address}`);
  if (!g) return { highlight: { picked: [] }, content: [title, note("It has no sender and no receiver.")] };
  const used = trees.filter((t) => t.groups.includes(address));
  return {
    highlight: { picked: [...g.senders.map((s) => s.router), ...g.receivers], tree: used.flatMap((t) => t.links) },
    content: [
      title,
      !g.rule && problemNote("No rule lets it cross the mesh."),
      facts({ Rule: g.rule, Senders: g.senders.length, Receivers: g.receivers.length }),
      ...used.map((t) => html("p", {}, lineSwatch("chosen"), ` Tree ${t.id}: ${t.routers.length} routers`,
        t.groups.length > 1 && `, shared by ${t.groups.length} groups`)),
      ...(g.rule && g.senders.length ? g.senders.map((s) => senderSection(mesh, s))
        : [section("receivers", "Receivers", table(["Router"], g.receivers.map((id) => [routerLink(mesh, id)])))]),
    ],
  };
}
