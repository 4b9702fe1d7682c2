package scenario

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

const (
	hybridWarmUp, hybridPeriod = 6 * time.Second, 14 * time.Second
	// hybridSettling lets link qualities forget the start: all three daemons measure a link over about half a minute.
	hybridSettling = 35 * time.Second
	minScale       = 0.25
)

// A hybridMesh is a running hybridTopology, in IPv4.
type hybridMesh struct {
	*hybridTopology
	*mesh.Mesh
	internet     *mesh.Host
	uplinks      []*mesh.Uplink
	routers      map[*mesh.Node]*mesh.Process
	controller   *mesh.Process
	programmable int
}

// run builds the mesh, and measures one kind of daemon in it.
func (t *hybridTopology) run(ctx context.Context, mix daemonMix) (err error) {
	m := &hybridMesh{hybridTopology: t, routers: map[*mesh.Node]*mesh.Process{}}
	m.Mesh, err = mesh.NewOnAir(ctx, t.after(0, 0).Links(), radioHook, t.seed, t.fairQueues)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	m.internet, err = m.AddInternet()
	if err != nil {
		return err
	}
	for _, gateway := range t.gateways {
		uplink, err := m.Nodes[gateway].AddUplink(m.internet, false)
		if err != nil {
			return err
		}
		m.uplinks = append(m.uplinks, uplink)
	}
	if err := m.applyScale(); err != nil {
		return err
	}
	if mix == allMeshflow {
		return m.runMeshflow(ctx)
	}
	return m.runPeer(ctx, mix.name)
}

// applyScale sets the rates of all links and uplinks to the current scale.
func (m *hybridMesh) applyScale() (err error) {
	m.SetLinks(m.after(0, 0).Links())
	for _, u := range m.uplinks {
		err = errors.Join(err, u.Shape(m.scale*hybridUplinkKbps))
	}
	return err
}

// runMeshflow upgrades one mesh step by step while it stands still, and takes the steps back while it moves.
func (m *hybridMesh) runMeshflow(ctx context.Context) error {
	if err := m.restart(ctx, m.upgrades); err != nil {
		return err
	}
	if err := m.settle(ctx); err != nil {
		return err
	}
	if err := m.findScale(ctx); err != nil {
		return err
	}
	steps := append([]int{0}, shares...)
	for _, motion := range motions {
		for i, percent := range steps {
			if err := m.upgrade(ctx, percent); err != nil {
				return err
			}
			if err := m.measure(ctx, motion, contenderAt(percent), i == 0); err != nil {
				return err
			}
		}
		slices.Reverse(steps)
	}
	return nil
}

func (m *hybridMesh) runPeer(ctx context.Context, daemon string) error {
	if err := forEach(m.Nodes, func(n *mesh.Node) error {
		if daemon == "olsrd" {
			isGateway := slices.Contains(m.gateways, slices.Index(m.Nodes, n))
			return n.StartOlsrd(4, either(isGateway, "Hna4\n{\n0.0.0.0 0.0.0.0\n}", ""))
		}
		return n.StartBabeld("redistribute ip 0.0.0.0/0 le 0 allow", "redistribute local ip 10.0.0.0/16 allow", "redistribute local deny")
	}); err != nil {
		return err
	}
	if err := m.settle(ctx); err != nil {
		return err
	}
	return forEach(motions, func(motion string) error { return m.measure(ctx, motion, daemon, true) })
}

// restart runs routers with their current settings. A killed router's successor keeps its routes and link qualities.
func (m *hybridMesh) restart(ctx context.Context, routers []int) error {
	var nodes []*mesh.Node
	for _, i := range routers {
		nodes = append(nodes, m.Nodes[i])
	}
	return startTogether(ctx, m.Mesh, nodes, func(n *mesh.Node) (err error) {
		if p := m.routers[n]; p != nil {
			kill(p)
		}
		i := slices.Index(m.Nodes, n)
		flags := radioFlags(m.scale*hybridRadioKbps, slices.Contains(m.upgrades[:m.programmable], i))
		flags = append(flags, "--olsr-family", "ipv4")
		if slices.Contains(m.gateways, i) {
			flags = append(flags, "--announce", "0.0.0.0/0", "--gateway-routed")
		}
		m.routers[n], err = n.StartMeshflow(flags...)
		return err
	})
}

