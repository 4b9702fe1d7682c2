// What the overview says about controllers and slices.
import { get } from "./api.js";
import { html } from "./dom.js";
import { routerLink, section, table } from "./parts.js";

/** @param {Mesh} mesh @param {Controller} c @returns {Content[]} */
const controllerRow = (mesh, c) => [
  html("span", {}, c.router ? routerLink(mesh, c.router) : c.id, html("div", { class: "faint" }, [c.self && "this one", c.store].filter(Boolean).join(", "))),
  c.alive ? c.duty : html("span", { class: "problem" }, "lost"), String(c.routers),
];

/** @param {Mesh} mesh @param {Slice} s @returns {Content[]} */
const sliceRow = (mesh, s) => [
  html("span", {}, s.id, html("div", { class: "faint" }, s.prefixes?.join(", ") ?? `VLAN ${s.vlan}`),
    ...s.problems.slice(0, 3).map((p) => html("div", { class: "problem" }, routerLink(mesh, p.router), `: ${p.problem}`))),
  String(s.routers.length),
];

/** Leaves out the sections that have nothing to say. @param {Mesh} mesh @returns {Promise<Content[]>} */
export async function clusterSections(mesh) {
  /** @type {[Cluster, {slices: Slice[]}]} */
  const [cluster, { slices }] = await Promise.all([get("cluster"), get("slices")]);
  return [
    !cluster.quorum && html("p", { class: "problem" }, "This controller has no quorum. It steers no router, and refuses changes."),
    cluster.clustered && section("controllers", "Controllers", table(["At", "Duty", "Routers"], cluster.controllers.map((c) => controllerRow(mesh, c)))),
    slices.length > 0 && section("slices", "Slices", table(["Name", "Routers"], slices.map((s) => sliceRow(mesh, s)))),
  ];
}
