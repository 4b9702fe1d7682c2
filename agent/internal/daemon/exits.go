package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/bpf"
	"meshflow/olsr"
	of "meshflow/openflow"
)

const (
	// A gateway keeps its connections through a gap in its route this long.
	gatewayGrace  = 2 * time.Second
	sweepInterval = 30 * time.Second
	// pathMTULifetime is that of RFC 1191. Then the tunnel tries larger packets again.
	pathMTULifetime = 10 * time.Minute
)

// savedExits is what the controllers have said.
type savedExits struct {
	Gateways []netip.Addr  `json:"gateways"` // those that take tunnels
	Rules    []of.ExitRule `json:"rules"`
	// Former gateways get no new connections, and keep theirs. All are such once the controller is lost.
	Former []netip.Addr `json:"former"`
}

// exitKeeper joins the controller's rules for gateways with OLSR's word on which of them live.
type exitKeeper struct {
	calls
	config             *config.Config
	log                *slog.Logger
	file               string
	datapath           *bpf.Datapath // nil if there is none
	outlooks           mailbox[outlook]
	orders             mailbox[*of.MeshExits]
	offering           mailbox[bool] // whether the router is a gateway
	tooBig             chan pathMTU
	otherRoutesChanged mailbox[struct{}]
	latest             atomic.Pointer[outlook] // for any goroutine

	outlook
	savedExits
	tunnels  map[netip.Addr]bpf.Tunnel
	missedAt map[netip.Addr]time.Time
	pathMTUs map[netip.Addr]pathMTU // by gateway
	// otherRoutes are the prefixes that the operator or another daemon routes by mesh interfaces.
	otherRoutes     []netip.Prefix
	otherRoutesRead bool
}

// A pathMTU is what a router on the way to a gateway has said of its link.
type pathMTU struct {
	gateway netip.Addr
	mtu     int
	heardAt time.Time
}

func newExitKeeper(c *config.Config, log *slog.Logger) *exitKeeper {
	k := &exitKeeper{
		calls: make(calls), config: c, log: log, file: api.Path(c.Instance, ".exits"),
		outlooks: newMailbox[outlook](), orders: newMailbox[*of.MeshExits](), offering: newMailbox[bool](),
		tunnels: map[netip.Addr]bpf.Tunnel{}, missedAt: map[netip.Addr]time.Time{},
		otherRoutesChanged: newMailbox[struct{}](), tooBig: make(chan pathMTU, 16), pathMTUs: map[netip.Addr]pathMTU{},
	}
	var err error
	k.savedExits, err = statefile.Load[savedExits](k.file)
	warnOfState(log, err)
	return k
}

// prepare has the datapath ready to take over a predecessor's tunnels.
func (k *exitKeeper) prepare(datapath *bpf.Datapath) {
	k.datapath = datapath
	k.offer(<-k.offering)
	select {
	case k.outlook = <-k.outlooks:
	default:
	}
	k.fit()
}

func (k *exitKeeper) run(ctx context.Context) {
	var again, sweep <-chan time.Time
	for {
		if sweep == nil && k.active() {
			sweep = time.Tick(sweepInterval)
		}
		select {
		case <-ctx.Done():
			if !handingOver(ctx) {
				warnOfState(k.log, statefile.Remove(k.file))
			}
			return
		case f := <-k.calls:
			f()
			continue
		case on := <-k.offering:
			k.offer(on)
			continue
		case <-sweep:
			k.sweep()
		case k.outlook = <-k.outlooks:
		case m := <-k.orders:
			if ctx.Err() == nil { // else the connections end with the daemon, which is no loss
				k.take(m)
			}
		case heard := <-k.tooBig:
			if !k.learn(heard) {
				continue
			}
		case <-k.otherRoutesChanged: // they may come in thousands, so wait for the rest
			k.otherRoutesRead = false
			if again == nil && k.active() {
				again = time.After(gatewayGrace / 4)
			}
			continue
		case <-again:
		}
		if again = nil; !k.fit() {
			again = time.After(gatewayGrace / 4)
		}
	}
}

func (k *exitKeeper) active() bool { return k.datapath != nil && len(k.Gateways)+len(k.Former) > 0 }

func (k *exitKeeper) offer(on bool) {
	if k.datapath != nil {
		_ = k.datapath.SetUnwrapping(on) // the next commit reports a failed datapath
	}
}

// take follows a controller's order, or with nil its loss.
func (k *exitKeeper) take(m *of.MeshExits) {
	if m = cmp.Or(m, new(of.MeshExits)); len(m.Gateways)+len(k.Gateways) == 0 {
		return
	}
	former := slices.DeleteFunc(slices.Concat(k.Gateways, k.Former), func(a netip.Addr) bool { return slices.Contains(m.Gateways, a) })
	k.savedExits = savedExits{m.Gateways, m.Rules, former[:min(len(former), of.MaxExitGateways)]}
	warnOfState(k.log, statefile.Save(k.file, k.savedExits))
}

