package daemon

import (
	"slices"
	"time"
)

// macChangePeriod allows for an interface that goes down for the change, and for lost broadcasts.
const macChangePeriod = 2 * time.Second

// macChanges keeps a port whole while its MAC address changes. ARP and neighbour
// discovery never learn of that at the same moment, and the family that learns
// first would otherwise get a new port, which no flow names.
type macChanges struct{ byPort map[uint32]macChange }

type macChange struct {
	from, to macAddress
	until    time.Time
}

// apply gives the new address to the sightings that lag, and reports whether there were any.
// One that still lags after macChangePeriod belongs to another device, and is left alone.
func (c *macChanges) apply(ports []neighborPort, sightings []sighting, now time.Time) (pending bool) {
	previous := c.byPort
	c.byPort = map[uint32]macChange{}
	for _, port := range ports {
		var own []*sighting
		for i, s := range sightings {
			if s.Interface == port.Interface && slices.Contains(port.Addresses, s.Remote) {
				own = append(own, &sightings[i])
			}
		}
		change, found := previous[port.Number]
		if !found {
			change, found = findMACChange(port, own, ports, now)
		}
		if !found || now.After(change.until) || !slices.ContainsFunc(own, func(s *sighting) bool { return s.mac == change.to }) {
			continue
		}
		for _, s := range own {
			if s.mac == change.from {
				s.mac = change.to
				c.byPort[port.Number] = change
			}
		}
	}
	return len(c.byPort) > 0
}

// findMACChange looks for a sighting of a port with an address that no port has yet.
func findMACChange(port neighborPort, own []*sighting, ports []neighborPort, now time.Time) (change macChange, found bool) {
	for _, s := range own {
		known := slices.ContainsFunc(ports, func(other neighborPort) bool { return other.Interface == s.Interface && other.MAC == s.mac })
		if !known {
			return macChange{from: port.MAC, to: s.mac, until: now.Add(macChangePeriod)}, true
		}
	}
	return macChange{}, false
}
