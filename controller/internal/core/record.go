package core

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/multicast"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// maxRecordSize is twenty times that of a busy router with ten neighbours.
const maxRecordSize = 40 << 10

// A record is what a master tells the other controllers of one router. Equal states encode equally.
type record struct {
	Master     string    `json:"master"`
	DatapathID uint64    `json:"datapath_id"`
	Since      time.Time `json:"since"`
	Refusing   bool      `json:"refusing,omitempty"` // it takes no flows, for whatever reason
	// Reports are OpenFlow messages, as the router would send them to a new master.
	Reports []byte `json:"reports"`

	Carried []carriedLane      `json:"carried,omitempty"` // the lanes that it has confirmed
	Moves   []decidedMove      `json:"moves,omitempty"`   // of flows that begin there
	Grants  map[string]decided `json:"grants,omitempty"`  // likewise, by reservation
	Watches map[string]float64 `json:"watches,omitempty"` // bytes a second
	Slices  map[string]string  `json:"slices,omitempty"`  // the problem of each
	Trees   []multicast.Tree   `json:"trees,omitempty"`   // that begin there
}

type carriedLane struct {
	traffic.Pair
	Priority, TunnelPort uint16
	Port                 uint32
}

// decided is a route, by addresses. It has no end if there is none.
type decided struct {
	To      netip.Addr                `json:"to,omitzero"`
	Steer   map[netip.Addr]netip.Addr `json:"steer,omitempty"`
	Reason  string                    `json:"reason,omitempty"`
	DelayMs float64                   `json:"delay_ms,omitempty"`
}

type decidedMove struct {
	traffic.Pair
	decided
	Leaves     bool
	Policy     string
	At         time.Time
	TunnelPort uint16
}

// recordOf returns nil if the record is too large.
func (c *Core) recordOf(s *session) []byte {
	text, _ := json.Marshal(c.summarise(s)) // no record holds what JSON lacks
	if len(text) > maxRecordSize {
		c.warn("a router's record is over the limit, so other controllers take it for a legacy router", "router", s.router.Addresses[0], "limit", maxRecordSize)
		return nil
	}
	return text
}

func (c *Core) summarise(s *session) record {
	r := record{
		Master: c.id, DatapathID: s.datapathID, Since: s.since, Refusing: !s.takesFlows(), Reports: c.reports(s),
		Grants: map[string]decided{}, Watches: map[string]float64{},
	}
	for l, port := range s.carried {
		r.Carried = append(r.Carried, carriedLane{l.Pair, l.priority, l.tunnelPort, port})
	}
	slices.SortFunc(r.Carried, func(a, b carriedLane) int {
		return cmp.Or(comparePairs(a.Pair, b.Pair), cmp.Compare(a.Priority, b.Priority), cmp.Compare(a.TunnelPort, b.TunnelPort))
	})
	for _, n := range c.nodesOf(s) {
		c.noteDecisions(n, &r)
		r.Trees = append(r.Trees, c.casting.plan.Decided[n.addr]...)
	}
	slices.SortFunc(r.Moves, func(a, b decidedMove) int { return comparePairs(a.Pair, b.Pair) })
	for id, w := range c.watches {
		if latest := w.history.Latest(); w.place.session == s && latest != nil {
			r.Watches[id] = latest.BitsPerSecond / 8
		}
	}
	if s.tenants != nil {
		r.Slices = s.tenants.Problems()
	}
	return r
}

func (c *Core) noteDecisions(n *node, r *record) {
	byAddresses := func(route traffic.Route, reason string) decided {
		d := decided{To: n.mesh.Routers[route.To].Address, Steer: map[netip.Addr]netip.Addr{}, Reason: reason}
		for at, next := range route.Steer {
			d.Steer[n.mesh.Routers[at].Address] = n.mesh.Routers[next].Address
		}
		return d
	}
	for pair, move := range n.plan.Moves {
		if move.From == n.index {
			r.Moves = append(r.Moves, decidedMove{pair, byAddresses(move.Route, move.Reason), move.Leaves, move.Policy, move.At, n.ports[pair]})
		}
	}
	for _, demand := range n.demanded {
		if grant := n.plan.Grants[demand.ID]; demand.From == n.index && grant.Routed {
			d := byAddresses(grant.Route, grant.Problem)
			d.DelayMs = round3(grant.DelayMs)
			r.Grants[demand.ID] = d
		} else if demand.From == n.index {
			r.Grants[demand.ID] = decided{Reason: grant.Problem}
		}
	}
}

// Publishing a rate is traffic too, and changes rates. So that this comes to rest, records
// leave out what controllers send each other, and follow a router's sums only in steps.
const rateStepKbps = 128

