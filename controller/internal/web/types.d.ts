// What the page reads of the API (../rest/openapi.yaml), and the types that its modules share.

interface Router {
  address: string;
  name?: string;
  aliases?: string[];
  networks?: string[];
  gateway: boolean;
  programmable: boolean;
  controller_only?: boolean;
  datapath_id?: string;
  connected_at?: string;
  overloaded?: boolean;
}

interface RouterDetail extends Router {
  interfaces: { name: string; kind: string; capacity_kbps?: number; tx_kbps: number; rx_kbps: number; queue_packets: number }[];
  mprs: string[];
  selectors: string[];
  steered: { prefix: string; via: string; port?: number }[];
}

interface Measures {
  etx: number;
  loss: number;
  delay_ms?: number;
  jitter_ms?: number;
  bits_per_second?: number;
  utilisation?: number;
}

interface Sample extends Measures {
  at: string;
}

interface NetworkGraph {
  nodes: { id: string; properties: Router }[];
  links: { source: string; target: string; properties: Measures }[];
}

interface Status {
  metric: string;
  families: Record<string, { routers: number }>;
}

interface Walk {
  routers: string[];
  etx: number;
  delay_ms: number;
}

interface Path {
  reason: string;
  chosen: Walk;
  olsr: Walk;
  steps: { router: string; by: "controller" | "olsr" | "legacy"; ties?: string[] }[];
}

interface WatchState {
  id: string;
  kind: string;
  problem?: string;
  bits_per_second: number;
}

interface MeshEvent {
  at: string;
  kind: string;
  router?: string;
  neighbor?: string;
}

/** Both directions of a link. */
interface Link {
  ends: [string, string];
  directions: Measures[];
}

interface Mesh {
  routers: Map<string, Router>;
  links: Map<string, Link>;
  neighbors: Map<string, string[]>;
  names: Map<string, string>;
}

interface Point {
  x: number;
  y: number;
}

/** What the map brings out, while the rest fades. */
interface Emphasis {
  picked: string[];
  related?: string[];
  chosen?: string[];
  olsr?: string[];
}

/** A panel, and what goes with it on the map. */
interface View {
  content: Content[];
  emphasis: Emphasis;
}

type Content = Node | string | false | undefined;
