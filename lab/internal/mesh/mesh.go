// Package mesh builds a mesh of network namespaces and runs real routing daemons in it.
package mesh

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"meshflow/internal/netns"
	"meshflow/lab/internal/medium"
	"meshflow/lab/internal/radio"
	"meshflow/lab/internal/topology"
)

// Interface is the name of every node's mesh interface.
const Interface = "mesh0"

const maxNodes = 1000

// Mesh is a running lab. Close it to leave nothing behind.
type Mesh struct {
	Graph       *topology.Graph
	Nodes       []*Node
	Medium      *medium.Medium
	Dir         string      // holds the logs
	Air         *medium.Air // nil unless the mesh is on a radio channel
	RouterFlags []string    // for every `meshflow run`

	links     [][]radio.Link     // of Air
	hosts     []*netns.Namespace // hosts and the Internet
	backhauls []*netns.Tunnel
	hook      string
	neighbors int // entries of the machine's neighbour tables that it has reserved
}

type routerFlagsKey struct{}

// WithRouterFlags sets the RouterFlags of all meshes that are made under a context.
func WithRouterFlags(ctx context.Context, flags []string) context.Context {
	return context.WithValue(ctx, routerFlagsKey{}, flags)
}

// New makes the nodes and the medium, suited to one value of --hook. No daemon runs yet.
func New(ctx context.Context, g *topology.Graph, hook string) (*Mesh, error) {
	return build(ctx, g, hook, (*Mesh).addLinks)
}

func build(ctx context.Context, g *topology.Graph, hook string, join func(*Mesh) error) (_ *Mesh, err error) {
	if len(g.Names) > maxNodes {
		return nil, fmt.Errorf("%d nodes exceed the lab's limit of %d", len(g.Names), maxNodes)
	}
	m := &Mesh{Graph: g, hook: hook}
	m.RouterFlags, _ = ctx.Value(routerFlagsKey{}).([]string)
	m.Medium, err = medium.New(len(g.Names))
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, m.Close())
		}
	}()
	m.Dir, err = os.MkdirTemp("", "meshflow-lab-")
	if err != nil {
		return nil, err
	}
	m.reserveNeighbors(16*len(g.Names) + 6*len(g.Links))
	for i, name := range g.Names {
		if err := errors.Join(ctx.Err(), m.addNode(i, name)); err != nil {
			return nil, err
		}
	}
	return m, join(m)
}

func (m *Mesh) addLinks() error {
	for _, l := range m.Graph.Links {
		a, b := m.Nodes[l.A].Station, m.Nodes[l.B].Station
		if err := errors.Join(m.Medium.AddLink(a, b, l.AtoB), m.Medium.AddLink(b, a, l.BtoA)); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mesh) addNode(index int, name string) error {
	ns, err := netns.New()
	if err != nil {
		return err
	}
	number := index + 1
	high, low := byte(number>>8), byte(number)
	meshID := strings.TrimPrefix(filepath.Base(m.Dir), "meshflow-lab-")
	n := &Node{
		Namespace: ns, mesh: m, Name: name, Instance: fmt.Sprintf("lab%s-%d", meshID, number),
		IPv4: netip.AddrFrom4([4]byte{10, 0, high, low}), IPv6: netip.MustParseAddr(fmt.Sprint("2001:db8::", number)),
	}
	m.Nodes = append(m.Nodes, n)
	err = ns.Sysctl("ipv6/conf/default/accept_dad", "0", "ipv6/conf/default/router_solicitations", "0", "ipv4/ip_forward", "0")
	if err != nil {
		return err
	}
	n.end = &netns.End{In: ns, Name: Interface, MAC: []byte{2, 0, 10, 0, high, low}}
	n.Station, err = m.Medium.Add(n.end, m.hook)
	if err != nil {
		return err
	}
	return n.end.AddAddresses(netip.PrefixFrom(n.IPv4, 16), netip.PrefixFrom(n.IPv6, 64))
}

// Close stops all processes that the nodes started, and removes the mesh.
func (m *Mesh) Close() error {
	var stopping sync.WaitGroup
	for _, n := range m.Nodes {
		stopping.Go(n.Stop)
	}
	stopping.Wait()
	var errs []error
	if m.Air != nil {
		errs = append(errs, m.Air.Close())
	}
	for _, tunnel := range m.backhauls {
		errs = append(errs, tunnel.Close())
	}
	errs = append(errs, m.Medium.Close(), os.RemoveAll(m.Dir))
	for _, ns := range m.hosts {
		errs = append(errs, ns.Close())
	}
	for _, n := range m.Nodes {
		errs = append(errs, n.Close(), n.removeState())
	}
	return errors.Join(append(errs, m.releaseNeighbors())...)
}

// removeState removes the files and BPF pins that a daemon leaves for its successor.
func (n *Node) removeState() (err error) {
	files, _ := filepath.Glob("/run/meshflow/" + n.Instance + ".*")
	for _, path := range append(files, "/sys/fs/bpf/meshflow/"+n.Instance) {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return err
}

// SetCut cuts or restores a link. Neither end loses its carrier.
func (m *Mesh) SetCut(a, b *Node, cut bool) error { return m.Medium.SetCut(a.Station, b.Station, cut) }

// Await polls until check succeeds. It gives up after the timeout, or if a daemon ends by itself.
func (m *Mesh) Await(ctx context.Context, timeout time.Duration, check func() error) error {
	deadline := time.Now().Add(timeout)
	for {
		began := time.Now()
		err := check()
		if err == nil {
			return nil
		}
		for _, n := range m.Nodes {
			if err := n.unexpectedExit(); err != nil {
				return err
			}
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", timeout, err)
		}
		// A costly check must leave the daemons most of the CPU.
		if err := Pause(ctx, max(20*time.Millisecond, min(4*time.Since(began), 2*time.Second))); err != nil {
			return err
		}
	}
}

// Pause sleeps unless ctx ends.
func Pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}