// fit reports whether there is nothing left to do until the next change.
func (k *exitKeeper) fit() bool {
	k.latest.Store(new(k.outlook))
	if !k.active() {
		return true
	}
	exits, living := bpf.Exits{Gateways: k.tunnels, OnTooBig: k.hearTooBig}, map[netip.Addr]bool{}
	for _, f := range k.families {
		for _, gateway := range f.gateways {
			if tunnel, ok := k.tunnelTo(f, gateway); ok {
				k.tunnels[gateway], living[gateway] = tunnel, true
				delete(k.missedAt, gateway)
			}
		}
		if usual, ok := f.defaultRoute(); ok && living[usual.Originator] {
			family := familyIndex(f.main)
			exits.Usual[family] = usual.Originator
			// Where the routes might lead elsewhere, holding a connection to a gateway would take a tunnel, and lower its MTU.
			if f.isSure(usual) {
				exits.Routed[family], exits.Unruled[family] = usual.Originator, usual.Originator
			}
		}
	}
	k.mourn(living)
	exits.Rules, exits.Inside = usableRules(k.Rules, living), k.inside()
	if err := k.datapath.SetExits(exits); err != nil {
		k.log.Error("cannot change the rules for gateways; trying on", "error", err)
		return false
	}
	return len(k.missedAt) == 0
}

// tunnelTo reports false for a gateway that takes no tunnels, or that none can reach.
func (k *exitKeeper) tunnelTo(f familyOutlook, gateway netip.Addr) (bpf.Tunnel, bool) {
	const leastIPv6 = 1280 + 48 // what no client can be asked to go below, and the tunnel's headers
	route, routed := f.routeTo(gateway)
	out := k.interfaces[route.Interface]
	mtu := min(out.MTU, k.config.Traffic.TunnelMTU)
	if learned := k.pathMTUs[gateway]; time.Since(learned.heardAt) < pathMTULifetime {
		mtu = min(mtu, learned.mtu)
	}
	takesTunnels := slices.Contains(k.Gateways, gateway) || slices.Contains(k.Former, gateway)
	return bpf.Tunnel{Source: f.main, Ifindex: out.Index, MTU: mtu}, routed && takesTunnels && (gateway.Is4() || mtu >= leastIPv6)
}

// hearTooBig is for any goroutine. What finds no room is said again for the next large packet.
func (k *exitKeeper) hearTooBig(gateway netip.Addr, mtu int) {
	select {
	case k.tooBig <- pathMTU{gateway, mtu, time.Now()}:
	default:
	}
}

// learn reports whether a tunnel has become narrower.
func (k *exitKeeper) learn(heard pathMTU) bool {
	least := 576 + 28 // as in tunnelTo
	if heard.gateway.Is6() {
		least = 1280
	}
	heard.mtu = max(heard.mtu, least)
	if heard.mtu >= k.tunnels[heard.gateway].MTU {
		return false
	}
	maps.DeleteFunc(k.pathMTUs, func(_ netip.Addr, old pathMTU) bool { return time.Since(old.heardAt) >= pathMTULifetime })
	k.pathMTUs[heard.gateway] = heard
	k.log.Info("a link on the way to a gateway is narrower than its tunnel", "gateway", heard.gateway, "mtu", heard.mtu)
	return true
}

// mourn ends the tunnels to gateways that have been away for the grace.
func (k *exitKeeper) mourn(living map[netip.Addr]bool) {
	maps.DeleteFunc(k.tunnels, func(gateway netip.Addr, _ bpf.Tunnel) bool {
		switch since, missed := k.missedAt[gateway]; {
		case living[gateway]:
		case !missed:
			k.missedAt[gateway] = time.Now()
		case time.Since(since) >= gatewayGrace:
			delete(k.missedAt, gateway)
			return true
		}
		return false
	})
}

// usableRules leaves out dead gateways, and rules that have no other.
func usableRules(rules []of.ExitRule, living map[netip.Addr]bool) (usable []of.ExitRule) {
	for _, r := range rules {
		if r.Shares = slices.DeleteFunc(slices.Clone(r.Shares), func(s of.ExitShare) bool { return s.Gateway.IsValid() && !living[s.Gateway] }); len(r.Shares) > 0 {
			usable = append(usable, r)
		}
	}
	return usable
}

func (k *exitKeeper) inside() (prefixes []netip.Prefix) {
	for _, f := range k.families {
		for _, route := range f.routes {
			if !olsr.IsDefault(route.Prefix) {
				prefixes = append(prefixes, route.Prefix)
			}
		}
	}
	mesh := map[int]bool{}
	for _, name := range k.config.Mesh {
		if i, exists := k.interfaces[name]; exists {
			mesh[i.Index] = true
		}
		for _, a := range k.interfaces[name].Addresses {
			prefixes = append(prefixes, a.Subnet)
		}
	}
	if !k.otherRoutesRead && len(mesh) > 0 {
		var err error
		k.otherRoutes, err = kernel.OtherRoutes(mesh, k.config.RouteProtocol)
		k.otherRoutesRead = err == nil
		if err != nil {
			k.log.Warn("cannot read the static routes: their connections may be sent to a gateway", "error", err)
		}
	}
	return append(prefixes, k.otherRoutes...)
}

func (k *exitKeeper) sweep() map[netip.Addr]int {
	counts, err := k.datapath.SweepConnections()
	if err != nil {
		k.log.Warn("cannot forget idle connections", "error", err)
	}
	return counts
}

// status lists the gateways that have connections.
func (k *exitKeeper) status(ctx context.Context) (exits []api.Exit, err error) {
	err = k.call(ctx, func() {
		if !k.active() {
			return
		}
		counts := k.sweep()
		for _, gateway := range slices.SortedFunc(maps.Keys(counts), netip.Addr.Compare) {
			exits = append(exits, api.Exit{Gateway: gateway, Connections: counts[gateway], TunnelMTU: k.tunnels[gateway].MTU})
		}
	})
	return exits, err
}

func (r *reporter) SetExits(m *of.MeshExits) { r.exits.orders.post(m) }
