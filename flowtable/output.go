package flowtable

import (
	"slices"

	of "meshflow/openflow"
)

func (r *packetRun) output(port uint32) {
	switch port {
	case of.PortController:
		r.sendToController()
	case of.PortNormal, of.PortLocal:
		r.normal()
	case of.PortTable:
		inner := *r
		inner.Frame = slices.Clone(r.data)
		inner.frame = newFrame(r.data)
		inner.original = r.headers
		inner.outputs = nil
		inner.process()
		r.outputs = append(r.outputs, inner.outputs...)
		r.work = inner.work
	case of.PortFlood, of.PortAll:
		if port == of.PortFlood && r.floodsRouted {
			r.followRoutes()
			return
		}
		for _, to := range r.Ports() {
			if to.Number != r.InPort && to.Sends() && r.mayOutputTo(to.Number) && r.chargeWork() {
				r.transmit(&to)
			}
		}
	case of.PortInPort:
		if r.InPort > of.PortMax {
			r.output(r.InPort)
		} else {
			r.send(r.InPort)
		}
	case r.InPort:
		r.fallBack("port %d is where it came from", port)
	default:
		r.send(port)
	}
}

// mayOutputTo reports whether the packet may go straight to a port. What enters or
// leaves the mesh has to pass the kernel's firewall instead.
func (r *packetRun) mayOutputTo(port uint32) bool {
	return r.InPort == of.PortController || IsNeighbor(port) == r.mesh
}

func (r *packetRun) send(number uint32) {
	switch port := r.ports[number]; {
	case !port.Sends():
		r.fallBack("port %d is down", number)
	case !r.mayOutputTo(number):
		r.note("port %d lies across the mesh's edge, so the kernel and its firewall decide", number)
		r.normal()
	default:
		r.transmit(port)
	}
}

// transmit sends to a working port. To a neighbour, that is a routed hop.
func (r *packetRun) transmit(port *Port) {
	out := newFrame(r.data)
	if IsNeighbor(port.Number) {
		if len(out.data)-ethernetSize-out.tags*tagSize > port.MTU {
			r.note("it is too large for port %d, so the kernel's routes decide", port.Number)
			r.normal()
			return
		}
		if !r.ttlUpdated && r.InPort != of.PortLocal && !out.rewrite(of.Action{Type: of.ActionDecTTL}) {
			r.note("its TTL expires, so the kernel answers")
			r.normal()
			return
		}
		if r.packetOut {
			out.data = appendDiscoveryTrailer(out.data, port.MTU)
		}
		copy(out.data, port.PeerMAC[:])
		copy(out.data[6:], port.MAC[:])
	}
	r.outputs = append(r.outputs, Output{Port: port.Number, Frame: out.data, Priority: r.priority})
}

// fallBack handles an output that is not possible: a unicast packet of the mesh goes to the kernel, and any other is dropped.
func (r *packetRun) fallBack(why string, id uint32) {
	if !r.mesh || r.original.multicast() {
		r.note(why, id)
		return
	}
	r.note(why+", so the kernel's routes decide", id)
	r.normal()
}

// normal hands the packet to the kernel, at most once. On the mesh it first
// restores the Ethernet addresses and the TTL, because the kernel's routing changes them again.
func (r *packetRun) normal() {
	if r.toKernel {
		return
	}
	r.toKernel = true
	out := newFrame(r.data)
	if r.mesh {
		copy(out.data, r.Frame[:12])
		if ttl, ok := out.ttl(); ok && r.ttlUpdated && r.InPort != of.PortLocal && ttl < 255 {
			out.setTTL(ttl + 1)
		}
	}
	r.outputs = append(r.outputs, Output{Port: of.PortNormal, Frame: out.data, Priority: r.priority})
}

func (r *packetRun) sendToController() *Output {
	out := Output{Port: of.PortController, Frame: slices.Clone(r.data), Metadata: r.metadata, TunnelID: r.tunnelID}
	r.Cause(&out, r.cause)
	r.outputs = append(r.outputs, out)
	return &r.outputs[len(r.outputs)-1]
}
