package bpf

import (
	"net/netip"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func (d *Datapath) writePorts(ports []flowtable.Port) {
	records, neighbors := map[uint32]cPort{}, map[cNeighborId]uint32{}
	for _, port := range ports {
		var flags cPortFlag
		if port.Sends() {
			flags |= cPortFlagPORT_CAN_SEND
		}
		if !port.Receives() {
			flags |= cPortFlagPORT_NO_RECV
		}
		if a := d.interfaces[port.Ifindex]; a != nil {
			flags |= d.flagsOf(a) & (cPortFlagPORT_XDP | cPortFlagPORT_KERNEL | cPortFlagPORT_L3)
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
			d.afterGrace = append(d.afterGrace, func() { d.put(cMapPortCounters, number, []cPortCounter{{}}) })
		}
	}
	reconcileMap(&d.writer, cMapNeighbors, d.neighbors, neighbors)
	d.ports, d.portRecords = ports, records
	d.writeGroup(floodGroup, func(c *compiler) uint32 { return c.flood(ports) })
}

// maxBypassKeys leaves half of the map free for the moment in which old and new entries are both there.
const maxBypassKeys = 2048

func (d *Datapath) writeBypass(b *flowtable.Bypass) {
	keys := map[cBypassKey]uint8{}
	add := func(endpoint netip.AddrPort) {
		if len(keys) < maxBypassKeys {
			keys[bypassKeyOf(endpoint)] = 1
		}
	}
	d.settings.ControllerPort, d.manyControllerPorts = 0, false
	for _, endpoint := range b.Controllers {
		add(endpoint)
		d.settings.ControllerPort = networkOrder(b.Controllers[0].Port())
		d.manyControllerPorts = d.manyControllerPorts || endpoint.Port() != b.Controllers[0].Port()
	}
	for _, address := range b.Local {
		add(netip.AddrPortFrom(address, 0))
	}
	reconcileMap(&d.writer, cMapBypass, d.bypass, keys)
}

func bypassKeyOf(endpoint netip.AddrPort) cBypassKey {
	return cBypassKey{Address: addressOf(endpoint.Addr()).Bytes, EthType: etherTypeOf(endpoint.Addr()), Port: networkOrder(endpoint.Port())}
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
