package protocol

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

// hello is the least that a protocol can be: it broadcasts at each tick, and has a route to each router that it hears.
type hello struct {
	open     []Endpoint
	heard    netip.Addr
	changed  bool
	restored map[string]json.RawMessage
	savedAt  time.Time
}

func (*hello) Name() (string, string)                              { return "Hello", "hellod" }
func (*hello) LiveSettings() []string                              { return nil }
func (*hello) Configure(*config.Config, []netip.Prefix, time.Time) {}
func (*hello) SetVerdict(Link, Verdict, time.Time)                 {}
func (*hello) SetWatching(bool, time.Time)                         {}
func (*hello) Alerts() []Alert                                     { return nil }
func (*hello) SetLinkMTU(Link, time.Time)                          {}
func (*hello) Leave(time.Time) []Packet                            { return nil }
func (*hello) LeaveEndpoint(Endpoint) []Packet                     { return nil }
func (*hello) SetImports([]rib.Import, time.Time)                  {}
func (*hello) SetPolicy(Policy, time.Time)                         {}
func (*hello) Resend(Endpoint, time.Time)                          {}
func (*hello) AuthFormat(Endpoint) packetauth.Format               { return packetauth.Babel{} }
func (*hello) Links() []Link                                       { return nil }
func (*hello) AfterEvent(time.Time) time.Time                      { return time.Now().Add(10 * time.Millisecond) }

func (*hello) Endpoints(table interfaces.Table) []Endpoint {
	i, everyone := table.ByName["mesh0"], netip.MustParseAddrPort("255.255.255.255:9999")
	return []Endpoint{{Interface: i.Name, Name: i.Name, Index: i.Index, Local: i.Addresses[0].Addr, Destination: everyone}}
}

func (h *hello) SetInterfaces(_ interfaces.Table, open []Endpoint, _ time.Time) []Packet {
	h.open = open
	return nil
}

func (h *hello) Receive(at Endpoint, from netip.Addr, _ []byte, _ time.Time) error {
	if from != at.Local {
		h.heard, h.changed = from, true
	}
	return nil
}

func (h *hello) Tick(time.Time) ([]Packet, bool) {
	return []Packet{{Endpoint: h.open[0], Data: []byte("hello")}}, h.changed
}

func (h *hello) Routes() (offer rib.Offer) {
	if h.heard.IsValid() {
		offer.Routes = []rib.Route{{Prefix: netip.PrefixFrom(h.heard, 32), NextHop: h.heard}}
	}
	return offer
}

func (h *hello) Save(time.Time) map[string]json.RawMessage {
	return map[string]json.RawMessage{"ipv4": fmt.Appendf(nil, "%q", h.heard)}
}

func (h *hello) Restore(families map[string]json.RawMessage, savedAt time.Time) {
	h.restored, h.savedAt = families, savedAt
}

// start runs hello on an end, until stop is called with a cause.
func start(t *testing.T, end *netns.End, address string, store *statefile.Store) (_ *Runner, stop func(cause error)) {
	testenv.Check(t, end.AddAddresses(netip.MustParsePrefix(address)))
	c := agenttest.Config(t, "--mesh mesh0")
	in := Inputs{Interfaces: actor.NewMailbox[interfaces.Table](), Heartbeat: func() {}}
	testenv.Check(t, end.In.Do(func() error {
		all, err := kernel.Interfaces()
		in.Interfaces.Post(interfaces.Select(c, interfaces.Changes{}, all))
		return err
	}))
	in.RefuseGateway = func(netip.Addr, bool) {}
	r := NewRunner(c, agenttest.Log, store, in, new(hello))
	ctx, cancel := context.WithCancelCause(t.Context())
	go func() { _ = end.In.Do(func() error { r.Run(ctx); return nil }) }()
	return r, func(cause error) { cancel(cause); <-r.Done }
}

func TestAnyProtocolGetsSocketsForwardingAndAStateFile(t *testing.T) {
	a, b := &netns.End{In: testenv.QuietNamespace(t), Name: "mesh0"}, &netns.End{In: testenv.QuietNamespace(t), Name: "mesh0"}
	testenv.Check(t, netns.Connect(a, b))
	testenv.Check(t, a.In.Sysctl("ipv4/ip_forward", "0"))
	testenv.Check(t, b.In.Sysctl("ipv4/ip_forward", "0"))
	storeA, storeB := agenttest.Store(t), agenttest.Store(t)
	runner, stopA := start(t, a, "10.0.0.1/24", storeA)
	_, stopB := start(t, b, "10.0.0.2/24", storeB)
	testenv.Eventually(t, func() error {
		if _, found := runner.Routes.Latest().HostRoute(netip.MustParseAddr("10.0.0.2")); !found {
			return fmt.Errorf("the snapshot is %+v", runner.Routes.Latest())
		}
		return nil
	})
	stopA(actor.ErrHandOver)
	stopB(nil)

	forwardsA, _ := a.In.Run("cat", kernel.SysctlDir+"ipv4/ip_forward")
	if saved := agenttest.Read(storeA, ".hello"); forwardsA != "1\n" || !strings.Contains(saved, `{"ipv4":"10.0.0.2"}`) {
		t.Errorf("after a hand-over, forwarding is %q and the state %s", forwardsA, saved)
	}
	forwardsB, _ := b.In.Run("cat", kernel.SysctlDir+"ipv4/ip_forward")
	if saved := agenttest.Read(storeB, ".hello"); forwardsB != "0\n" || saved != "" {
		t.Errorf("after leaving, forwarding is %q and the state %s", forwardsB, saved)
	}
}

func TestSavedStateOfVersion1OpensWithItsAge(t *testing.T) {
	anHourAgo := (kernel.Uptime() - time.Hour).Milliseconds()
	text := fmt.Sprintf(`{"version":1,"state":{"uptime_ms":%d,"families":{"ipv4":{"version":1}}}}`, anHourAgo)
	var p hello
	restore(&p, agenttest.Store(t, ".hello", text))
	if time.Since(p.savedAt).Round(time.Hour) != time.Hour || string(p.restored["ipv4"]) != `{"version":1}` {
		t.Errorf("%+v", p)
	}
}

func TestReleasedStateOpensWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".olsr", func(from, to *statefile.Store) {
		statefile.Open[savedState](to, ".olsr").Save(statefile.Open[savedState](from, ".olsr").Load())
	})
}
