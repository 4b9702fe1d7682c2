package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

const (
	townWarming, townPeriod = 6 * time.Second, 14 * time.Second
	// townSettling lets links forget their first packets: all three daemons judge a link by about its last half minute.
	townSettling = 35 * time.Second
	leastScale   = 0.25
	// More routers than this starve each other of CPU time whenever all of them flood. A starved
	// router takes its links for dead and floods that, so they run without link probes.
	crowdedHost = 100
)

// A townRun is a town's mesh, in IPv4.
type townRun struct {
	*town
	*mesh.Mesh
	internet     *mesh.Host
	uplinks      []*mesh.Uplink
	routers      map[int]*mesh.Process
	controller   *mesh.Process
	programmable int
}

func (t *town) run(ctx context.Context, peers []lineup) error {
	err := t.with(ctx, func(m *townRun) error { return m.runMeshflow(ctx) })
	for _, peer := range peers {
		if err == nil {
			err = t.with(ctx, func(m *townRun) error { return m.runPeer(ctx, peer.name) })
		}
	}
	return err
}

func (t *town) with(ctx context.Context, f func(*townRun) error) (err error) {
	m := &townRun{town: t, routers: map[int]*mesh.Process{}}
	if m.Mesh, err = mesh.NewOnAir(ctx, t.after(0, 0).Links(), radioHook, t.seed); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if m.internet, err = m.AddInternet(); err != nil {
		return err
	}
	for _, gateway := range t.gateways {
		uplink, err := m.Nodes[gateway].AddUplink(m.internet, false)
		if err != nil {
			return err
		}
		m.uplinks = append(m.uplinks, uplink)
	}
	if err := m.fitRates(); err != nil {
		return err
	}
	return f(m)
}

func (m *townRun) fitRates() (err error) {
	m.SetLinks(m.after(0, 0).Links())
	for _, u := range m.uplinks {
		err = errors.Join(err, u.Shape(m.scale*townUplink))
	}
	return err
}

