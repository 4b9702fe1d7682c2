package flowtable

import (
	"slices"

	of "meshflow/openflow"
)

func (r *run) output(port uint32) {
	switch port {
	case of.PortController:
		r.punt()
	case of.PortNormal, of.PortLocal:
		r.normal()
	case of.PortTable:
		inner := *r
		inner.Frame, inner.outputs, inner.frame, inner.arrived = slices.Clone(r.data), nil, newFrame(r.data), r.headers
		inner.enter()
		r.outputs, r.work = append(r.outputs, inner.outputs...), inner.work
	case of.PortFlood, of.PortAll:
		if port == of.PortFlood && r.floodsRouted {
			r.followRoutes()
			return
		}
		for _, to := range r.Ports() {
			if to.Number != r.InPort && to.Sends() && r.reaches(to.Number) && r.spend() {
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

// reaches reports whether the packet may go straight to a port. What enters or
// leaves the mesh has to pass the kernel's firewall instead.
func (r *run) reaches(port uint32) bool {
	return r.InPort == of.PortController || IsNeighbor(port) == r.mesh
}

func (r *run) send(number uint32) {
	switch port := r.ports[number]; {
	case !port.Sends():
		r.fallBack("port %d is down", number)
	case !r.reaches(number):
		r.note("port %d lies across the mesh's edge, so the kernel and its firewall decide", number)
		r.normal()
	default:
		r.transmit(port)
	}
}

// transmit sends to a working port. To a neighbour, that is a routed hop.
func (r *run) transmit(port *Port) {
	out := newFrame(r.data)
	if IsNeighbor(port.Number) {
		if len(out.data)-ethernetSize-out.tags*tagSize > port.MTU {
			r.note("it is too large for port %d, so the kernel's routes decide", port.Number)
			r.normal()
			return
		}
		if !r.lowered && r.InPort != of.PortLocal && !out.rewrite(of.Action{Type: of.ActionDecTTL}) {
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

// fallBack keeps a unicast packet on the mesh out of a black hole.
func (r *run) fallBack(why string, id uint32) {
	if !r.mesh || r.arrived.multicast() {
		r.note(why, id)
		return
	}
	r.note(why+", so the kernel's routes decide", id)
	r.normal()
}

// normal hands the packet to the kernel, at most once. On the mesh it first
// takes back the part of a routed hop that a flow has done, for the kernel does it all again.
func (r *run) normal() {
	if r.toKernel {
		return
	}
	r.toKernel = true
	out := newFrame(r.data)
	if r.mesh {
		copy(out.data, r.Frame[:12])
		if ttl, ok := out.ttl(); ok && r.lowered && r.InPort != of.PortLocal && ttl < 255 {
			out.setTTL(ttl + 1)
		}
	}
	r.outputs = append(r.outputs, Output{Port: of.PortNormal, Frame: out.data, Priority: r.priority})
}

func (r *run) punt() *Output {
	out := Output{Port: of.PortController, Frame: slices.Clone(r.data), Metadata: r.metadata, TunnelID: r.tunnelID}
	r.Cause(&out, r.cause)
	r.outputs = append(r.outputs, out)
	return &r.outputs[len(r.outputs)-1]
}
