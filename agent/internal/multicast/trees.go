package multicast

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/agent/internal/rib"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
	"meshflow/internal/ippacket"
	of "meshflow/openflow"
)

const (
	treeCookie   uint64 = 0x6d66_0006 << 32
	treePriority        = 3 // above the controller's flows in the first table
	// treeGrace is how long a branch outlasts its plan: until every sender must have noticed a lost controller.
	treeGrace = 5 * time.Second
)

// trees keeps the flows that replicate multicast. They are the router's own, so that they do not go with the controller at once.
type trees struct {
	sw        *ctrlclient.Switch
	wanted    []of.MeshBranch
	installed map[netip.Addr]*branch
}

type branch struct {
	of.MeshBranch
	main     netip.Addr
	wantedAt time.Time
}

func (b *branch) outputs() (actions []of.Action) {
	for _, port := range b.Ports {
		actions = append(actions, of.Output(uint32(port)))
	}
	return actions
}

func (b *branch) flow(command of.FlowCommand) *of.FlowMod {
	destination := of.FieldIPv6Dst
	if b.Tree.Is4() {
		destination = of.FieldIPv4Dst
	}
	m := of.NewFlowMod(command)
	m.Cookie, m.Priority = treeCookie, treePriority
	m.Match = of.Match{
		of.Uint(of.FieldEthType, uint64(etherType(b.Tree))), {Field: destination, Value: b.Tree.AsSlice()},
		of.Uint(of.FieldIPProto, ippacket.UDP), of.Uint(of.FieldUDPDst, of.MulticastPort),
	}
	actions := b.outputs()
	if b.Delivers && b.main.IsValid() { // as if it had come by unicast
		toSelf := of.Action{Type: of.ActionSetField, Field: of.OXM{Field: destination, Value: b.main.AsSlice()}}
		actions = append(actions, toSelf, of.Output(of.PortLocal))
	}
	m.Instructions = of.Apply(actions...)
	return m
}

func etherType(a netip.Addr) uint16 {
	if a.Is4() {
		return unix.ETH_P_IP
	}
	return unix.ETH_P_IPV6
}

func countTreeFlows(p *flowtable.Pipeline) (count int) {
	filter := of.AllFlows()
	filter.TableID, filter.Cookie, filter.CookieMask = 0, treeCookie, ^uint64(0)
	for _, etherType := range []uint64{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		filter.Match = of.Match{
			of.Uint(of.FieldEthType, etherType), of.Uint(of.FieldIPProto, ippacket.UDP), of.Uint(of.FieldUDPDst, of.MulticastPort),
		}
		flows, _ := p.Flows(filter, time.Now()) // the filter is valid
		count += len(flows)
	}
	return count
}

// reconcile changes the flows, and reports whether that has changed the branches.
func (t *trees) reconcile(routes rib.Table, now time.Time) bool {
	var changes []*of.FlowMod
	var added []*branch
	var present int
	t.sw.Inspect(func(p *flowtable.Pipeline) { present = countTreeFlows(p) })
	if present != len(t.installed) { // the last daemon has left some, or an operator has removed some
		all := of.NewFlowMod(of.FlowDelete)
		all.Cookie, all.CookieMask = treeCookie, ^uint64(0)
		changes = append(changes, all)
		clear(t.installed)
	}
	for _, want := range t.wanted {
		main := routes.MainAddress(want.Tree)
		if b := t.installed[want.Tree]; b != nil && b.main == main && reflect.DeepEqual(b.MeshBranch, want) {
			b.wantedAt = now
		} else {
			added = append(added, &branch{want, main, now})
		}
	}
	for id, b := range t.installed {
		if now.Sub(b.wantedAt) > treeGrace {
			delete(t.installed, id)
			changes = append(changes, b.flow(of.FlowDeleteStrict))
		}
	}
	if len(changes)+len(added) == 0 {
		return false
	}
	t.sw.Change(func(p *flowtable.Pipeline) {
		for _, m := range changes {
			_ = p.FlowMod(m, flowtable.Operator, now) // deleting cannot fail
		}
		for _, b := range added {
			if p.FlowMod(b.flow(of.FlowAdd), flowtable.Operator, now) == nil { // else the report lacks it, and senders keep to unicast
				t.installed[b.Tree] = b
			}
		}
	})
	return true
}

// report keeps a tenth of the table free. It leaves out branches that are about to go.
func (t *trees) report() (room uint8, branches []of.MeshBranch) {
	t.sw.Inspect(func(p *flowtable.Pipeline) {
		flows, limit := p.Len()
		room = uint8(max(0, min(limit*9/10-flows+len(t.installed), of.MaxTrees)))
	})
	return room, slices.DeleteFunc(slices.Clone(t.wanted), func(want of.MeshBranch) bool {
		return t.installed[want.Tree] == nil || !reflect.DeepEqual(t.installed[want.Tree].MeshBranch, want)
	})
}

// ifindexes lists the interfaces by which a tree leaves the router.
func (t *trees) ifindexes(tree netip.Addr) (indexes []int) {
	b := t.installed[tree]
	if b == nil {
		return nil
	}
	t.sw.Inspect(func(p *flowtable.Pipeline) {
		for _, number := range b.Ports {
			if port, ok := p.Port(uint32(number)); ok {
				indexes = append(indexes, port.Ifindex)
			}
		}
	})
	return indexes
}

// send puts a datagram on a tree.
func (t *trees) send(tree netip.Addr, tos uint8, datagram []byte) error {
	const ttl = 64
	b := t.installed[tree]
	if b == nil || !b.main.IsValid() {
		return errors.New("the router has no branch of that tree")
	}
	header := ippacket.Header{Source: b.main, Destination: tree, TTL: ttl, TOS: tos}
	packet := header.WrapUDP(of.MulticastPort, of.MulticastPort, datagram)
	ethernet := [14]byte{12: byte(etherType(tree) >> 8), 13: byte(etherType(tree))} // the ports fill in the addresses
	return t.sw.Send(&of.PacketOut{InPort: of.PortController, Actions: b.outputs(), Data: slices.Concat(ethernet[:], packet)})
}
