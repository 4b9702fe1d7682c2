package cli

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

func TestBeaconsAnnounceTheMostReachableListener(t *testing.T) {
	for flags, want := range map[string]string{
		"ptcp:":                         "ptcp:6653:127.0.0.1",
		"ptcp:1 PSSL:2":                 "pssl:2:127.0.0.1",
		"pssl:1 ptcp:2:[::]":            "ptcp:2:[::]",
		"ptcp:1:0.0.0.0 pssl:2:0.0.0.0": "pssl:2:0.0.0.0",
		"ptcp:1:10.0.0.1 ptcp:2:::":     "ptcp:2:[::]",
	} {
		var endpoints []endpoint
		for text := range strings.FieldsSeq(flags) {
			e, err := parseEndpoint(text)
			testenv.Check(t, err)
			endpoints = append(endpoints, e)
		}
		if got := advertised(endpoints).String(); got != want {
			t.Errorf("%s: got %s, want %s", flags, got, want)
		}
	}
}

func TestTheLocalRouterCanAlwaysConnect(t *testing.T) {
	for flags, want := range map[string]string{
		"pssl:1:10.0.0.1":        "[pssl:1:10.0.0.1 pssl:1:127.0.0.1]",
		"pssl:1:10.0.0.1 pssl:1": "[pssl:1:10.0.0.1 pssl:1:127.0.0.1]",
		"pssl:1:0.0.0.0":         "[pssl:1:0.0.0.0]",
	} {
		o := options{beaconInterval: time.Second, instance: "a"}
		testenv.Check(t, o.parse(strings.Fields(flags), "80", "", "info"))
		if fmt.Sprint(o.endpoints) != want {
			t.Errorf("%s: got %v, want %s", flags, o.endpoints, want)
		}
	}
}

func TestAWildcardServesBothFamilies(t *testing.T) {
	testenv.Root(t)
	ns, err := netns.New()
	testenv.Check(t, err)
	defer ns.Close()
	for _, wildcard := range []string{"0.0.0.0:0", "[::]:0"} {
		testenv.Check(t, ns.Do(func() error {
			l, at, err := listen(netip.MustParseAddrPort(wildcard), net.ListenConfig{})
			if err != nil {
				return err
			}
			defer l.Close()
			for _, host := range []netip.Addr{loopback, netip.IPv6Loopback()} {
				conn, err := net.Dial("tcp", netip.AddrPortFrom(host, at.Port()).String())
				if err != nil {
					return err
				}
				conn.Close()
			}
			return nil
		}))
	}
}
