package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	downtime = 2 * time.Second
	// crashWatch outlasts the lease, and the time for which neighbours remember a dead daemon.
	crashWatch    = 25 * time.Second
	handOverWatch = 3 * time.Second
)

// flowOnly is an address of the sink to which the relay has no route.
var flowOnly = netip.MustParseAddr("192.0.2.9")

func restart(ctx context.Context, r *Run) error {
	peers := either(r.ours() == allBabel, []string{"babeld"}, []string{"olsrd", "babeld"})
	allStats := make([]mesh.Stats, len(peers))
	failures := make([]error, len(peers))
	var others sync.WaitGroup
	for i, peer := range peers {
		others.Go(func() { allStats[i], failures[i] = crashPeer(ctx, peer) })
	}
	err := restartMeshflow(ctx, r)
	others.Wait()
	for i, peer := range peers {
		if failures[i] != nil {
			r.say("no figures for %s: %v", peer, failures[i])
			continue
		}
		r.figure(peer+"_kill_routed_sent", allStats[i].Sent)
		r.figure(peer+"_kill_routed_lost", allStats[i].Lost)
		r.figure(peer+"_kill_longest_gap", allStats[i].LongestGap)
	}
	return err
}

// A line is three routers, of which the middle one is the only relay.
type line struct {
	*mesh.Mesh
	source, relay, sink *mesh.Node
}

func withLine(ctx context.Context, hook string, f func(line) error) error {
	return withMesh(ctx, topology.Grid(3, 1), hook, func(m *mesh.Mesh) error { return f(line{m, m.Nodes[0], m.Nodes[1], m.Nodes[2]}) })
}

// streamDuring sends a packet to each address every millisecond, from before act until some time after it.
func (l line) streamDuring(ctx context.Context, act func() error, after time.Duration, addresses ...netip.Addr) ([]mesh.Stats, error) {
	var streams []*mesh.Stream
	for _, to := range addresses {
		stream, err := l.source.Stream(l.sink, to, time.Millisecond)
		if err != nil {
			return nil, err
		}
		defer stream.Stop()
		streams = append(streams, stream)
	}
	err := errors.Join(mesh.Pause(ctx, time.Second), act(), mesh.Pause(ctx, after), l.Await(ctx, time.Minute, l.Converged))
	var allStats []mesh.Stats
	for _, stream := range streams {
		allStats = append(allStats, stream.Stop())
	}
	return allStats, err
}

func (l line) crash(ctx context.Context, start func() error) error {
	l.relay.Crash()
	if err := mesh.Pause(ctx, downtime); err != nil {
		return err
	}
	return start()
}

func crashPeer(ctx context.Context, daemon string) (stats mesh.Stats, err error) {
	if _, err := exec.LookPath(daemon); err != nil {
		return stats, errors.New("it is not on PATH")
	}
	err = withLine(ctx, "off", func(l line) error {
		if err := startAndConverge(ctx, l.Mesh, 2*time.Minute, func(n *mesh.Node) error { return n.StartDaemon(daemon) }); err != nil {
			return err
		}
		start := func() error { return l.relay.StartDaemon(daemon) }
		allStats, err := l.streamDuring(ctx, func() error { return l.crash(ctx, start) }, crashWatch, l.sink.IPv4)
		if err == nil {
			stats = allStats[0]
		}
		return err
	})
	return stats, err
}

func restartMeshflow(ctx context.Context, r *Run) error {
	return withLine(ctx, r.Hook, func(l line) error {
		relay := &relay{line: l, daemonName: r.ours().name, hook: r.Hook, program: l.relay.File(".meshflow"), config: l.relay.File(".toml")}
		if err := relay.prepare(ctx); err != nil {
			return err
		}
		var sent uint64
		for _, phase := range []struct {
			name  string
			act   func() error
			watch time.Duration
		}{
			{"kill", func() error { return l.crash(ctx, relay.start) }, crashWatch},
			{"upgrade", relay.upgrade, handOverWatch},
			{"reload", func() error { return relay.reload(ctx) }, handOverWatch},
		} {
			allStats, err := l.streamDuring(ctx, phase.act, phase.watch, l.sink.IPv4, flowOnly)
			if err != nil {
				return fmt.Errorf("%s: %w", phase.name, err)
			}
			for i, kind := range []string{"routed", "steered"} {
				t := allStats[i]
				r.figure(phase.name+"_"+kind+"_sent", t.Sent)
				r.figure(phase.name+"_"+kind+"_lost", t.Lost)
				r.require(t.Lost+t.Duplicated == 0, "%s: %d %s packets lost, %d duplicated", phase.name, t.Lost, kind, t.Duplicated)
				sent += t.Sent
			}
		}
		r.summarize("the only relay was killed, upgraded and reloaded; all %d packets arrived", sent)
		return checkHooks(l.Mesh, r.Hook)
	})
}

