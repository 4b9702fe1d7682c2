package announce

import (
	"net/netip"
	"strings"
	"testing"
)

func TestEveryWayToAnnounceMostOfTheInternetCounts(t *testing.T) {
	for want, texts := range map[bool]string{
		true:  "0.0.0.0/0 128.0.0.0/1 16.0.0.0/4 8.0.0.0/7 10.0.0.0/7 8.8.0.0/16 ::/0 2000::/3 2a00::/12 64:ff9b::/96 ::ffff:0:0/96",
		false: "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 193.238.156.0/22 fd00::/8 2001:db8::/32 64:ff9b::1/128",
	} {
		for _, p := range prefixes(strings.Fields(texts)...) {
			if IsInternet(p) != want {
				t.Errorf("%v: %v", p, !want)
			}
		}
	}
}

func TestTheSmallestNetworkThatHoldsAPrefixDecides(t *testing.T) {
	policy := Policy{
		OnlyGateways: true, Gateways: prefixes("10.0.0.1/32", "10.0.0.2/32"), Blocked: []netip.Addr{netip.MustParseAddr("10.0.0.2")},
		Networks: []Network{
			{prefixes("0.0.0.0/0")[0], nil},
			{prefixes("192.168.5.0/24")[0], prefixes("10.0.0.5/32")},
			{prefixes("192.168.0.0/16")[0], prefixes("10.0.0.0/24")},
			{prefixes("44.0.0.0/8")[0], prefixes("10.0.0.4/32")},
		},
	}
	for announcement, want := range map[string]string{
		"10.0.0.1 0.0.0.0/0": "", "10.0.0.1 16.0.0.0/4": "", "10.0.0.3 0.0.0.0/1": NoGateway, "10.0.0.3 16.0.0.0/4": NoGateway,
		"10.0.0.2 0.0.0.0/0": "", "10.0.0.2 16.0.0.0/4": BlockedGateway,
		"10.0.0.5 192.168.5.128/25": "", "10.0.0.6 192.168.5.128/25": OthersNetwork, "10.0.0.6 192.168.6.0/24": "",
		"10.0.1.6 192.168.6.0/24": OthersNetwork, "10.0.0.6 172.16.0.0/24": OthersNetwork, "10.0.0.6 10.0.0.6/32": "",
		"10.0.0.4 44.0.0.0/9": "", "10.0.0.1 44.0.0.0/9": OthersNetwork, "fd00::1 fd00:1::/48": "", "fd00::1 ::/0": NoGateway,
	} {
		router, prefix, _ := strings.Cut(announcement, " ")
		if got := policy.Refuses(prefixes(prefix)[0], netip.MustParseAddr(router)); got != want {
			t.Errorf("%s: got %q, want %q", announcement, got, want)
		}
		if got := new(Policy).Refuses(prefixes(prefix)[0], netip.MustParseAddr(router)); got != "" {
			t.Errorf("%s, without a policy: %s", announcement, got)
		}
	}
}
