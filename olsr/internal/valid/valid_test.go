package valid

import (
	"net/netip"
	"testing"
)

func TestAddressesAndDestinations(t *testing.T) {
	for text, want := range map[string]struct{ router, destination bool }{
		"10.0.0.1/32":         {true, true},
		"169.254.0.1/32":      {true, true},
		"fe80::1/128":         {true, false},
		"0.0.0.0/0":           {false, true},
		"::ffff:10.0.0.1/128": {false, true},
		"127.0.0.1/32":        {false, false},
		"224.0.0.1/32":        {false, false},
	} {
		p := netip.MustParsePrefix(text)
		if RouterAddress(p.Addr()) != want.router || Destination(p) != want.destination {
			t.Errorf("%v: router %v, destination %v; want %+v", p, RouterAddress(p.Addr()), Destination(p), want)
		}
	}
}
