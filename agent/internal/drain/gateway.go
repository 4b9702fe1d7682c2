package drain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/internal/echo"
	of "meshflow/openflow"
)

// This file drains a gateway. To withdraw its default route would move open connections to another NAT, which breaks
// them. So the gateway keeps the route until they have ended, and meanwhile passes new ones on to another gateway.

// A diversion is what the kernel and the datapath have been told.
type diversion struct {
	kernel    *kernel.Diversion
	inherited bool // the last daemon may have left one
	tunnels   []target
	probes    map[netip.Addr]probe // by gateway
}

// A probe is the result of asking whether a gateway takes tunnels.
type probe struct {
	err error
	at  time.Time
}

func (v *diversion) clear() error {
	if v.inherited {
		v.inherited = false
		return v.kernel.Remove()
	}
	return v.kernel.Set(nil, nil)
}

func (d *Drainer) chooseTargets(family string, gateways []netip.Addr, choose func() []target) {
	isGone := func(t target) bool { return !slices.Contains(gateways, t.Gateway) }
	if d.Targets == nil {
		d.Targets = map[string][]target{}
	}
	if len(d.Targets[family]) == 0 || slices.ContainsFunc(d.Targets[family], isGone) {
		d.Targets[family] = choose()
	}
}

// babelGateways lists the other gateways of a family, the nearest first.
func babelGateways(table rib.Table, family netip.Addr) []netip.Addr {
	gateways := slices.DeleteFunc(slices.Clone(table.Gateways), func(a netip.Addr) bool {
		route, found := table.HostRoute(a)
		return !found || route.Protocol != rib.Babel || a.Is4() != family.Is4()
	})
	slices.SortFunc(gateways, func(a, b netip.Addr) int {
		toA, _ := table.HostRoute(a)
		toB, _ := table.HostRoute(b)
		return cmp.Compare(toA.Cost, toB.Cost)
	})
	return gateways
}

// divert passes on the new connections of some families, and of no others.
func (d *Drainer) divert(ctx context.Context, families []string, status *api.Drain) {
	maps.DeleteFunc(d.Targets, func(family string, _ []target) bool { return !slices.Contains(families, family) })
	routing := d.in.Routes.Latest()
	var routes []kernel.DivertedRoute
	var tunnels []target
	var faults error
	for _, family := range families {
		route, tunneled, err := d.plan(routing, d.Targets[family])
		faults = errors.Join(faults, err)
		if err == nil {
			routes, tunnels = append(routes, route), append(tunnels, tunneled...)
			status.DivertedTo = append(status.DivertedTo, d.Targets[family][len(d.Targets[family])-1].Gateway)
		}
	}
	if err := d.install(ctx, routing, routes, tunnels); err != nil {
		faults, status.DivertedTo = errors.Join(faults, err), nil
	}
	if faults != nil {
		status.NotDiverted = faults.Error()
	}
}

// plan returns the route for one family's new connections, and the targets that need a tunnel.
// The routers on the way would send them back, so all do but the last target, if that is a neighbour.
func (d *Drainer) plan(routing protocol.Snapshot, targets []target) (_ kernel.DivertedRoute, tunneled []target, err error) {
	usual := targets[len(targets)-1].Gateway
	toGateway, routed := routing.HostRoute(usual)
	if !routed {
		return kernel.DivertedRoute{}, nil, fmt.Errorf("there is no route to the gateway %v", usual)
	}
	uplink, err := kernel.DefaultUplink(usual.Is4(), routing.Interfaces.IsMesh)
	if err != nil {
		return kernel.DivertedRoute{}, nil, err
	}
	for _, t := range targets {
		if t.Gateway == usual && toGateway.Neighbor == usual {
			continue
		}
		err := d.checkTunnel(routing, t.Gateway)
		if err == nil {
			tunneled = append(tunneled, t)
		} else if t.Gateway == usual {
			return kernel.DivertedRoute{}, nil, err
		}
	}
	via := kernel.Peer{Ifindex: routing.Interfaces.ByName[toGateway.Interface].Index, Addr: toGateway.NextHop}
	return kernel.DivertedRoute{Uplink: uplink.Index, Family: kernel.Family(usual), Via: via}, tunneled, nil
}

