// The parts of the API's responses (../rest/openapi.yaml) that the page reads, and the types that its modules share.

interface Router {
  address: string;
  name?: string;
  aliases?: string[];
  networks?: string[];
  gateway: boolean;
  programmable: boolean;
  controller_only?: boolean;
  babel?: boolean;
  unseen?: boolean;
  problem?: string;
  datapath_id?: string;
  master?: string;
  connected_at?: string;
  overloaded?: boolean;
  airtime?: number;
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

interface PathTotals {
  routers: string[];
  etx: number;
  delay_ms: number;
}

interface Path {
  reason: string;
  chosen: PathTotals;
  olsr: PathTotals;
  steps: { router: string; by: "controller" | "olsr" | "legacy" | "reported" | "guess"; ties?: string[] }[];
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
  reservation?: string;
  reason?: string;
}

interface Flow {
  source: string;
  destination: string;
  bits_per_second: number;
  routers: string[];
  leaves: boolean;
  olsr_routers?: string[];
  policy?: "relief" | "contention";
  reason?: string;
  moved_at?: string;
  limit_bits_per_second?: number;
}

interface Traffic {
  flows: Flow[];
  congested: { router: string; reason: string; alarms_held_until?: string }[];
}

interface Gateway {
  address: string;
  uplink?: { down_bits_per_second: number; up_bits_per_second: number; down_capacity: number; up_capacity: number };
  shares?: { gateway: string; part: number }[];
  reason?: string;
}

interface GatewayRule {
  source: string;
  destination: string;
  action: "pin" | "block";
  gateway: string;
  problem?: string;
}

interface Reservation {
  id: string;
  source: string;
  destination: string;
  bits_per_second: number;
  max_delay_ms?: number;
  routers: string[];
  delay_ms?: number;
  problem?: string;
}

interface Controller {
  id: string;
  duty: string;
  self: boolean;
  alive: boolean;
  router?: string;
  store: string;
  routers: number;
}

interface Cluster {
  clustered: boolean;
  quorum: boolean;
  controllers: Controller[];
}

interface Slice {
  id: string;
  routers: string[];
  prefixes?: string[];
  vlan?: number;
  problems: { router: string; problem: string }[];
}

interface Sender {
  router: string;
  bits_per_second: number;
  receivers: { router: string; mode: "tree" | "unicast" | "unserved"; reason?: string }[];
}

interface Group {
  group: string;
  rule?: string;
  receivers: string[];
  senders: Sender[];
}

interface Multicast {
  groups: Group[];
  trees: { id: string; groups: string[]; routers: string[]; links: string[][] }[];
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

interface GestureHandlers {
  tap(at: Point, event: PointerEvent): void;
  hover(at: Point): void;
  pan(by: Point): void;
  zoom(factor: number, at: Point): void;
}

/** The routers and paths that the map highlights, while the rest fades. */
interface MapHighlight {
  picked: string[];
  related?: string[];
  chosen?: string[];
  olsr?: string[];
  tree?: string[][];
}

/** The panel's content, and what the map highlights with it. */
interface View {
  content: Content[];
  highlight: MapHighlight;
}

type Content = Node | string | false | undefined;
