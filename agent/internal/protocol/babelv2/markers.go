package babelv2

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/rib"
	"meshflow/babel"
)

// Babel floods nothing, and passes on only the nearest gateway's default route. So a controller's router, and
// each gateway, announces a marker: a host route that only carries news. babeld and BIRD pass it on like any other.
//
// The address is markerPrefix, two bits for the kind, a controller's port, and its id or the gateway's router-id.

var markerPrefix = netip.MustParsePrefix("fd6d:6573:6864::/46")

const (
	markGateway4 = iota
	markGateway6
	markController
	markControllerTLS

	kindAt, kindMask, portAt, idAt = 5, 0b11, 6, 8
)

const (
	// beaconInterval is how often the listener hears of each controller while its route lasts.
	beaconInterval = 2 * time.Second
	maxBeacons     = 16
)

// A Beacon says how to reach a controller, at the main address of the router that announces it.
type Beacon struct {
	ID   uint64
	Port uint16
	TLS  bool
}

// A Listener takes each beacon, and how long it holds. It must not wait.
type Listener func(b Beacon, at netip.Addr, validity time.Duration)

type heardBeacon struct {
	Beacon
	at netip.Addr
}

type markers struct {
	sent       map[Beacon]time.Time // until when
	heard      []heardBeacon
	listener   Listener
	markersDue time.Time // zero while there are no beacons
}

// Listen must be called before the protocol runs.
func (p *Protocol) Listen(l Listener) { p.listener = l }

// SendBeacon announces a controller on this machine for some time.
func (p *Protocol) SendBeacon(b Beacon, validity time.Duration, now time.Time) {
	_, isKnown := p.sent[b]
	if !isKnown && len(p.sent) >= maxBeacons {
		return
	}
	p.sent[b] = now.Add(validity)
	if !isKnown {
		p.markersDue = now
		p.announce(now)
	}
}

func (p *Protocol) tickMarkers(now time.Time) {
	if p.markersDue.IsZero() || now.Before(p.markersDue) {
		return
	}
	before := len(p.sent)
	maps.DeleteFunc(p.sent, func(_ Beacon, until time.Time) bool { return now.After(until) })
	if len(p.sent) < before {
		p.announce(now)
	}
	for _, b := range p.heard {
		p.listener(b.Beacon, b.at, 3*beaconInterval)
	}
	p.markersDue = time.Time{}
	if len(p.sent)+len(p.heard) > 0 {
		p.markersDue = now.Add(beaconInterval)
	}
}

func newMarker(kind byte, port uint16, id uint64) babel.Origin {
	address := markerPrefix.Addr().As16()
	address[kindAt] |= kind
	binary.BigEndian.PutUint16(address[portAt:], port)
	binary.BigEndian.PutUint64(address[idAt:], id)
	return babel.Origin{Destination: babel.Destination{Prefix: netip.PrefixFrom(netip.AddrFrom16(address), 128)}}
}

func (p *Protocol) markerOrigins() (origins []babel.Origin) {
	for b := range p.sent {
		kind := byte(markController)
		if b.TLS {
			kind = markControllerTLS
		}
		origins = append(origins, newMarker(kind, b.Port, b.ID))
	}
	id := p.Router.ID()
	for _, o := range p.Origins {
		isWithdrawn := slices.Contains(p.drain.Withdrawn, kernel.Family(o.Prefix.Addr()))
		if !rib.IsDefault(o.Prefix) || o.Source.IsValid() || o.Redistributed || isWithdrawn {
			continue
		}
		kind := byte(markGateway6)
		if o.Prefix.Addr().Is4() {
			kind = markGateway4
		}
		origins = append(origins, newMarker(kind, 0, binary.BigEndian.Uint64(id[:])))
	}
	return origins
}

// IsMarker reports whether a route only carries news, and is not installed.
func IsMarker(p netip.Prefix) bool { return p.IsSingleIP() && markerPrefix.Contains(p.Addr()) }

// gatewayMarked returns the unspecified address of the family in which a marker says that its origin is a gateway.
func gatewayMarked(p netip.Prefix) (family netip.Addr, isGateway bool) {
	if kind := p.Addr().As16()[kindAt] & kindMask; IsMarker(p) && kind <= markGateway6 {
		return families[kind], true
	}
	return family, false
}

func splitMarkers(all []babel.Route) (routes, markers []babel.Route) {
	routes = slices.DeleteFunc(all, func(r babel.Route) bool {
		if IsMarker(r.Prefix) && r.Metric < babel.Infinity {
			markers = append(markers, r)
		}
		return IsMarker(r.Prefix)
	})
	return routes, markers
}

// readMarkers notes the beacons, and returns the gateways.
func (p *Protocol) readMarkers(markers []babel.Route) (gateways []netip.Addr) {
	var heard []heardBeacon
	for _, r := range markers {
		address := r.Prefix.Addr().As16()
		kind := address[kindAt] & kindMask
		if family, isGateway := gatewayMarked(r.Prefix); isGateway {
			if main := p.AddressOf(r.RouterID, family); main.IsValid() && r.Metric < failingCost {
				gateways = append(gateways, main)
			}
			continue
		}
		b := Beacon{binary.BigEndian.Uint64(address[idAt:]), binary.BigEndian.Uint16(address[portAt:]), kind == markControllerTLS}
		if at := p.commonAddress(r.RouterID); at.IsValid() && len(heard) < maxBeacons {
			heard = append(heard, heardBeacon{b, at})
		}
	}
	if !slices.Equal(heard, p.heard) {
		p.heard, p.markersDue = heard, time.Now()
	}
	return gateways
}

// commonAddress returns another router's main address in the first family that this one has too.
func (p *Protocol) commonAddress(id babel.RouterID) netip.Addr {
	for _, own := range p.MainAddresses {
		if theirs := p.AddressOf(id, own); theirs.IsValid() {
			return theirs
		}
	}
	return netip.Addr{}
}
