// The building blocks of the side panel's views.
import { html } from "./dom.js";
import { shorten } from "./format.js";

const maxRows = 200;

/** @param {Mesh} mesh @param {string} address */
export const name = (mesh, address) => html("bdi", {}, shorten(mesh.names.get(address) ?? address, 64));

/** @param {Mesh} mesh @param {string} address */
export const routerLink = (mesh, address) => html("a", { href: `#router=${address}`, title: address }, name(mesh, address));

/** @param {string} href @param {Content[]} content */
export const anchor = (href, ...content) => html("a", { href }, ...content);

/** @type {(tag: string, attributes: Record<string, string>) => (...content: Content[]) => HTMLElement} */
const styled = (tag, attributes) => (...content) => html(tag, attributes, ...content);
export const span = styled("span", {});
// A note is a paragraph. A detail is a further line within a table cell or list item.
export const note = styled("p", { class: "faint" });
export const problemNote = styled("p", { class: "problem" });
export const detail = styled("div", { class: "faint" });
export const problemDetail = styled("div", { class: "problem" });

/** @param {Content[]} title */
export const heading = (...title) =>
  html("div", {}, html("a", { class: "button close", href: "#", "aria-label": "Close" }, "×"), html("h2", {}, ...title));

/** @param {string} id @param {string} title @param {Content} content @param {string} ifEmpty */
export const section = (id, title, content, ifEmpty = "None.") => html("section", { id }, html("h3", {}, title), content || note(ifEmpty));

/** Returns false if there are no items. @param {Content[]} items @param {Record<string, string>} attributes */
export const list = (items, attributes = {}) => items.length > 0 && html("ul", attributes, ...items.map((item) => html("li", {}, item)));

/** Returns false if there are no rows. @param {string[]} columns @param {Content[][]} rows */
export const table = (columns, rows) => rows.length > 0 && html("table", {},
  html("tr", {}, ...columns.map((column) => html("th", {}, column))),
  ...rows.slice(0, maxRows).map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell)))),
  rows.length > maxRows && html("tr", {}, html("td", { colspan: columns.length }, `and ${rows.length - maxRows} more`)));

/** Returns a definition list, without the values that are empty or zero. @param {Record<string, Content | number>} all */
export const facts = (all) => html("dl", {}, ...Object.entries(all).flatMap(([term, value]) =>
  (value ? [html("dt", {}, term), html("dd", {}, typeof value === "number" ? String(value) : value)] : [])));
