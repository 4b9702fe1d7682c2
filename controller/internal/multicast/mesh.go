// Package multicast decides how each group gets from its senders to its
// receivers: by a unicast copy for each, or along a tree. It does no I/O and reads no clock.
//
// A tree never changes; another takes its place. A sender is told to use one only for the
// receivers that it reaches over branches which the routers have reported. So no order of
// messages loses a packet, and a new controller carries on from what it is told.
package multicast

import (
	"maps"
	"net/netip"
	"slices"

	of "meshflow/openflow"
)

// Mesh is both address families at one moment.
type Mesh struct {
	// Routers are by main address, so one that runs both families is there twice.
	Routers map[netip.Addr]*Router
	// Path returns the routers of a unicast packet with both ends, or nil.
	Path func(from, to netip.Addr) []netip.Addr
}

// A Router is a node of the mesh. A legacy one has an empty report.
type Router struct {
	of.MeshMulticast
	Links map[netip.Addr]Link
	// Foreign routers have another master, which decides the trees that begin there.
	Foreign bool
	Decided []Tree
}

// A Link is one direction between neighbours.
type Link struct {
	Port                   uint16 // 0 if no flow can choose it
	ETX                    float64
	SentKbps, CapacityKbps float64 // 0 if unknown
}

// behind returns the neighbour at a port, in the family of the router's address.
func (m *Mesh) behind(at netip.Addr, port uint16) (netip.Addr, bool) {
	for to, l := range m.Routers[at].Links {
		if l.Port == port && to.Is4() == at.Is4() {
			return to, true
		}
	}
	return netip.Addr{}, false
}

// Mode says how a rule's groups travel.
type Mode string

// Modes. A receiver's is one of the last two, or Unserved.
const (
	Adaptive Mode = "adaptive"
	Unicast  Mode = "unicast"
	OnTree   Mode = "tree"
	Unserved Mode = "unserved"
)

// A Rule lets groups cross the mesh.
type Rule struct {
	ID     string
	Groups netip.Prefix
	Mode   Mode
	// Threshold is the load from which a link should carry a packet only once.
	Threshold float64
}

// A group is all that the routers say of one.
type group struct {
	address netip.Addr
	rule    *Rule // nil if it may not cross the mesh
	senders map[netip.Addr]of.SentGroup
	members map[netip.Addr]bool // false for one whose receivers have left a short while ago

	wanted map[netip.Addr]bool // the members that should be on a tree
	tree   Tree                // which they are to be on
}

// groups returns them by address. The first rule that matches counts.
func (m *Mesh) groups(rules []Rule) []*group {
	all := map[netip.Addr]*group{}
	find := func(a netip.Addr) *group {
		if all[a] == nil {
			all[a] = &group{address: a, senders: map[netip.Addr]of.SentGroup{}, members: map[netip.Addr]bool{}, wanted: map[netip.Addr]bool{}}
			if at := slices.IndexFunc(rules, func(r Rule) bool { return r.Groups.Contains(a) }); at >= 0 {
				all[a].rule = &rules[at]
			}
		}
		return all[a]
	}
	for at, r := range m.Routers {
		for _, sent := range r.Sent {
			if sent.Group.BitLen() == at.BitLen() {
				find(sent.Group).senders[at] = sent
			}
		}
		for _, joined := range r.Joined {
			if joined.Group.BitLen() == at.BitLen() {
				find(joined.Group).members[at] = !joined.Left
			}
		}
	}
	return slices.SortedFunc(maps.Values(all), func(a, b *group) int { return a.address.Compare(b.address) })
}

func (g *group) flows() bool { return g.rule != nil && len(g.senders) > 0 }

func inOrder[T any](m map[netip.Addr]T) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}
