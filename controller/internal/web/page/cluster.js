// The overview's sections on controllers and slices.
import { get } from "./api.js";
import { html } from "./dom.js";
import { detail, problemDetail, problemNote, routerLink, section, span, table } from "./parts.js";

/** @param {Mesh} mesh @param {Controller} c @returns {Content[]} */
const controllerRow = (mesh, c) => [
  span(c.router ? routerLink(mesh, c.router) : c.id, detail([c.self && "this one", c.store].filter(Boolean).join(", "))),
  c.alive ? c.duty : html("span", { class: "problem" }, "lost"), String(c.routers),
];

/** @param {Mesh} mesh @param {Slice} s @returns {Content[]} */
const sliceRow = (mesh, s) => [
  span(s.id, detail(s.prefixes?.join(", ") ?? `VLAN ${s.vlan}`),
    ...s.problems.slice(0, 3).map((p) => problemDetail(routerLink(mesh, p.router), `: ${p.problem}`))),
  String(s.routers.length),
];

/** Empty sections are left out. @param {Mesh} mesh @returns {Promise<Content[]>} */
export async function clusterSections(mesh) {
  /** @type {[Cluster, {slices: Slice[]}]} */
  const [cluster, { slices }] = await Promise.all([get("cluster"), get("slices")]);
  const controllers = cluster.clustered && table(["At", "Duty", "Routers"], cluster.controllers.map((c) => controllerRow(mesh, c)));
  return [
    !cluster.quorum && problemNote("This controller has no quorum. It steers no router, and refuses changes."),
    cluster.clustered && section("controllers", "Controllers", controllers),
    slices.length > 0 && section("slices", "Slices", table(["Name", "Routers"], slices.map((s) => sliceRow(mesh, s)))),
  ];
}
