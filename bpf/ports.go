package bpf

import (
	"net/netip"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func (d *Datapath) stagePorts(ports []flowtable.Port) {
	records, neighbors := map[uint32]cPort{}, map[cNeighborId]uint32{}
	for _, port := range ports {
		var flags cPortFlag
		if port.Sends() {
			flags |= cPortFlagPORT_SENDS
		}
		if !port.Receives() {
			flags |= cPortFlagPORT_DEAF
		}
		if a := d.interfaces[port.Ifindex]; a != nil {
			flags |= d.flagsOf(a) & (cPortFlagPORT_XDP | cPortFlagPORT_KERNEL)
		}
		records[port.Number] = cPort{
			Ifindex: uint32(port.Ifindex), Mtu: uint32(port.MTU), PeerMac: port.PeerMAC, OwnMac: port.MAC,
			Flags: uint16(flags), Zone: d.zoneOf(port.Ifindex),
		}
		id := cNeighborId{Ifindex: uint32(port.Ifindex), Mac: port.PeerMAC}
		if flowtable.IsNeighbor(port.Number) && id.Ifindex != 0 && (port.Up || neighbors[id] == 0) {
			neighbors[id] = port.Number
		}
	}
	for number, record := range records {
		if record != d.portRecords[number] {
			d.put(cMapPorts, number, &record)
		}
	}
	for number, record := range d.portRecords {
		if _, ok := records[number]; !ok {
			record.Flags = 0 // packets in flight still find the rest
			d.put(cMapPorts, number, &record)
			d.sweep = append(d.sweep, func() { d.put(cMapPortCounters, number, []cPortCounter{{}}) })
		}
	}
	syncMap(&d.writer, cMapNeighbors, d.neighbors, neighbors)
	d.ports, d.portRecords = ports, records
	d.stageGroup(floodGroup, func(c *compiler) uint32 { return c.flood(ports) })
}

// maxGuards leaves half of the map free for the moment in which old and new entries are both there.
const maxGuards = 2048

func (d *Datapath) stageGuard(g *flowtable.Guard) {
	guards := map[cGuardId]uint8{}
	add := func(endpoint netip.AddrPort) {
		if len(guards) < maxGuards {
			guards[guardOf(endpoint)] = 1
		}
	}
	for _, endpoint := range g.Controllers {
		add(endpoint)
	}
	for _, address := range g.Local {
		add(netip.AddrPortFrom(address, 0))
	}
	syncMap(&d.writer, cMapGuards, d.guards, guards)
}

func guardOf(endpoint netip.AddrPort) cGuardId {
	return cGuardId{Address: addressOf(endpoint.Addr()).Bytes, EthType: etherTypeOf(endpoint.Addr()), Port: networkOrder(endpoint.Port())}
}

func networkOrder(v uint16) uint16 { return native.Uint16([]byte{byte(v >> 8), byte(v)}) }

// PortUsage implements flowtable.Datapath.
func (d *Datapath) PortUsage(port uint32) (rx, tx of.Counter) {
	for _, c := range perCPU[cPortCounter](d.maps[cMapPortCounters], port) {
		rx.Add(c.Rx.counter())
		tx.Add(c.Tx.counter())
	}
	return rx, tx
}