// stepped returns the rate to publish for a port, or with port 0 for the unlisted pairs.
func (s *session) stepped(port uint32, kbps float64) float64 {
	if math.Abs(kbps-s.publishedKbps[port]) > rateStepKbps {
		s.publishedKbps[port] = kbps
	}
	if kbps < rateStepKbps/4 {
		delete(s.publishedKbps, port)
	}
	return s.publishedKbps[port]
}

func (k *cluster) hasControllerAt(router netip.Addr) bool {
	for _, peer := range k.Peers {
		if peer.Router == router {
			return true
		}
	}
	return false
}

func (c *Core) reports(s *session) (frames []byte) {
	neighbors := slices.SortedFunc(maps.Values(s.neighbors), func(a, b of.MeshLink) int { return a.Neighbor.Compare(b.Neighbor) })
	talk, rates := &of.MeshTraffic{RestKbps: uint32(s.stepped(0, s.restKbps)), Gateways: s.gateways, Uplinks: s.uplinks}, new(of.MeshRates)
	for t, kbps := range s.talkers {
		if t.Kbps = uint32(kbps); !c.cluster.hasControllerAt(t.Source) || !c.cluster.hasControllerAt(t.Destination) {
			talk.Talkers = append(talk.Talkers, t)
		}
	}
	slices.SortFunc(talk.Talkers, func(a, b of.MeshTalker) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination), cmp.Compare(a.Kbps, b.Kbps))
	})
	for _, port := range slices.Sorted(maps.Keys(s.portRates)) {
		if kbps := s.stepped(port, s.portRates[port]*8/1000); kbps > 0 {
			rates.Rates = append(rates.Rates, of.MeshRate{Port: port, BytesPerSecond: uint64(kbps * 1000 / 8)})
		}
	}
	messages := []of.Message{&s.router, &of.MeshNeighbors{Links: neighbors}, talk, rates, &s.multicast}
	if s.datapathProblem != "" {
		messages = append(messages, &of.MeshDatapath{Problem: s.datapathProblem})
	}
	for _, name := range slices.Sorted(maps.Keys(s.overloaded)) {
		messages = append(messages, &of.MeshLoadAlarm{Over: true, InterfaceLoad: s.load[name]})
	}
	for _, m := range messages {
		frames, _ = of.Append(frames, 0, m) // each has fitted before
	}
	return frames
}

// messages is the inverse of reports. It skips what this version does not know.
func (r *record) messages() (all []of.Message) {
	for in := bytes.NewReader(r.Reports); ; {
		frame, err := of.ReadFrame(in, nil)
		if err != nil {
			return all
		}
		if _, m, err := of.Decode(frame); err == nil {
			all = append(all, m)
		}
	}
}

// route translates one that begins at the router, and reports whether it leads to its end.
func (n *node) route(d decided) (traffic.Route, bool) {
	if n.nodes[d.To] == nil {
		return traffic.Route{}, false
	}
	r := traffic.Route{From: n.index, To: n.nodes[d.To].index, Steer: map[traffic.Node]traffic.Node{}}
	for at, next := range d.Steer {
		if n.nodes[at] == nil || n.nodes[next] == nil {
			return r, false
		}
		r.Steer[n.nodes[at].index] = n.nodes[next].index
	}
	return r, n.mesh.Reach(r) != nil
}

// foreignDecisions returns what other masters have decided for the traffic that begins at their routers.
func (g *graph) foreignDecisions() traffic.Plan {
	given := traffic.Plan{Moves: map[traffic.Pair]*traffic.Move{}, Grants: map[string]traffic.Grant{}}
	for _, n := range g.nodes {
		if n.session == nil || n.session.published == nil {
			continue
		}
		for _, m := range n.session.published.Moves {
			if route, ok := n.route(m.decided); ok {
				given.Moves[m.Pair] = &traffic.Move{Route: route, Leaves: m.Leaves, Policy: m.Policy, Reason: m.Reason, At: m.At}
				g.ports[m.Pair] = m.TunnelPort
			}
		}
	}
	for _, demand := range g.demanded {
		if from := g.byIndex[demand.From]; from.session.published != nil {
			d := from.session.published.Grants[demand.ID]
			grant := traffic.Grant{DelayMs: d.DelayMs, Problem: d.Reason}
			if grant.Route, grant.Routed = from.route(d); !grant.Routed {
				grant.Problem = cmp.Or(d.Reason, "the master of "+from.addr.String()+" has yet to route it")
			}
			given.Grants[demand.ID] = grant
		}
	}
	return given
}
