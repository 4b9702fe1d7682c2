package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"meshflow/bpf"
	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/ofsyntax"
	of "meshflow/openflow"
)

// The contenders in this file need neighbour ports. A daemon would have none here, since the
// generator and the sink run no routing protocol. So they set up the datapath themselves.

const (
	sourcePort = flowtable.PortUnknownNeighbor + 1
	sinkPort   = flowtable.PortUnknownNeighbor + 2
)

// Steered is meshflow with a flow for each route that names the next hop's port, on a router with the Firewall.
// If metered, the flows share a meter whose rate is never reached.
func Steered(hook string, metered bool) Contender {
	return func(ctx context.Context, r *Testbed) error {
		_, pipeline, err := r.loadDatapath(ctx, hook, r.In, r.Out)
		if err != nil {
			return err
		}
		actions := fmt.Sprint("output:", sinkPort)
		if metered {
			actions = "meter:1," + actions
			meter := of.Meter{MeterID: 1, Flags: of.MeterKbps, Bands: []of.Band{{Type: of.BandDrop, Rate: 10_000_000}}}
			err = pipeline.MeterMod(&of.MeterMod{Meter: meter}, flowtable.Operator, time.Now())
		}
		for i := 0; i < Routes && err == nil; i++ {
			var flow *of.FlowMod
			flow, err = ofsyntax.ParseFlow(fmt.Sprintf("ip,nw_dst=%v actions=%s", Traffic{}.destination(i), actions))
			if err == nil {
				err = pipeline.FlowMod(flow, flowtable.Operator, time.Now())
			}
		}
		_, commitErr := pipeline.Commit(time.Now())
		return errors.Join(err, commitErr)
	}
}

// Tunneled is meshflow sending a LAN's packets through the Firewall and into the tunnel to a gateway. That always happens in tc.
func Tunneled(ctx context.Context, r *Testbed) error {
	datapath, _, err := r.loadDatapath(ctx, "tc", r.Out)
	if err != nil {
		return err
	}
	r.tunnels = true
	everywhere := netip.MustParsePrefix("0.0.0.0/0")
	shares := []of.GatewayShare{{Gateway: nextHop, Weight: 1}}
	return datapath.SetExits(bpf.Exits{
		Gateways: map[netip.Addr]bpf.Tunnel{nextHop: {Source: outAddress, Ifindex: r.Out.Index, MTU: 1500}},
		Rules:    []of.GatewayRule{{Source: everywhere, Destination: everywhere, Moves: true, Shares: shares}},
		Inside:   []netip.Prefix{netip.PrefixFrom(nextHop, 32)},
	})
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

// loadDatapath makes mesh interfaces of some ends, with fast transit as a daemon would find it.
func (r *Testbed) loadDatapath(ctx context.Context, hook string, ends ...*netns.End) (*bpf.Datapath, *flowtable.Pipeline, error) {
	if err := Firewall(ctx, r); err != nil {
		return nil, nil, err
	}
	datapath, err := netns.Get(r.Router.Namespace, func() (*bpf.Datapath, error) { return bpf.Load(bpf.Options{MaxFlows: Routes}) })
	if err != nil {
		return nil, nil, err
	}
	r.closers = append(r.closers, closerFunc(func() error { return r.Router.Do(datapath.Close) }))
	var indexes []int
	for _, end := range ends {
		i := bpf.Interface{Index: end.Index, MAC: [6]byte(end.MAC), Port: flowtable.PortUnknownNeighbor, Hook: bpf.Hook(hook)}
		err = errors.Join(err, r.Router.Do(func() error { return datapath.Attach(i) }))
		indexes = append(indexes, end.Index)
	}
	pipeline := flowtable.New(datapath, Routes, 0, time.Now())
	pipeline.SetPorts([]flowtable.Port{
		{Number: sourcePort, Ifindex: r.In.Index, MAC: [6]byte(mac(2)), PeerMAC: [6]byte(mac(1)), MTU: 1500, Up: true},
		{Number: sinkPort, Ifindex: r.Out.Index, MAC: [6]byte(mac(3)), PeerMAC: [6]byte(mac(4)), MTU: 1500, Up: true},
	}, time.Now())
	_, commitErr := pipeline.Commit(time.Now())
	transit := bpf.Transit{Fast: indexes, Direct: indexes, Tracked: true, Term: time.Hour}
	return datapath, pipeline, errors.Join(err, commitErr, datapath.SetTransit(transit))
}
