// The page's model of the mesh: routers by address, and both directions of a link as one entry.

/** @param {string} a @param {string} b */
export const linkKey = (a, b) => (a < b ? `${a},${b}` : `${b},${a}`);

/** @param {string} address */
export const familyOf = (address) => (address.includes(":") ? "ipv6" : "ipv4");

/** @param {NetworkGraph} graph @returns {Mesh} */
export function meshOf(graph) {
  /** @type {Mesh} */
  const mesh = {
    routers: new Map(graph.nodes.map((node) => [node.id, node.properties])),
    neighbors: new Map(graph.nodes.map((node) => [node.id, []])),
    links: new Map(),
    names: new Map(),
  };
  // Many routers keep their default host name. A router whose name is not unique is shown by its address.
  const nameCounts = new Map();
  for (const { name } of mesh.routers.values()) nameCounts.set(name, (nameCounts.get(name) ?? 0) + 1);
  for (const [id, { name }] of mesh.routers) mesh.names.set(id, name?.trim() && nameCounts.get(name) === 1 ? name : id);
  for (const { source, target, properties } of graph.links) {
    if (!mesh.routers.has(source) || !mesh.routers.has(target)) continue;
    const known = mesh.links.get(linkKey(source, target));
    if (known) {
      known.directions.push(properties);
      continue;
    }
    mesh.links.set(linkKey(source, target), { ends: [source, target], directions: [properties] });
    mesh.neighbors.get(source)?.push(target);
    mesh.neighbors.get(target)?.push(source);
  }
  return mesh;
}

/**
 * Returns the greater of a measure's two directions, if either is measured.
 * @param {Link} link @param {keyof Measures} measure
 */
export function worst(link, measure) {
  const values = link.directions.flatMap((direction) => direction[measure] ?? []);
  return values.length ? Math.max(...values) : undefined;
}

/**
 * Returns the routers whose name, address or network contains the text, exact matches first.
 * @param {Mesh} mesh @param {string} text
 */
export function search(mesh, text) {
  const wanted = text.trim().toLowerCase();
  const words = (/** @type {Router} */ r) => [r.name?.toLowerCase() ?? "", r.address, ...(r.aliases ?? []), ...(r.networks ?? [])];
  const found = [...mesh.routers.values()].filter((r) => words(r).some((word) => word.includes(wanted)));
  return found.sort((a, b) => Number(words(b).includes(wanted)) - Number(words(a).includes(wanted)));
}
