package daemon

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
		c.kind, c.stations = of.InterfaceRadio, map[[6]byte]uint32{}
		c.wireless = true
		var sum uint64
		for mac, radio := range i.Stations() {
			if kbps := radio.CapacityKbps; kbps > 0 {
				c.stations[mac], sum = kbps, sum+uint64(kbps)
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

// readTraffic also counts what waits in the Wi-Fi stack, below any qdisc.
func readTraffic(i kernel.Interface, wireless bool) (kernel.Traffic, error) {
	traffic, err := i.Traffic()
	if err == nil && wireless {
		waiting, _ := i.RadioQueuePackets() // none, if the driver does not tell
		traffic.QueuePackets += waiting
	}
	return traffic, err
}

func (c capacity) shape(kbps uint32) uint32 {
	return min(cmp.Or(kbps, c.shaped), cmp.Or(c.shaped, kbps))
}

func (c capacity) to(station [6]byte) uint32 {
	if c.stations != nil {
		return c.shape(c.stations[station])
	}
	return c.whole
}

// capacities spares the drivers, which can be slow, from being asked for every report.
type capacities struct {
	given *config.Traffic

	mu     sync.Mutex
	byName map[string]capacity
	scan   uint64
	until  time.Time
}

// of returns the capacity of each of the interfaces that a scan has found.
func (c *capacities) of(interfaces []kernel.Interface, scan uint64) map[string]capacity {
	const lifetime = 5 * time.Second
	c.mu.Lock()
	defer c.mu.Unlock()
	if scan != c.scan || time.Now().After(c.until) {
		c.byName, c.scan, c.until = map[string]capacity{}, scan, time.Now().Add(lifetime)
		for _, i := range interfaces {
			c.byName[i.Name] = measureCapacity(i, c.given.CapacityOf(i.Name))
		}
	}
	return c.byName
}