// runMeshflow upgrades one mesh step by step while it stands still, and takes the steps back while it moves.
func (m *townRun) runMeshflow(ctx context.Context) error {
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

func (m *townRun) runPeer(ctx context.Context, daemon string) error {
	for i, n := range m.Nodes {
		var err error
		if gateway := slices.Contains(m.gateways, i); daemon == "olsrd" {
			err = n.StartOlsrd(4, map[bool]string{true: "Hna4\n{\n0.0.0.0 0.0.0.0\n}"}[gateway])
		} else {
			err = n.StartBabeld("redistribute ip 0.0.0.0/0 le 0 allow", "redistribute local ip 10.0.0.0/16 allow", "redistribute local deny")
		}
		if err != nil {
			return err
		}
	}
	err := m.settle(ctx)
	for _, motion := range motions {
		if err == nil {
			err = m.measure(ctx, motion, daemon, true)
		}
	}
	return err
}

// restart gives routers their present settings. A killed router's successor carries on with its routes and link qualities.
func (m *townRun) restart(ctx context.Context, routers []int) (err error) {
	const atOnce = 6 // few verify their programs at a time; real ones each have a CPU for that
	for batch := range slices.Chunk(routers, atOnce) {
		for _, i := range batch {
			if p := m.routers[i]; p != nil {
				_ = p.End(syscall.SIGKILL) // which reports the signal
			}
			flags := append(radioFlags(m.scale*townRadio, slices.Contains(m.upgrades[:m.programmable], i)), "--olsr-family", "ipv4", fmt.Sprint("--link-probes=", len(m.Nodes) <= crowdedHost))
			if slices.Contains(m.gateways, i) {
				flags = append(flags, "--announce", "0.0.0.0/0", "--gateway-routed")
			}
			if m.routers[i], err = m.Nodes[i].StartMeshflow(flags...); err != nil {
				return err
			}
		}
		for _, i := range batch {
			if err := awaitDatapath(ctx, m.Mesh, m.Nodes[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

// upgrade makes a share of the routers programmable, and runs the controller unless that is none.
func (m *townRun) upgrade(ctx context.Context, percent int) (err error) {
	was, host := m.programmable, m.Nodes[m.gateways[0]]
	m.programmable = (len(m.Nodes)*percent + 50) / 100
	if m.controller != nil {
		err, m.controller = m.controller.End(syscall.SIGTERM), nil
	}
	if err := cmp.Or(err, m.restart(ctx, m.upgrades[min(was, m.programmable):max(was, m.programmable)])); err != nil || percent == 0 {
		return err
	}
	if m.controller, err = host.StartController(); err != nil {
		return err
	}
	return m.Await(ctx, 2*time.Minute, func() error {
		if stats, err := host.ControllerStats(); stats.Connections != m.programmable {
			return errors.Join(err, fmt.Errorf("%d of %d routers are connected", stats.Connections, m.programmable))
		}
		return nil
	})
}

// settle waits until every sender has a route out, and the links are known for what they are.
func (m *townRun) settle(ctx context.Context) error {
	wait := townSettling
	if len(m.Nodes) > crowdedHost { // until then every TC crosses the whole mesh
		wait = fisheyeStart
	}
	return cmp.Or(mesh.Pause(ctx, wait), m.Await(ctx, 5*time.Minute, func() error {
		for _, i := range m.senders {
			if err := m.Nodes[i].HasRoute(m.internet.IPv4); err != nil {
				return err
			}
		}
		return nil
	}))
}

// findScale halves all rates until this machine keeps up.
func (m *townRun) findScale(ctx context.Context) error {
	for ; m.scale > leastScale; m.scale /= 2 {
		if o, err := m.observe(ctx, 0, 3*time.Second, false); err != nil || !o.HostBound {
			return err
		}
	}
	return nil
}

// measure has a first walk go unmeasured, so that every contender starts among links that have been moving.
func (m *townRun) measure(ctx context.Context, motion, contender string, first bool) error {
	moving := motion == "moving"
	if moving && first {
		if _, err := m.observe(ctx, townWarming, townPeriod, true); err != nil {
			return err
		}
	}
	o, err := m.observe(ctx, townWarming, townPeriod, moving)
	if o.Motion, o.Contender = motion, contender; err == nil {
		m.record(o)
	}
	return err
}

func (m *townRun) observe(ctx context.Context, warming, period time.Duration, moving bool) (outcome, error) {
	var flows []load.Flow
	for _, i := range m.senders {
		flows = append(flows, load.Flow{From: m.Nodes[i].Self(), To: m.internet, Kbps: m.scale * townFlow})
	}
	if err := m.fitRates(); err != nil {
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
		return m.Move(ctx, length, func(elapsed time.Duration) radio.Field { return m.after(from+elapsed, warming+period) })
	}
	err1 := pass(0, warming)
	began, before := time.Now(), m.Air.Stats()
	err2 := pass(warming, period)
	ended, after := time.Now(), m.Air.Stats()
	err3 := mesh.Pause(ctx, load.Flight)
	tally := steady.Between(began, ended)
	const tolerance = 0.01
	behind := float64(after.Late+after.Missed-before.Late-before.Missed) / float64(max(1, after.Frames-before.Frames))
	return outcome{
		Routers: len(m.Nodes), Seed: m.seed, Scale: m.scale, HostBound: max(behind, tally.Late) > tolerance,
		Values: map[string]float64{
			"throughput_kbit_s": tally.Kbps / m.scale, "loss_percent": 100 * tally.Loss, "delay_ms": tally.DelayMs(0.5),
			"control_bytes_per_s": float64(after.ControlBytes-before.ControlBytes) / ended.Sub(began).Seconds() / float64(len(m.Nodes)),
		},
	}, cmp.Or(err1, err2, err3)
}
