package olsr

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func hnaEntry(address, mask string) []byte {
	return append(netip.MustParseAddr(address).AsSlice(), netip.MustParseAddr(mask).AsSlice()...)
}

func TestAFaultyNetworkIsNamedOnceWithItsOriginator(t *testing.T) {
	for _, c := range []struct{ address, mask, route, named string }{
		{"192.168.5.77", "255.255.255.0", "192.168.5.0/24>2", "10.0.0.2 announces 192.168.5.77/24: host bits"},
		{"172.0.5.0", "255.0.255.0", "", "10.0.0.2 announces 172.0.5.0/255.0.255.0: the netmask has holes"},
		{"192.168.5.0", "0.0.0.255", "", "10.0.0.2 announces 192.168.5.0/0.0.0.255: the netmask has holes"},
		{"0.0.0.0", "127.0.0.0", "", "holes"},
		{"192.168.5.0", "0.0.0.0", "", "would make a default route"},
		{"127.0.0.0", "255.0.0.0", "", "cannot be routed"},
	} {
		b := newTestRouter(t, nil)
		b.hello(2, WillDefault, wire.NeighborSymmetric)
		err := b.send(2, message(wire.TypeHNA, 2, 1, hnaEntry(c.address, c.mask)))
		if !strings.Contains(fmt.Sprint(err), c.named) {
			t.Errorf("%v: the error is %v", c, err)
		}
		if got := b.table(); got != strings.TrimSpace("10.0.0.2/32>2 "+c.route) {
			t.Errorf("%v: the routes are %s", c, got)
		}
		testenv.Check(t, b.send(2, message(wire.TypeHNA, 2, 2, hnaEntry(c.address, c.mask))))
		if listed := b.Refusals(); len(listed) != 1 || listed[0].Originator != addr(2) {
			t.Errorf("%v: listed as %v", c, listed)
		}
		b.wait(time.Minute)
		if listed := b.Refusals(); len(listed) != 0 {
			t.Errorf("%v is listed after it has expired", listed)
		}
	}
}

func TestOnlyASmartGatewayMayKeepDataInItsNetmask(t *testing.T) {
	for _, c := range []struct{ address, mask, want string }{
		{"0.0.0.0", "0.7.66.67", "0.0.0.0/0"},
		{"2000::", "e000:942:4300::", "2000::/3"},
		{"::ffff:0:0", "ffff:ffff:ffff:ffff:ffff:ffff:7:4243", "::ffff:0.0.0.0/96"},
		{"2000::", "e100:942:4300::", "invalid Prefix"},
		{"fd00::", "ffff:0:ffff::", "invalid Prefix"},
	} {
		got, _ := checkNetwork(wire.Network{Addr: netip.MustParseAddr(c.address), Mask: netip.MustParseAddr(c.mask)})
		if got.String() != c.want {
			t.Errorf("%v gives %v", c, got)
		}
	}
}

func TestEverythingThatAFilterDeniesIsReportedAndListed(t *testing.T) {
	networks := wire.EncodeHNA(parseAll(t, netip.ParsePrefix, "192.168.1.0/24", "192.168.2.0/24", "192.168.3.0/24"))
	alias := netip.MustParseAddr("192.168.9.9").AsSlice()
	flooded := []wire.Message{tc(3, 1, 1, 2), message(wire.TypeHNA, 3, 2, networks), message(wire.TypeMID, 3, 3, alias)}
	reply := message(typeSyncReply, 2, 1, wire.Packet{Messages: []wire.Message{
		tc(3, 1, 1, 2), message(wire.TypeHNA, 3, 1, networks), message(wire.TypeMID, 3, 1, alias),
	}}.Append(nil))
	reply.TTL = 1
	for name, messages := range map[string][]wire.Message{"flooded": flooded, "by database sync": {reply}} {
		b := newTestRouter(t, nil)
		b.Configure(b.config, Policy{Filters: parseAll(t, ParseFilter, "deny 192.168.0.0/16")}, b.clock)
		b.hello(2, WillDefault, wire.NeighborSymmetric)
		reported := fmt.Sprint(b.send(2, messages...))
		listed := fmt.Sprint(b.Refusals())
		for _, p := range []string{"192.168.1.0/24", "192.168.2.0/24", "192.168.3.0/24", "192.168.9.9/32"} {
			if !strings.Contains(reported, p+" of 10.0.0.3") || !strings.Contains(listed, "10.0.0.3 "+p+" filter: deny 192.168.0.0/16") {
				t.Errorf("%s: %s is missing from %q or from %s", name, p, reported, listed)
			}
		}
	}
}

func TestTheListOfFaultyNetworksIsBounded(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	for n := range maxBadNetworks + 10 {
		if b.send(2, message(wire.TypeHNA, 2, uint16(n), hnaEntry(addr(n).String(), "255.0.255.255"))) == nil {
			t.Fatalf("entry %d was not reported", n)
		}
	}
	if got := len(b.Refusals()); got != maxBadNetworks {
		t.Errorf("%d are listed", got)
	}
}
