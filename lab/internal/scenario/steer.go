package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// Steer is the smallest controller: it gives some flows to every switch that connects, and answers its echoes.
func Steer(ctx context.Context, flows []string) error {
	listener, err := net.Listen("tcp", fmt.Sprint(":", mesh.ControllerPort))
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		conn, err := listener.Accept()
		if ctx.Err() != nil || err != nil {
			return context.Cause(ctx)
		}
		go func() {
			defer conn.Close()
			client, err := ofclient.New(conn)
			if err == nil {
				err = errors.Join(client.AddFlows(flows...), conn.SetDeadline(time.Time{}))
			}
			for err == nil {
				_, err = client.Event()
			}
			fmt.Println("switch lost:", err)
		}()
	}
}

// twoPaths is a mesh with a short and a long path from n1 to n6. A controller
// on n5, reached in-band, changes which of them n2 takes.
type twoPaths struct {
	*mesh.Mesh
	source, fork, short, long, host, sink *mesh.Node

	flow       string
	controller *mesh.Process
}

func withTwoPaths(ctx context.Context, hook string, flags func(*twoPaths, *mesh.Node) []string, f func(*twoPaths) error) error {
	g := topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 6}, [2]int{2, 4}, [2]int{4, 5}, [2]int{5, 6})
	return withMesh(ctx, g, hook, func(m *mesh.Mesh) error {
		n := m.Nodes
		d := &twoPaths{Mesh: m, source: n[0], fork: n[1], short: n[2], long: n[3], host: n[4], sink: n[5]}
		start := func(n *mesh.Node) error { return n.StartDaemon("meshflow", flags(d, n)...) }
		if err := startAndConverge(ctx, m, time.Minute, start); err != nil {
			return err
		}
		if err := checkHooks(m, hook); err != nil {
			return err
		}
		return f(d)
	})
}

// settled fails during the first seconds, in which new links still have a high ETX. Then it prepares the steering flow.
func (d *twoPaths) settled() error {
	var graph struct{ Links []struct{ Cost float64 } }
	for _, n := range []*mesh.Node{d.fork, d.long} {
		if err := errors.Join(d.Converged(), n.Query(&graph, "topology")); err != nil {
			return err
		}
		for _, l := range graph.Links {
			if l.Cost >= 1.5 { // below this, two hops always beat three
				return fmt.Errorf("a lossless link still has an ETX of %v", l.Cost)
			}
		}
	}
	port, err := d.fork.PortTo(d.long)
	d.flow = fmt.Sprintf("priority=100,ip,nw_dst=%v actions=output:%d", d.sink.IPv4, port.Number)
	return err
}

func (d *twoPaths) startController() (err error) {
	self, err := os.Executable()
	if err == nil {
		d.controller, err = d.host.Spawn(self, "steer", d.flow)
	}
	return err
}

// awaitFlows returns how long it took until the fork had that many flows.
func (d *twoPaths) awaitFlows(ctx context.Context, want int) (time.Duration, error) {
	began := time.Now()
	err := d.Await(ctx, 30*time.Second, func() error {
		var answer struct{ Flows []any }
		err := d.fork.Query(&answer, "flows")
		return cmp.Or(err, expect(len(answer.Flows) == want, "%s has %d flows, not %d", d.fork.Name, len(answer.Flows), want))
	})
	return time.Since(began), err
}

// watch counts what the fork sends each way for a while, and fails unless nearly all goes through want.
func (d *twoPaths) watch(ctx context.Context, period time.Duration, want *mesh.Node) (short, long uint64, err error) {
	sent := func(to *mesh.Node) uint64 {
		port, portErr := d.fork.PortTo(to)
		err = errors.Join(err, portErr)
		return port.TxPackets
	}
	short, long = sent(d.short), sent(d.long)
	err = errors.Join(err, mesh.Pause(ctx, period))
	short, long = sent(d.short)-short, sent(d.long)-long
	wanted, other := either(want == d.short, short, long), either(want == d.short, long, short)
	return short, long, cmp.Or(err, expect(wanted > 10*other,
		"traffic should pass %s, but %d packets went to %s and %d to %s", want.Name, short, d.short.Name, long, d.long.Name))
}
