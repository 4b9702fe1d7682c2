// What the panel's views are made of.
import { html } from "./dom.js";
import { shorten } from "./format.js";

const maxRows = 200;

/** @param {Mesh} mesh @param {string} address */
export const name = (mesh, address) => html("bdi", {}, shorten(mesh.names.get(address) ?? address, 64));

/** @param {Mesh} mesh @param {string} address */
export const routerLink = (mesh, address) => html("a", { href: `#router=${address}`, title: address }, name(mesh, address));

/** @param {string} text */
export const note = (text) => html("p", { class: "faint" }, text);

/** @param {Content[]} title */
export const heading = (...title) => html("div", {}, html("a", { class: "button close", href: "#", "aria-label": "Close" }, "×"), html("h2", {}, ...title));

/** @param {string} id @param {string} title @param {Content} content @param {string} otherwise */
export const section = (id, title, content, otherwise = "None.") => html("section", { id }, html("h3", {}, title), content || note(otherwise));

/** Returns nothing for no rows. @param {string[]} columns @param {Content[][]} rows */
export const table = (columns, rows) => rows.length > 0 && html("table", {},
  html("tr", {}, ...columns.map((column) => html("th", {}, column))),
  ...rows.slice(0, maxRows).map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell)))),
  rows.length > maxRows && html("tr", {}, html("td", { colspan: columns.length }, `and ${rows.length - maxRows} more`)));

/** @param {number | undefined} value @param {(value: number) => string} format */
export const measured = (value, format) => (value === undefined ? "–" : format(value));

/** Leaves out what is empty or zero. @param {Record<string, Content | number>} all */
export const facts = (all) => html("dl", {}, ...Object.entries(all).flatMap(([term, value]) =>
  (value ? [html("dt", {}, term), html("dd", {}, typeof value === "number" ? String(value) : value)] : [])));
