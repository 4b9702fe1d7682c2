package inet

import (
	"net/netip"
	"testing"
)

func TestAPairCoversOnlyWhatLiesWithinBothPrefixes(t *testing.T) {
	p := netip.MustParsePrefix
	lan := Pair{p("10.1.0.0/16"), Any(netip.IPv4Unspecified())}
	for other, want := range map[Pair][2]bool{
		{p("10.1.2.3/32"), p("192.0.2.1/32")}: {true, true},
		{p("10.0.0.0/8"), p("192.0.2.1/32")}:  {false, true},
		{p("10.2.0.0/16"), p("192.0.2.1/32")}: {false, false},
		{p("::/0"), p("::/0")}:                {false, false},
	} {
		if got := [2]bool{lan.Covers(other), lan.Overlaps(other)}; got != want {
			t.Errorf("%v: covers and overlaps are %v, want %v", other, got, want)
		}
	}
}