// checkTunnel sends the gateway a link probe through a tunnel. It comes back only if the gateway takes tunnels.
func (d *Drainer) checkTunnel(routing protocol.Snapshot, gateway netip.Addr) error {
	const retryInterval, noPort = 30 * time.Second, 1 << 30
	last, known := d.diversion.probes[gateway]
	if known && (last.err == nil || time.Since(last.at) < retryInterval) {
		return last.err
	}
	sent := echo.Probe{Address: routing.MainAddress(gateway), Session: noPort, Number: uint32(time.Now().UnixMilli())}
	err := kernel.EchoThroughTunnel(netip.AddrPortFrom(gateway, of.TunnelPort), echo.Port, sent.Encode(), func(packet []byte) bool {
		returned, ok := echo.Parse(packet)
		return ok && returned.Session == sent.Session && returned.Number == sent.Number
	})
	if err != nil {
		err = fmt.Errorf("the gateway %v is no neighbour and takes no tunnels, as when it runs olsrd: %w", gateway, err)
	}
	if d.diversion.probes == nil {
		d.diversion.probes = map[netip.Addr]probe{}
	}
	d.diversion.probes[gateway] = probe{err, time.Now()}
	return err
}

// install has the tunnels in place for as long as the kernel diverts to them.
func (d *Drainer) install(ctx context.Context, routing protocol.Snapshot, routes []kernel.DivertedRoute, tunnels []target) error {
	if len(routes) == 0 {
		return errors.Join(d.diversion.clear(), d.setTunnels(ctx, nil))
	}
	if err := d.setTunnels(ctx, tunnels); err != nil {
		return errors.Join(err, d.diversion.clear())
	}
	var mesh []int
	for _, name := range routing.Interfaces.Mesh {
		if i, exists := routing.Interfaces.ByName[name]; exists {
			mesh = append(mesh, i.Index)
		}
	}
	d.diversion.inherited = false
	return d.diversion.kernel.Set(mesh, routes)
}

func (d *Drainer) setTunnels(ctx context.Context, tunnels []target) error {
	if slices.Equal(tunnels, d.diversion.tunnels) {
		return nil
	}
	var rules []of.GatewayRule
	for _, t := range tunnels {
		shares := []of.GatewayShare{{Gateway: t.Gateway, Weight: 1}}
		rules = append(rules, of.GatewayRule{Source: t.Source, Destination: rib.DefaultPrefix(t.Gateway), Moves: true, Shares: shares})
	}
	if err := d.in.Tunnel(ctx, rules); err != nil {
		return err
	}
	d.diversion.tunnels = tunnels
	return nil
}

// withdrawIdle withdraws the default route in each family in which no connection of the mesh uses the uplink.
func (d *Drainer) withdrawIdle(families []string, routed bool, status *api.Drain) {
	if len(families) == 0 {
		return
	}
	table, mesh := d.in.Routes.Latest().Interfaces, map[int]bool{}
	for _, name := range table.Mesh {
		mesh[table.ByName[name].Index] = true
	}
	counts, err := kernel.TranslatedFrom(mesh)
	if err != nil && !routed { // without NAT there may be no connection tracking
		status.Uncounted = err.Error() + "; on OpenWrt, install kmod-nf-conntrack-netlink"
		return
	}
	for _, family := range families {
		status.Connections += counts[family]
		if counts[family] == 0 && !slices.Contains(d.Withdrawn, family) {
			d.log.Info("no connection uses the uplink: withdrawing the default route", "family", family)
			d.Withdrawn = append(d.Withdrawn, family)
		}
	}
}
