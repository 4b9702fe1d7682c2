package olsr

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func TestALinkWithALowPathMTUIsTheLastResort(t *testing.T) {
	b := triangle(t)
	b.SetPathMTU("w0", addr(2), 1200, b.clock)
	tcs := only(wire.TypeLQTC, b.wait(time.Second))
	advertised, err := tcs[len(tcs)-1].TC()
	testenv.Check(t, err)
	cost := MetricETX.cost(MetricETX.decode(advertised.Neighbors[0].Quality))
	if b.nextHopTo4() != "10.0.0.3" || cost == Unusable || cost.ETX() < 100 {
		t.Errorf("via %s, advertised at %v", b.nextHopTo4(), cost.ETX())
	}
	b.SetFailed("w0", addr(3), true, b.clock)
	b.wait(time.Second)
	if b.nextHopTo4() != "10.0.0.2" {
		t.Errorf("as the only path: routes %v", b.Routes())
	}
	b.SetFailed("w0", addr(3), false, b.clock)
	b.SetPathMTU("w0", addr(2), 0, b.clock)
	b.wait(time.Second)
	if b.nextHopTo4() != "10.0.0.2" {
		t.Errorf("once repaired: routes %v", b.Routes())
	}
}

func TestOLSRsOwnPacketsFitThePathMTU(t *testing.T) {
	const mtu, ipAndUDP = 600, 28
	b := triangle(t)
	b.SetPathMTU("w0", addr(2), mtu, b.clock)
	var networks []netip.Prefix
	for n := range 300 {
		networks = append(networks, host(addr(1000+n)))
	}
	b.SetNetworks(networks, b.clock)
	total := 0
	for b.Next().Before(b.clock.Add(time.Second)) {
		packets, _ := b.Tick(b.Next())
		for _, p := range packets {
			total += len(p.Data)
			if len(p.Data)+ipAndUDP > mtu {
				t.Errorf("a datagram has %d bytes", len(p.Data))
			}
		}
	}
	if total < 8*len(networks) {
		t.Errorf("only %d bytes were sent", total)
	}
}

func TestThePathMTUSurvivesARestart(t *testing.T) {
	b := triangle(t)
	b.SetPathMTU("w0", addr(2), 1200, b.clock)
	successor := newTestRouter(t, nil)
	testenv.Check(t, successor.Resume(b.Save(b.clock), time.Second, successor.clock))
	if successor.Links()[0].PathMTU != 1200 || successor.nextHopTo4() != "10.0.0.3" {
		t.Errorf("links %v, routes %v", successor.Links(), successor.Routes())
	}
}
