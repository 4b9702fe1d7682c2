package reporter

import (
	"cmp"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	of "meshflow/openflow"
)

// A capacity is what an interface can carry, in kbit/s. Zero means unknown.
type capacity struct {
	kind     uint8
	wireless bool
	whole    uint32
	shaped   uint32
	stations map[[6]byte]uint32
}

func measureCapacity(i kernel.Interface, given config.Capacity) capacity {
	c := capacity{kind: of.InterfaceEthernet, shaped: i.ShapedKbps()}
	switch {
	case i.Wireless():
		c.kind, c.wireless = of.InterfaceRadio, true
		c.stations = map[[6]byte]uint32{}
		var sum uint64
		for mac, radio := range i.Stations() {
			if radio.CapacityKbps > 0 {
				c.stations[mac] = radio.CapacityKbps
				sum += uint64(radio.CapacityKbps)
			}
		}
		c.whole = c.shape(uint32(sum / uint64(max(len(c.stations), 1))))
	case !i.Ethernet: // whatever speed a tunnel claims is made up
		c.kind, c.whole = of.InterfaceTunnel, c.shaped
	default:
		c.whole = c.shape(i.SpeedKbps())
	}
	if given.Rate > 0 {
		c.whole, c.stations = uint32(given.Rate), nil
	}
	if given.Radio && c.kind == of.InterfaceEthernet {
		c.kind = of.InterfaceRadio
	}
	return c
}

// shape returns the lower of a rate and the shaper's, as far as they are known.
func (c capacity) shape(kbps uint32) uint32 {
	return min(cmp.Or(kbps, c.shaped), cmp.Or(c.shaped, kbps))
}

func (c capacity) to(station [6]byte) uint32 {
	if c.stations != nil {
		return c.shape(c.stations[station])
	}
	return c.whole
}

// A capacityCache spares the drivers, which can be slow, from being asked for every report.
type capacityCache struct {
	mu     sync.Mutex
	byName map[string]capacity
	scan   uint64
	until  time.Time
}

// get returns the capacity of each of the interfaces that a scan has found.
func (c *capacityCache) get(interfaces []kernel.Interface, scan uint64, given *config.Traffic) map[string]capacity {
	const lifetime = 5 * time.Second
	c.mu.Lock()
	defer c.mu.Unlock()
	if scan != c.scan || time.Now().After(c.until) {
		c.byName, c.scan, c.until = map[string]capacity{}, scan, time.Now().Add(lifetime)
		for _, i := range interfaces {
			c.byName[i.Name] = measureCapacity(i, given.CapacityOf(i.Name))
		}
	}
	return c.byName
}
