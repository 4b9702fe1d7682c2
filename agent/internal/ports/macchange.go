package ports

import (
	"slices"
	"time"
)

// MACChangePeriod allows for an interface that goes down for the change, and for lost broadcasts.
const MACChangePeriod = 2 * time.Second

// macChanges keeps a port whole while its MAC address changes. ARP and neighbour
// discovery never learn of that at the same moment, and the family that learns
// first would otherwise get a new port, which no flow names.
type macChanges struct{ byPort map[uint32]macChange }

type macChange struct {
	from, to MAC
	until    time.Time
}

// apply gives the new address to the links that lag, and reports whether there were any.
// One that still lags after MACChangePeriod belongs to another device, and is left alone.
func (c *macChanges) apply(ports []Neighbor, links []resolvedLink, now time.Time) (pending bool) {
	previous := c.byPort
	c.byPort = map[uint32]macChange{}
	for _, port := range ports {
		var own []*resolvedLink
		for i, l := range links {
			if port.Has(l.Interface, l.Remote) {
				own = append(own, &links[i])
			}
		}
		change, found := previous[port.Number]
		if !found {
			change, found = findMACChange(port, own, ports, now)
		}
		if !found || now.After(change.until) || !slices.ContainsFunc(own, func(l *resolvedLink) bool { return l.mac == change.to }) {
			continue
		}
		for _, l := range own {
			if l.mac == change.from {
				l.mac = change.to
				c.byPort[port.Number] = change
			}
		}
	}
	return len(c.byPort) > 0
}

// findMACChange looks for a link of a port with an address that no port has yet.
func findMACChange(port Neighbor, own []*resolvedLink, ports []Neighbor, now time.Time) (change macChange, found bool) {
	for _, l := range own {
		known := slices.ContainsFunc(ports, func(other Neighbor) bool { return other.Interface == l.Interface && other.MAC == l.mac })
		if !known {
			return macChange{from: port.MAC, to: l.mac, until: now.Add(MACChangePeriod)}, true
		}
	}
	return macChange{}, false
}