// upgrade makes a share of the routers programmable, and runs the controller unless that is none.
func (m *hybridMesh) upgrade(ctx context.Context, percent int) (err error) {
	was := m.programmable
	m.programmable = (len(m.Nodes)*percent + 50) / 100
	if m.controller != nil {
		err = m.controller.End(syscall.SIGTERM)
		m.controller = nil
	}
	changed := m.upgrades[min(was, m.programmable):max(was, m.programmable)]
	if err := cmp.Or(err, m.restart(ctx, changed)); err != nil || percent == 0 {
		return err
	}
	host := m.Nodes[m.gateways[0]]
	m.controller, err = host.StartController()
	if err != nil {
		return err
	}
	return m.Await(ctx, 2*time.Minute, func() error {
		stats, err := host.ControllerStats()
		return cmp.Or(err, expect(stats.Connections == m.programmable, "%d of %d routers are connected", stats.Connections, m.programmable))
	})
}

// settle waits until link qualities are stable, and every sender has a route to the Internet.
func (m *hybridMesh) settle(ctx context.Context) error {
	return cmp.Or(mesh.Pause(ctx, hybridSettling), m.Await(ctx, 5*time.Minute, func() error {
		return forEach(m.senders, func(i int) error { return m.Nodes[i].HasRoute(m.internet.IPv4) })
	}))
}

// findScale halves all rates until this machine keeps up.
func (m *hybridMesh) findScale(ctx context.Context) error {
	for ; m.scale > minScale; m.scale /= 2 {
		if o, err := m.observe(ctx, 0, 3*time.Second, false); err != nil || !o.HostBound {
			return err
		}
	}
	return nil
}

// measure records one outcome. The first walk is not measured, so that every contender starts among links that have been moving.
func (m *hybridMesh) measure(ctx context.Context, motion, contender string, first bool) error {
	moving := motion == "moving"
	if moving && first {
		if _, err := m.observe(ctx, hybridWarmUp, hybridPeriod, true); err != nil {
			return err
		}
	}
	o, err := m.observe(ctx, hybridWarmUp, hybridPeriod, moving)
	if err == nil {
		o.Motion, o.Contender = motion, contender
		m.record(o)
	}
	return err
}

func (m *hybridMesh) observe(ctx context.Context, warmUp, period time.Duration, moving bool) (outcome, error) {
	var flows []load.Flow
	for _, i := range m.senders {
		flows = append(flows, load.Flow{From: m.Nodes[i].Self(), To: m.internet, Kbps: m.scale * hybridFlowKbps})
	}
	if err := m.applyScale(); err != nil {
		return outcome{}, err
	}
	steady, err := load.Start(flows...)
	if err != nil {
		return outcome{}, err
	}
	defer steady.Stop()
	pass := func(from, length time.Duration) error {
		if !moving {
			return mesh.Pause(ctx, length)
		}
		return m.Move(ctx, length, func(elapsed time.Duration) radio.Field { return m.after(from+elapsed, warmUp+period) })
	}
	err1 := pass(0, warmUp)
	began := time.Now()
	before := m.Air.Stats()
	err2 := pass(warmUp, period)
	ended := time.Now()
	air := m.Air.Stats().Since(before)
	err3 := mesh.Pause(ctx, load.MaxDelay)
	stats := steady.Between(began, ended)
	const tolerance = 0.01
	return outcome{
		Routers: len(m.Nodes), Seed: m.seed, Scale: m.scale, HostBound: max(air.Behind(), stats.Late) > tolerance,
		Values: map[string]float64{
			"throughput_kbit_s": stats.Kbps / m.scale, "loss_percent": 100 * stats.Loss, "delay_ms": stats.DelayMs(0.5),
			"control_bytes_per_s": float64(air.ControlBytes) / ended.Sub(began).Seconds() / float64(len(m.Nodes)),
		},
	}, cmp.Or(err1, err2, err3)
}
