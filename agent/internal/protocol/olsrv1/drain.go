package olsrv1

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
)

// A Drain is what the router advertises differently, so that traffic leaves it. The zero value changes nothing.
type Drain struct {
	TransitCost olsr.Cost
	Withdrawn   []string       // the families whose default route is not announced
	Withheld    []netip.Prefix // imports that are not announced
}

// SetDrain may also be called before the protocol runs.
func (p *Protocol) SetDrain(d Drain, now time.Time) {
	p.drain = d
	p.Configure(p.Config, p.Networks, now)
}

func (d Drain) filter(networks []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(networks), func(p netip.Prefix) bool {
		return olsr.IsDefault(p) && slices.Contains(d.Withdrawn, kernel.Family(p.Addr()))
	})
}

// AdvertisedLinks is Links with the costs that other routers are told.
func (s *Speaker) AdvertisedLinks() []olsr.Link {
	links := s.Links()
	for i, l := range links {
		if l.Cost != olsr.Unusable {
			links[i].Cost += s.transitCost
		}
	}
	return links
}
