package flowtable

import (
	"fmt"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Packet is a frame about to enter the pipeline. InPort says where: at a switch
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
	r, err := p.newPacketRun(packet, now)
	if err != nil || !r.passesSlowPathMeter() {
		return nil
	}
	r.process()
	return r.outputs
}

// Trace explains what Process would do. It leaves counters and meters alone.
func (p *Pipeline) Trace(packet Packet, now time.Time) ([]Step, []Output, error) {
	r, err := p.newPacketRun(packet, now)
	if err != nil {
		return nil, nil, err
	}
	r.tracing = true
	r.process()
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
	if err := p.validateActions(m.Actions, true); err != nil {
		return nil, err
	}
	r, err := p.newPacketRun(Packet{Frame: m.Data, InPort: inPort}, now)
	if err != nil {
		return nil, err
	}
	r.packetOut = true
	r.floodsRouted = FloodsRoutedPacket(m)
	r.apply(m.Actions, 0)
	return r.outputs, nil
}

// A packetRun is the processing of one packet by the interpreter.
type packetRun struct {
	*Pipeline
	Packet
	now      time.Time
	original headers   // before any action
	mesh     bool      // routed, rather than switched
	cause    CounterID // of the flow that matched last
	work     int       // spent so far, of maxWork

	packetOut    bool // a controller has sent it
	floodsRouted bool // as FloodsRoutedPacket says

	packetState
	outputs  []Output
	toKernel bool

	tracing bool
	steps   []Step
}

// packetState is what actions change. Each bucket of a group works on its own copy.
type packetState struct {
	frame
	metadata, tunnelID uint64
	priority           uint32
	ttlUpdated         bool // an action has set or decremented the TTL
}

func (p *Pipeline) newPacketRun(packet Packet, now time.Time) (*packetRun, error) {
	if n := len(packet.Frame); n < ethernetSize || n > maxFrameLen {
		return nil, of.Errorf(of.ErrBadPacket, "a frame has %d to %d bytes, not %d", ethernetSize, maxFrameLen, n)
	}
	r := &packetRun{Pipeline: p, Packet: packet, now: now, mesh: IsNeighbor(packet.InPort) || packet.InPort == of.PortLocal}
	r.frame = newFrame(packet.Frame)
	r.original = r.headers
	return r, nil
}

func (r *packetRun) note(format string, args ...any) {
	if r.tracing {
		r.steps = append(r.steps, Step{Note: fmt.Sprintf(format, args...)})
	}
}

// countPacket counts the packet at the size with which it arrived.
func (r *packetRun) countPacket(id CounterID) {
	if !r.tracing {
		r.count(id, len(r.Frame), r.now)
	}
}

// process runs the tables, and applies the rules that override them: the bypass, and packets that only the kernel may forward.
func (r *packetRun) process() {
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
	kernelOnly := r.kernelOnlyReason()
	r.runTables()

	forwarded := slices.ContainsFunc(r.outputs, func(o Output) bool { return o.Port != of.PortController })
	if r.Own && !forwarded {
		kernelOnly = "the router's own packets are never dropped"
		forwarded = true
	}
	if kernelOnly == "" {
		return
	}
	r.outputs = slices.DeleteFunc(r.outputs, func(o Output) bool { return o.Port != of.PortController })
	for i := range r.outputs {
		r.outputs[i].Frame = r.Frame
	}
	if forwarded {
		r.note("goes to the kernel as it came: %s", kernelOnly)
		r.outputs = append(r.outputs, Output{Port: of.PortNormal, Frame: r.Frame})
	}
}

// kernelOnlyReason returns why only the kernel may forward this packet, or "".
func (r *packetRun) kernelOnlyReason() string {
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

// runTables is the pipeline processing of OpenFlow 1.3.5, section 5.1.
func (r *packetRun) runTables() {
	var set []of.Action
	for id := uint8(0); ; {
		key := r.key
		be.PutUint64(key[keyMetadata:], r.metadata)
		be.PutUint64(key[keyTunnelID:], r.tunnelID)
		be.PutUint32(key[keyInPort:], r.InPort)
		f := r.tables[id].lookup(&key)
		if f == nil {
			r.countPacket(CounterID(id))
			r.note("table %d: no flow matches", id)
			if r.mesh {
				r.normal()
			}
			return
		}
		r.countPacket(f.Counter)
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
		if prog.Goto == 0 {
			r.apply(actionSet(set), 0)
			return
		}
		id = prog.Goto
	}
}

// police reports whether the packet survives a meter.
func (r *packetRun) police(m *Meter) bool {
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
	r.setField(fields[of.FieldIPDSCP].places, []byte{remarkDSCP(r.key[keyTOS]>>2, m.Bands[i].PrecLevel)})
	return true
}

// chargeWork counts one action or bucket, and reports whether the packet is still within maxWork.
// Large frames count more, so that the copies of one packet come to 16 MiB at most.
func (r *packetRun) chargeWork() bool {
	r.work += 1 + len(r.data)/2048
	return r.work <= maxWork
}

// apply executes actions, and reports false if that dropped the packet.
func (r *packetRun) apply(actions []of.Action, depth int) bool {
	for _, a := range actions {
		if !r.chargeWork() || len(r.data) > maxFrameLen {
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
			// A router that expires a packet owes an ICMP error, so the kernel does the last decrement.
			r.rewrite(a)
			r.ttlUpdated = true
		case r.rewrite(a):
			r.ttlUpdated = r.ttlUpdated || a.Type == of.ActionSetTTL
		default:
			r.note("dropped: its TTL expires")
			r.sendToController().Reason = of.ReasonInvalidTTL
			return false
		}
	}
	return true
}

func (r *packetRun) group(g *Group, depth int) {
	if depth > maxChain {
		r.note("dropped: more than %d groups in a row", maxChain)
		return
	}
	r.countPacket(g.Counter)
	buckets := g.selectBuckets(r.original.key.hash(r.seed, r.mesh))
	if len(buckets) == 0 && len(g.Buckets) > 0 {
		r.fallBack("group %d has no live bucket", g.GroupID)
	}
	for _, i := range buckets {
		if !r.chargeWork() {
			return
		}
		r.note("group %d: bucket %d", g.GroupID, i)
		r.countPacket(g.BucketCounters[i])
		saved := r.packetState
		r.data = slices.Clone(r.data)
		r.apply(g.Actions[i], depth)
		r.packetState = saved
	}
}
