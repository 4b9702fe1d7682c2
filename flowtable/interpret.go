package flowtable

import (
	"fmt"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Packet is a frame about to meet the tables. InPort says where: at a switch
// port, from a neighbour, at a mesh interface's egress (LOCAL), or from a controller.
type Packet struct {
	Frame  []byte
	InPort uint32
	Own    bool // made by the router itself, and so never dropped
	// Ifindex is the interface where the datapath took the packet, or 0.
	Ifindex int
}

// An Output is a frame that leaves the pipeline.
type Output struct {
	// Port is a port's number, PortController, or PortNormal for the kernel.
	Port     uint32
	Frame    []byte
	Priority uint32 // from set-queue, or 0

	// For the controller:
	Reason   uint8
	Table    uint8
	Cookie   uint64
	Metadata uint64
	TunnelID uint64
}

// A Step is a line of a trace: a table's matching flow, or a remark.
type Step struct {
	Flow *FlowInfo
	Note string
}

// Process runs a packet through the slow-path meter and the tables, counts it, and returns what leaves.
func (p *Pipeline) Process(packet Packet, now time.Time) []Output {
	r, err := p.newRun(packet, now)
	if err != nil || !r.passesSlowPathMeter() {
		return nil
	}
	r.enter()
	return r.outputs
}

// Trace explains what Process would do. It leaves counters and meters alone.
func (p *Pipeline) Trace(packet Packet, now time.Time) ([]Step, []Output, error) {
	r, err := p.newRun(packet, now)
	if err != nil {
		return nil, nil, err
	}
	r.tracing = true
	r.enter()
	return r.steps, r.outputs, nil
}

// PacketOut applies a controller's actions to its packet.
func (p *Pipeline) PacketOut(m *of.PacketOut, now time.Time) ([]Output, error) {
	inPort := m.InPort
	switch {
	case inPort == of.PortAny: // OpenFlow 1.0's "none", which controllers still send
		inPort = of.PortController
	case inPort == 0 || inPort > of.PortMax && inPort < of.PortController:
		return nil, of.Errorf(of.ErrBadPort, "%#x cannot be an input port", inPort)
	}
	if err := p.checkActions(m.Actions, true); err != nil {
		return nil, err
	}
	r, err := p.newRun(Packet{Frame: m.Data, InPort: inPort}, now)
	if err != nil {
		return nil, err
	}
	r.packetOut = true
	r.floodsRouted = FloodsRoutedPacket(m)
	r.apply(m.Actions, 0)
	return r.outputs, nil
}

// A run is one packet's way through the pipeline.
type run struct {
	*Pipeline
	Packet
	now     time.Time
	arrived headers
	mesh    bool // routed, rather than switched
	cause   CounterID
	work    int

	packetOut    bool // a controller has sent it
	floodsRouted bool // as FloodsRoutedPacket says

	state
	outputs  []Output
	toKernel bool

	tracing bool
	steps   []Step
}

// state is what a group's bucket works on a copy of.
type state struct {
	frame
	metadata, tunnelID uint64
	priority           uint32
	lowered            bool // a flow has seen to the TTL
}

func (p *Pipeline) newRun(packet Packet, now time.Time) (*run, error) {
	if n := len(packet.Frame); n < ethernetSize || n > maxFrameLen {
		return nil, of.Errorf(of.ErrBadPacket, "a frame has %d to %d bytes, not %d", ethernetSize, maxFrameLen, n)
	}
	r := &run{Pipeline: p, Packet: packet, now: now, mesh: IsNeighbor(packet.InPort) || packet.InPort == of.PortLocal}
	r.frame = newFrame(packet.Frame)
	r.arrived = r.headers
	return r, nil
}

func (r *run) note(format string, args ...any) {
	if r.tracing {
		r.steps = append(r.steps, Step{Note: fmt.Sprintf(format, args...)})
	}
}

// tally counts the packet at the size with which it arrived.
func (r *run) tally(id CounterID) {
	if !r.tracing {
		r.count(id, len(r.Frame), r.now)
	}
}

// enter applies the forwarding rules around the tables.
func (r *run) enter() {
	if r.mesh {
		if why := r.bypass.reason(&r.headers); why != "" {
			r.note("bypasses the tables: %s", why)
			r.normal()
			return
		}
	}
	if !r.ports[r.InPort].Receives() {
		r.note("port %d is configured not to receive", r.InPort)
		return
	}
	doubt := r.doubt()
	r.walk()

	forwarded := slices.ContainsFunc(r.outputs, func(o Output) bool { return o.Port != of.PortController })
	if r.Own && !forwarded {
		doubt, forwarded = "the router's own packets are never dropped", true
	}
	if doubt == "" {
		return
	}
	r.outputs = slices.DeleteFunc(r.outputs, func(o Output) bool { return o.Port != of.PortController })
	for i := range r.outputs {
		r.outputs[i].Frame = r.Frame
	}
	if forwarded {
		r.note("goes to the kernel as it came: %s", doubt)
		r.outputs = append(r.outputs, Output{Port: of.PortNormal, Frame: r.Frame})
	}
}

// doubt returns why only the kernel may forward this packet, or "".
func (r *run) doubt() string {
	ttl, isIP := r.ttl()
	switch t := r.etherType(); {
	case !r.mesh:
	case !isIP && (t == etherIPv4 || t == etherIPv6):
		return "its IP header is malformed"
	case r.options:
		return "it has IP options"
	case isIP && ttl <= 1 && r.InPort != of.PortLocal:
		return "its TTL expires here"
	}
	return ""
}

func (r *run) walk() {
	var set []of.Action
	for id := uint8(0); ; {
		key := r.key
		be.PutUint64(key[keyMetadata:], r.metadata)
		be.PutUint64(key[keyTunnelID:], r.tunnelID)
		be.PutUint32(key[keyInPort:], r.InPort)
		f := r.tables[id].lookup(&key)
		if f == nil {
			r.tally(CounterID(id))
			if r.note("table %d: no flow matches", id); r.mesh {
				r.normal()
			}
			return
		}
		r.tally(f.Counter)
		r.cause = f.Counter
		if r.tracing {
			r.steps = append(r.steps, Step{Flow: &r.describe([]*Flow{f}, r.now)[0]})
		}
		prog := f.Program
		if !r.police(r.meters[prog.Meter]) || !r.apply(prog.Apply, 0) {
			return
		}
		if prog.Clear {
			set = nil
		}
		set = append(set, prog.Write...)
		r.metadata = r.metadata&^prog.MetadataMask | prog.Metadata
		if id = prog.Goto; id == 0 {
			r.apply(asSet(set), 0)
			return
		}
	}
}

// police reports whether the packet survives a meter.
func (r *run) police(m *Meter) bool {
	if m == nil {
		return true
	}
	if r.tracing {
		r.note("meter %d: assumed to be within its rate", m.MeterID)
		return true
	}
	i := r.datapath.Police(m, len(r.Frame))
	if i < 0 {
		return true
	}
	if m.Bands[i].Type == of.BandDrop {
		return r.Own
	}
	r.store(fields[of.FieldIPDSCP].places, []byte{remark(r.key[keyTOS]>>2, m.Bands[i].PrecLevel)})
	return true
}

// spend reports whether the packet may take one more step. Jumbo frames pay
// more, so that the copies of one packet come to 16 MiB at most.
func (r *run) spend() bool {
	r.work += 1 + len(r.data)/2048
	return r.work <= maxWork
}

// apply reports whether the packet is still there after the actions.
func (r *run) apply(actions []of.Action, depth int) bool {
	for _, a := range actions {
		if !r.spend() || len(r.data) > maxFrameLen {
			r.note("dropped: more than %d actions, or too many tags", maxWork)
			return false
		}
		switch {
		case a.Type == of.ActionOutput:
			r.output(a.Port)
		case a.Type == of.ActionGroup:
			r.group(r.groups[a.GroupID], depth+1)
		case a.Type == of.ActionSetQueue:
			r.priority = QueuePriority(a.QueueID)
		case a.Type == of.ActionSetField && a.Field.Field == of.FieldTunnelID:
			r.tunnelID = a.Field.Uint()
		case a.Type == of.ActionDecTTL && r.mesh:
			// A router that expires a packet owes an ICMP error, so the last step is the kernel's.
			r.rewrite(a)
			r.lowered = true
		case r.rewrite(a):
			r.lowered = r.lowered || a.Type == of.ActionSetTTL
		default:
			r.note("dropped: its TTL expires")
			r.punt().Reason = of.ReasonInvalidTTL
			return false
		}
	}
	return true
}

func (r *run) group(g *Group, depth int) {
	if depth > maxChain {
		r.note("dropped: more than %d groups in a row", maxChain)
		return
	}
	r.tally(g.Counter)
	buckets := g.choose(r.arrived.key.hash(r.seed, r.mesh))
	if len(buckets) == 0 && len(g.Buckets) > 0 {
		r.fallBack("group %d has no live bucket", g.GroupID)
	}
	for _, i := range buckets {
		if !r.spend() {
			return
		}
		r.note("group %d: bucket %d", g.GroupID, i)
		r.tally(g.BucketCounters[i])
		saved := r.state
		r.data = slices.Clone(r.data)
		r.apply(g.Actions[i], depth)
		r.state = saved
	}
}
