package bpf

import (
	"fmt"
	"math"

	"meshflow/flowtable"
)

// This file tells the datapath's caches which fields their keys need, and when their routes are outdated.

// megaflowSlots is a power of two. A slot takes 128 bytes on each CPU, so only an enlarged flow table gets the larger cache.
func megaflowSlots(maxFlows int) uint32 {
	if maxFlows > 8192 {
		return 16384
	}
	return 4096
}

// usedFields returns a mask of all that a plan may depend on. It covers the previous generation until that is freed.
func (d *Datapath) usedFields() (used cFlowKey) {
	bits := bytesOf(&used)
	if d.hashing > 0 {
		setAllBits(bits)
	}
	for _, subtable := range d.masks {
		for i := range bits {
			bits[i] |= subtable.Mask[i]
		}
	}
	for _, port := range []*uint16{&used.L4Src, &used.L4Dst} {
		if *port != 0 || d.manyControllerPorts { // whole, since part of a port could equal a special one
			*port = math.MaxUint16
		}
	}
	for _, a := range d.interfaces {
		if a.Port == flowtable.PortUnknownNeighbor { // the bypass reads addresses, and the kernel's routes the DSCP too
			setAllBits(used.IpSrc[:])
			setAllBits(used.IpDst[:])
			used.IpTos |= 0xfc
			break
		}
	}
	return used
}

func setAllBits(bytes []byte) {
	for i := range bytes {
		bytes[i] = math.MaxUint8
	}
}

func (d *Datapath) writeUsedFields() {
	if used := d.usedFields(); used != d.settings.Used {
		d.settings.Used = used
		d.put(cMapSettings, new(uint32(0)), &d.settings)
	}
}

// RoutesChanged makes the datapath forget what the kernel has said about routes. byConnection says that the answer may
// depend on a packet's ports or flow label, as with some policy rules and with multipath routes.
//
// Until the first call, the datapath asks the kernel again every 10 ms. Afterwards, while the term of SetTransit
// runs, it asks only once a second, and so needs a call for each change of a route, rule or neighbour.
func (d *Datapath) RoutesChanged(byConnection bool) error {
	d.routingMu.Lock()
	defer d.routingMu.Unlock()
	d.routing = cRouting{Generation: max(d.routing.Generation+1, 1), ByConnection: boolToUint(byConnection)}
	if err := d.maps[cMapRouting].Put(uint32(0), &d.routing); err != nil {
		return fmt.Errorf("write map %s: %w", cMapRouting, err)
	}
	return nil
}
