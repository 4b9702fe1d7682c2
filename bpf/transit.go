package bpf

import (
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// SteeringMark plus a neighbour port's number marks a packet that a flow steers to that port through the kernel.
// Without a policy rule for it, the packet reaches the port only if the routes choose the port's interface.
const SteeringMark = uint32(cMarkMARK_STEER)

// Transit says which packets may skip the kernel between mesh interfaces. Flows apply to the others too.
type Transit struct {
	// Unchecked lets every packet from one neighbour port to another skip the kernel. Fast and Term are then ignored.
	Unchecked bool
	// Fast lists the indexes of the interfaces between which the kernel would do nothing but route.
	Fast []int
	// Term is how long Fast stays valid.
	Term time.Duration
	// Tracked means that the firewall tracks connections. A packet then passes the kernel if its reply would leave by no fast interface.
	Tracked bool
	// Zones gives the same number, from 1, to interfaces that the firewall does not tell apart. A flow can move
	// what the kernel forwards into the mesh only within a zone. An interface without one has no such limit.
	Zones map[int]uint16
	// Direct lists the interfaces on which XDP may transmit, because that skips no shaper or filter.
	Direct []int
	// MayMark allows SteeringMark, because no rule of the firewall could mistake it for a mark of its own.
	MayMark bool
	// OnSteering is called when Steers becomes true. It must not block.
	OnSteering func()
}

// SetTransit costs one map update if only the term is renewed. Before the first call, all transit skips the kernel.
func (d *Datapath) SetTransit(t Transit) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.transit
	d.transit = &t
	d.settings.CheckEnd = coarseTime(t.Term)
	if old != nil && old.Unchecked == t.Unchecked && old.MayMark == t.MayMark && old.Tracked == t.Tracked &&
		slices.Equal(old.Fast, t.Fast) && slices.Equal(old.Direct, t.Direct) && maps.Equal(old.Zones, t.Zones) {
		d.put(cMapSettings, new(uint32(0)), &d.settings)
		return d.err
	}
	d.settings.Transit = uint32(cTransitTRANSIT_CHECKED)
	if t.Unchecked {
		d.settings.Transit = uint32(cTransitTRANSIT_NEIGHBORS)
	}
	d.settings.MayMark = uint16(boolToUint(t.MayMark))
	d.settings.Tracked = uint16(boolToUint(t.Tracked))
	for _, a := range d.interfaces {
		d.writeInterface(a)
	}
	d.writePorts(d.ports)
	return d.publish()
}

func boolToUint(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}

// flagsOf returns an interface's flags, which its ports share.
func (d *Datapath) flagsOf(a *attachment) cPortFlag {
	flags := a.flags()
	if d.transit == nil {
		return flags
	}
	if !slices.Contains(d.transit.Direct, a.Index) {
		flags &^= cPortFlagPORT_XDP
	}
	if !d.transit.Unchecked && !slices.Contains(d.transit.Fast, a.Index) {
		flags |= cPortFlagPORT_KERNEL
	}
	return flags
}

func (d *Datapath) zoneOf(ifindex int) uint16 {
	if d.transit == nil {
		return 0
	}
	return d.transit.Zones[ifindex]
}

// leavesZone is the interpreter's counterpart of the check in resolve_output.
func (d *Datapath) leavesZone(from flowtable.Packet, out flowtable.Output) bool {
	zone := d.zoneOf(from.Ifindex)
	return from.InPort == of.PortLocal && !from.Own && zone != 0 && out.Port != of.PortNormal && zone != d.portRecords[out.Port].Zone
}

// Steers reports whether some flow or group may output to a neighbour port.
func (d *Datapath) Steers() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.steering > 0
}

// needsKernel is the interpreter's counterpart of needs_kernel in transit.h, for an output to a port.
func (d *Datapath) needsKernel(from flowtable.Packet, out flowtable.Output) bool {
	in := d.inputInterface(from)
	egress := d.interfaces[int(d.portRecords[out.Port].Ifindex)]
	if d.transit == nil || !flowtable.IsNeighbor(from.InPort) || !flowtable.IsNeighbor(out.Port) || in == nil {
		return false
	}
	if !isIP(from.Frame) && !isIP(out.Frame) {
		return false
	}
	if d.transit.Unchecked {
		return from.InPort == flowtable.PortUnknownNeighbor
	}
	if egress == nil || (d.flagsOf(in)|d.flagsOf(egress))&cPortFlagPORT_KERNEL != 0 {
		return true
	}
	return isFragment(out.Frame)
}

// undoRoutedHop restores the MAC addresses and TTL of an output to a neighbour port, because the kernel will route it.
func undoRoutedHop(from flowtable.Packet, out flowtable.Output) ([]byte, error) {
	if !isIP(out.Frame) {
		return nil, errors.New("the packet must pass the firewall, and the kernel forwards only untagged IP")
	}
	frame := slices.Concat(from.Frame[:12], out.Frame[12:])
	ip := frame[ethernetHeader:]
	if etherType(frame) == unix.ETH_P_IPV6 {
		ip[7] = min(ip[7], 254) + 1
		return frame, nil
	}
	ip[8] = min(ip[8], 254) + 1
	setHeaderChecksum(ip)
	return frame, nil
}
