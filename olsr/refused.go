package olsr

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// A Refusal is an announced network or address that is filtered or faulty.
type Refusal struct {
	Originator netip.Addr
	Announced  string // a prefix, or an address and a netmask that is no prefix length
	Reason     string
}

// SetVeto sets a function that works like the filters: it returns why an announcement gets no route, or "". It may be nil.
func (r *Router) SetVeto(veto func(announced netip.Prefix, originator netip.Addr) (reason string), now time.Time) {
	r.setTime(now)
	if veto != nil || r.veto != nil {
		r.veto = veto
		r.triggerRoutes()
	}
}

func (r *Router) refusal(p netip.Prefix, originator netip.Addr) (reason string) {
	if filter, denied := r.policy.denyingFilter(p, originator); denied {
		return "filter: " + filter.String()
	}
	if r.veto == nil {
		return ""
	}
	return r.veto(p, originator)
}

// Refusals lists what the filters and the veto deny, and what was announced wrongly, by originator.
func (r *Router) Refusals() []Refusal {
	all := slices.Collect(maps.Keys(r.badNetworks))
	for from := range r.allRouters() {
		prefixes := tupleKeys(from.networks)
		for _, alias := range from.aliases {
			prefixes = append(prefixes, host(alias.key))
		}
		for _, p := range prefixes {
			if reason := r.refusal(p, from.main); reason != "" {
				all = append(all, Refusal{from.main, p.String(), reason})
			}
		}
	}
	slices.SortFunc(all, func(a, b Refusal) int {
		return cmp.Or(a.Originator.Compare(b.Originator), cmp.Compare(a.Announced, b.Announced))
	})
	return slices.Compact(all)
}

// checkFilters returns an error if a filter denies a prefix that a router has announced.
func (r *Router) checkFilters(p netip.Prefix, from *routerRecord) error {
	if r.policy.denies(p, from.main) {
		return fmt.Errorf("%w %v of %v", errFiltered, p, from.main)
	}
	return nil
}

// checkNetwork returns the prefix to route for an HNA entry, which is invalid if
// there is none, and what is wrong with the entry, if anything.
func checkNetwork(entry wire.Network) (p netip.Prefix, fault string) {
	p = entry.Prefix()
	hostBits := p.Addr() != entry.Addr
	switch {
	case !entry.Contiguous() && !isSmartGateway(entry):
		// Its leading ones alone would attract traffic that was never meant.
		return netip.Prefix{}, "the netmask has holes"
	case !valid.Destination(p):
		return netip.Prefix{}, "it cannot be routed"
	case hostBits && IsDefault(p):
		return netip.Prefix{}, "host bits are set, and clearing them would make a default route"
	case hostBits:
		return p, fmt.Sprintf("host bits are set, so %v is used", p)
	}
	return p, ""
}

// ipv4Mapped is how a smart gateway offers IPv4 to an IPv6 mesh.
var ipv4Mapped = netip.MustParsePrefix("::ffff:0:0/96")

// isSmartGateway recognises the netmask in which olsrd's smart gateways send
// their speeds: the prefix's ones, a zero byte, and then data.
func isSmartGateway(entry wire.Network) bool {
	p := entry.Prefix()
	if p.Addr() != entry.Addr || !IsDefault(p) && p != ipv4Mapped {
		return false
	}
	mask := entry.Mask.AsSlice()
	pad := (p.Bits() + 7) / 8
	cleanEnd := p.Bits()%8 == 0 || mask[pad-1]<<(p.Bits()%8) == 0
	return cleanEnd && mask[pad] == 0
}

// noteBadNetwork remembers a faulty HNA entry while it is announced. It returns
// an error only the first time, since the entry comes again every few seconds.
func (r *Router) noteBadNetwork(from *routerRecord, entry wire.Network, fault string, validUntil instant) error {
	refusal := Refusal{from.main, entry.String(), fault}
	_, known := r.badNetworks[refusal]
	if known || len(r.badNetworks) < maxBadNetworks {
		r.badNetworks[refusal] = validUntil
		r.sweepAt(validUntil)
	}
	if known {
		return nil
	}
	return fmt.Errorf("%v announces %v: %s", from.main, entry, fault)
}