// A relay runs meshflow from a program and a config file of its own.
type relay struct {
	line
	daemonName            string // of all three
	hook, program, config string
	daemon                *mesh.Process
}

func (r *relay) prepare(ctx context.Context) error {
	if err := errors.Join(r.install(), os.WriteFile(r.config, nil, 0o600)); err != nil {
		return err
	}
	if err := errors.Join(r.source.StartDaemon(r.daemonName), r.start(), r.sink.StartDaemon(r.daemonName)); err != nil {
		return err
	}
	var port mesh.Port
	if err := r.Await(ctx, time.Minute, func() (err error) {
		port, err = r.relay.PortTo(r.sink)
		return errors.Join(err, r.Converged())
	}); err != nil {
		return err
	}
	client, err := r.relay.OpenFlow()
	if err != nil {
		return err
	}
	defer client.Close()
	host := &net.IPNet{IP: flowOnly.AsSlice(), Mask: net.CIDRMask(32, 32)}
	return errors.Join(
		client.AddFlows(fmt.Sprintf("ip,nw_dst=%v actions=output:%d", flowOnly, port.Number)),
		r.source.Do(func() error { return netlink.RouteAdd(&netlink.Route{Dst: host, Gw: r.relay.IPv4.AsSlice()}) }),
		r.sink.Do(func() error {
			const loopback = 1
			return netlink.AddrAdd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopback}}, &netlink.Addr{IPNet: host})
		}),
	)
}

// install puts a new copy of the program in place, as a package manager does.
func (r *relay) install() error {
	path, err := mesh.Meshflow()
	if err != nil {
		return err
	}
	program, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	// A child that is forked meanwhile would hold the file open for writing, and it could not be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return errors.Join(os.WriteFile(r.program+".new", program, 0o755), os.Rename(r.program+".new", r.program))
}

func (r *relay) start() (err error) {
	args := []string{
		"run", "--config", r.config, "--instance", r.relay.Instance, "--hook", r.hook, "--listen", fmt.Sprint("ptcp:", mesh.OpenFlowPort),
	}
	protocol := either(r.daemonName == mesh.MeshflowBabel, mesh.BabelFlags, []string{"--mesh", mesh.Interface})
	r.daemon, err = r.relay.Spawn(r.program, slices.Concat(args, protocol, r.RouterFlags)...)
	return err
}

func (r *relay) upgrade() error {
	if err := r.install(); err != nil {
		return err
	}
	if _, err := r.relay.Show("restart"); err != nil {
		return err
	}
	running, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", r.daemon.Pid))
	return cmp.Or(err, expect(!strings.HasSuffix(running, " (deleted)"), "the old program still runs"))
}

// reload changes a setting for which the datapath must be rebuilt.
func (r *relay) reload(ctx context.Context) error {
	const maxFlows = 1000
	err := os.WriteFile(r.config, fmt.Appendln(nil, "max-flows =", maxFlows), 0o600)
	if err := errors.Join(err, r.daemon.Signal(syscall.SIGHUP)); err != nil {
		return err
	}
	return r.Await(ctx, time.Minute, func() error {
		var status struct {
			Datapath struct {
				MaxFlows int `json:"max_flows"`
			}
		}
		err := r.relay.Query(&status, "status")
		return cmp.Or(err, expect(status.Datapath.MaxFlows == maxFlows, "the old settings are still in force"))
	})
}
