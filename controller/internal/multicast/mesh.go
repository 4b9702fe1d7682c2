// Package multicast decides how each group gets from its senders to its receivers: by a unicast copy for each,
// or along a tree. The topology and the settings in, each router's plan out. It does no I/O and reads no clock.
//
// A tree never changes; another takes its place. A sender is told to use one only for the
// receivers that it reaches over branches which the routers have reported. So no order of
// messages loses a packet, and a new controller carries on from the routers' reports.
package multicast

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

// A mesh is both address families at one moment.
type mesh struct {
	// routers are by main address, so one that runs both families is there twice.
	routers map[netip.Addr]*router
	// path returns the routers that a unicast packet passes, with both ends, or nil.
	path func(from, to netip.Addr) []netip.Addr
}

// A router is a node of the mesh. A legacy one has an empty report.
type router struct {
	of.MeshMulticast
	links map[netip.Addr]link
	// A remote router has another master, which decides the trees that begin there.
	remote  bool
	decided []tree
}

// A link is one direction between neighbours.
type link struct {
	port                   uint16 // 0 if no flow can choose it
	etx                    float64
	sentKbps, capacityKbps float64 // 0 if unknown
}

// neighborAt returns the neighbour at a router's port, in the family of the router's address.
func (m *mesh) neighborAt(at netip.Addr, port uint16) (netip.Addr, bool) {
	for to, l := range m.routers[at].links {
		if l.port == port && to.Is4() == at.Is4() {
			return to, true
		}
	}
	return netip.Addr{}, false
}

// A group is all that the routers report of one multicast group.
type group struct {
	address netip.Addr
	rule    *settings.MulticastRule // nil if it may not cross the mesh
	senders map[netip.Addr]of.SentGroup
	members map[netip.Addr]bool // false for one whose receivers have left a short while ago

	wantsTree map[netip.Addr]bool // the members that should be on a tree
	tree      tree                // the one that they are to be on
}

// collectGroups returns the groups by address. The first rule that matches a group applies.
func (m *mesh) collectGroups(rules []settings.MulticastRule) []*group {
	all := map[netip.Addr]*group{}
	find := func(a netip.Addr) *group {
		if all[a] == nil {
			all[a] = &group{
				address: a, senders: map[netip.Addr]of.SentGroup{}, members: map[netip.Addr]bool{}, wantsTree: map[netip.Addr]bool{},
			}
			if i := slices.IndexFunc(rules, func(r settings.MulticastRule) bool { return r.Groups.Contains(a) }); i >= 0 {
				all[a].rule = &rules[i]
			}
		}
		return all[a]
	}
	for at, r := range m.routers {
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

// isActive reports whether the group has packets that may cross the mesh.
func (g *group) isActive() bool { return g.rule != nil && len(g.senders) > 0 }

func sortedKeys[T any](m map[netip.Addr]T) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}
