package gatewaycheck

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// This file is pure.

// messageType carries a router's verdicts: each is four bytes, of which the first is 1 for failing, and a gateway's address.
const messageType wire.Type = 230

const (
	// roundsToChange is how many rounds in a row change a verdict. A full uplink drops some pings, but not all for so long.
	roundsToChange = 5
	maxHeard       = 1024
	maxChecked     = 16
)

// A verdict is what a router's own pings say of a neighbouring gateway.
type verdict struct {
	known, failing bool
	contrary       int // rounds in a row that speak against it
}

func (v verdict) after(answered bool) verdict {
	switch {
	case answered != v.failing:
		return verdict{known: true, failing: v.failing}
	case v.contrary+1 >= roundsToChange:
		return verdict{known: true, failing: !answered}
	}
	v.contrary++
	return v
}

type heardKey struct{ checker, gateway netip.Addr }

type heardVerdict struct {
	failing bool
	until   time.Time
}

type verdicts struct {
	own   map[netip.Addr]verdict
	heard map[heardKey]heardVerdict
}

func (v *verdicts) hear(m wire.Message, now time.Time) {
	size := 4 + m.Originator.BitLen()/8
	for body := m.Body; len(body) >= size; body = body[size:] {
		gateway, _ := netip.AddrFromSlice(body[4:size])
		key := heardKey{m.Originator, gateway}
		if _, known := v.heard[key]; known || len(v.heard) < maxHeard {
			v.heard[key] = heardVerdict{body[0] == 1, now.Add(min(m.Validity.Duration(), validity))}
		}
	}
}

// judge returns the gateways that fail for someone, and those of them that work for nobody.
// One router with a bad link cannot condemn a gateway.
func (v *verdicts) judge(now time.Time) (suspect, failing []netip.Addr) {
	maps.DeleteFunc(v.heard, func(_ heardKey, h heardVerdict) bool { return now.After(h.until) })
	works := map[netip.Addr]bool{}
	note := func(gateway netip.Addr, fails bool) {
		works[gateway] = works[gateway] || !fails
		if fails && !slices.Contains(suspect, gateway) {
			suspect = append(suspect, gateway)
		}
	}
	for gateway, own := range v.own {
		if own.known {
			note(gateway, own.failing)
		}
	}
	for key, heard := range v.heard {
		note(key.gateway, heard.failing)
	}
	slices.SortFunc(suspect, netip.Addr.Compare)
	return suspect, slices.DeleteFunc(slices.Clone(suspect), func(gateway netip.Addr) bool { return works[gateway] })
}

// encode returns the router's own verdicts on some gateways, in one family. While none is suspect, nothing is sent.
func (v *verdicts) encode(gateways []netip.Addr, family netip.Addr) (body []byte) {
	for _, gateway := range gateways {
		if own := v.own[gateway]; own.known && gateway.Is4() == family.Is4() {
			flags := []byte{0, 0, 0, 0}
			if own.failing {
				flags[0] = 1
			}
			body = slices.Concat(body, flags, gateway.AsSlice())
		}
	}
	return body
}
