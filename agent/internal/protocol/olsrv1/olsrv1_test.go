package olsrv1

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/testenv"
)

var epoch = time.Unix(1000, 0)

func iface(name string, addresses ...string) kernel.Interface {
	i := kernel.Interface{Name: name, Index: 2, MTU: 1500, Up: true}
	for _, a := range addresses {
		i.Addresses = append(i.Addresses, kernel.Address{Addr: netip.MustParseAddr(a), Stable: true})
	}
	return i
}

func newProtocol(t *testing.T, flags string) *Protocol {
	c := agenttest.Config(t, flags)
	p := New(c, agenttest.Log, func(bool) {})
	p.Configure(c, c.Announce, epoch)
	return p
}

func setInterfaces(p *Protocol, all ...kernel.Interface) {
	byName := map[string]kernel.Interface{}
	for _, i := range all {
		byName[i.Name] = i
	}
	table := interfaces.Select(p.Config, interfaces.Changes{}, byName)
	p.SetInterfaces(table, p.Endpoints(table), epoch)
}

func TestTwoRoutersFindRoutesAndLinksInBothFamilies(t *testing.T) {
	var _ protocol.Protocol = new(Protocol)
	a, b := newProtocol(t, "--mesh w0"), newProtocol(t, "--mesh w0 --announce 0.0.0.0/0")
	setInterfaces(a, iface("w0", "fd00::1", "10.0.0.1"))
	setInterfaces(b, iface("w0", "10.0.0.2", "fd00::2"))
	now := epoch
	exchange := func(period time.Duration) {
		for end := now.Add(period); now.Before(end); now = now.Add(50 * time.Millisecond) {
			for from, to := range map[*Protocol]*Protocol{a: b, b: a} {
				packets, _ := from.Tick(now)
				for _, p := range packets {
					if err := to.Receive(to.Endpoint("w0", p.Local), p.Local, p.Data, now); err != nil {
						t.Fatal(err)
					}
				}
			}
		}
	}
	exchange(30 * time.Second)
	offer := a.Routes()
	got := fmt.Sprint(offer.MainAddresses, offer.Gateways)
	for _, r := range offer.Routes {
		got += fmt.Sprint(" ", r.Prefix, " via ", r.NextHop)
	}
	if got != "[10.0.0.1 fd00::1] [10.0.0.2] 0.0.0.0/0 via 10.0.0.2 10.0.0.2/32 via 10.0.0.2 fd00::2/128 via fd00::2" {
		t.Error(got)
	}
	a.SetVerdict(a.Links()[0], protocol.LinkFailed, now)
	if v4, v6 := a.Speakers[0].Links()[0], a.Speakers[1].Links()[0]; v4.Cost.ETX() < 100 || v6.Cost.ETX() > 2 {
		t.Errorf("after the IPv4 link has failed: %+v and %+v", v4, v6)
	}
}

func TestTheMainAddressLastsWhileTheMachineHasIt(t *testing.T) {
	first := newProtocol(t, "--mesh w0 --mesh w1")
	setInterfaces(first, iface("w1", "10.0.1.1"))
	setInterfaces(first, iface("w0", "10.0.0.1"), iface("w1", "10.0.1.9", "10.0.1.1"))
	second := newProtocol(t, "--mesh w0 --mesh w1")
	second.Restore(first.Save(epoch), epoch)
	setInterfaces(second, iface("w0", "10.0.0.1"), iface("w1", "10.0.1.1"))
	got := fmt.Sprint(first.Speakers[0].Main(), first.Open[1].Local, second.Speakers[0].Main())
	setInterfaces(second, iface("w0", "10.0.0.1"))
	got += fmt.Sprint(" ", second.Speakers[0].Main())
	if got != "10.0.1.1 10.0.1.1 10.0.1.1 10.0.0.1" {
		t.Error(got)
	}
}

func TestAReleasedRoutersStateGivesItsRoutesAtOnce(t *testing.T) {
	const release = "../../../testdata/release-1/edge/"
	text, err := os.ReadFile(release + "default.olsr")
	testenv.Check(t, err)
	var file struct {
		State struct{ Families map[string]json.RawMessage }
	}
	testenv.Check(t, json.Unmarshal(text, &file))
	p := newProtocol(t, "--mesh mesh0")
	p.Restore(file.State.Families, epoch)
	setInterfaces(p, iface("mesh0", "10.0.0.1", "2001:db8::1"))
	p.Tick(epoch.Add(time.Second))
	var got, want []string
	for _, r := range p.Routes().Routes {
		got = append(got, fmt.Sprint(r.Prefix, r.NextHop, r.Originator))
	}
	shown, err := os.ReadFile(release + "shown/routes.txt")
	testenv.Check(t, err)
	for _, line := range slices.Collect(strings.Lines(string(shown)))[1:] {
		columns := strings.Fields(line)
		want = append(want, columns[0]+" "+columns[1]+" "+columns[5])
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}
