package flowtable

import of "meshflow/openflow"

// A learning switch floods a frame whose destination it has not seen as a source. On the mesh that is
// nearly every frame: it is addressed to the router that receives it, and what that router sends by
// itself mostly bypasses the tables. Copies to all neighbours would circle until their TTL ends, and
// none would reach the kernel, which alone delivers to a LAN. So a packet-out that floods a routed
// packet sends it where it would have gone without the controller.

// FloodsRoutedPacket reports whether a packet-out asks to flood a unicast IP packet of the mesh.
func FloodsRoutedPacket(m *of.PacketOut) bool {
	if !IsNeighbor(m.InPort) && m.InPort != of.PortLocal || len(m.Data) < ethernetSize {
		return false
	}
	for _, a := range m.Actions {
		if a.Type == of.ActionOutput && a.Port == of.PortFlood {
			h := parse(m.Data)
			return h.isIP() && h.tags == 0 && !h.multicast() && m.Data[0]&1 == 0
		}
	}
	return false
}

// followRoutes replaces FLOOD for a routed packet. A packet from LOCAL has been routed, and has passed the firewall
// and NAT. It must not do so twice, so it goes straight to the neighbour that it is addressed to.
func (r *packetRun) followRoutes() {
	if r.InPort != of.PortLocal {
		r.normal()
		return
	}
	destination, source := [6]byte(r.Frame), [6]byte(r.Frame[6:])
	for _, port := range r.Ports() {
		if IsNeighbor(port.Number) && port.PeerMAC == destination && port.MAC == source {
			r.send(port.Number)
			return
		}
	}
	r.normal()
}
