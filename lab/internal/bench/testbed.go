// Package bench measures what a forwarded packet costs a router's CPU.
//
// A generator, the router and a sink run in three namespaces. The router's
// input is polled by its own NAPI thread, so that thread's CPU time is
// the cost of forwarding and nothing else.
package bench

//go:generate go tool bpf2go -target bpfel,bpfeb -cflags "-Wall -Werror -fno-strict-aliasing -fdebug-compilation-dir=. -I/usr/include/$MULTIARCH" -output-stem bench c bench.c

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"meshflow/internal/netns"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// Feed is the form in which packets reach the router.
type Feed string

// Feeds.
const (
	RawFrames     Feed = "raw" // as from a network card
	SocketBuffers Feed = "skb" // as from a Wi-Fi driver
)

// A Testbed is a generator, the router under test and a sink, in a line.
type Testbed struct {
	*mesh.Mesh
	Router  *mesh.Node
	In, Out *netns.End // the router's interfaces

	source, sink *netns.End
	counters     *ebpf.Map
	routerPIDs   []int // the processes whose CPU time is the router's
	redirectOnly bool  // the router only redirects, and rewrites no header
	tunnels      bool  // the router puts each packet into a tunnel
	sent         int   // packets so far, so that each Send goes on where the last has stopped
	closers      []io.Closer
}

func mac(position byte) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 0xbe, position} }

// NewTestbed builds the testbed, and lets a contender set up the router.
func NewTestbed(ctx context.Context, feed Feed, contender Contender) (*Testbed, error) {
	m, err := mesh.New(ctx, topology.New(3), "auto")
	if err != nil {
		return nil, err
	}
	// NAPI threads are found by their interface's name, so that must be unique.
	unique := func(prefix string) string { return fmt.Sprintf("%s%06x", prefix, rand.N(1<<24)) }
	generator, router, sink := m.Nodes[0].Namespace, m.Nodes[1].Namespace, m.Nodes[2].Namespace
	r := &Testbed{
		Mesh: m, Router: m.Nodes[1],
		source: &netns.End{In: generator, Name: "source", MAC: mac(1)},
		In:     &netns.End{In: router, Name: unique("i"), MAC: mac(2)},
		Out:    &netns.End{In: router, Name: "out", MAC: mac(3)},
		sink:   &netns.End{In: sink, Name: unique("s"), MAC: mac(4)},
	}
	setFeed := func() error { return r.feed(feed) }
	setUpRouter := func() error { return contender(ctx, r) }
	for _, step := range []func() error{r.connect, r.attachSink, setFeed, setUpRouter, r.startNAPIThreads} {
		if err := step(); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

// Close removes the testbed.
func (r *Testbed) Close() error {
	var err error
	for _, c := range slices.Backward(r.closers) { // some need their namespace
		err = errors.Join(err, c.Close())
	}
	return errors.Join(err, r.Mesh.Close())
}

func (r *Testbed) connect() (err error) {
	for _, n := range []*netns.Namespace{r.source.In, r.sink.In} {
		err = errors.Join(err, n.Sysctl("ipv6/conf/default/disable_ipv6", "1"))
	}
	if err := errors.Join(err, netns.Connect(r.source, r.In), netns.Connect(r.Out, r.sink)); err != nil {
		return err
	}
	return errors.Join(r.source.PrepareForXDP(), r.In.PrepareForXDP(), r.Out.PrepareForXDP(), r.sink.PrepareForXDP())
}

// load loads the benchmark's programs. The redirects send to the interface next.
func (r *Testbed) load(next int) (*cObjects, error) {
	spec, err := loadC()
	if err != nil {
		return nil, err
	}
	objects := new(cObjects)
	if err := errors.Join(spec.Variables["next_ifindex"].Set(uint32(next)), spec.LoadAndAssign(objects, nil)); err != nil {
		return nil, err
	}
	r.closers = append(r.closers, objects)
	return objects, nil
}

// attach runs an XDP or a tc program on what an end receives.
func (r *Testbed) attach(end *netns.End, program *ebpf.Program) error {
	l, err := netns.Get(end.In, func() (link.Link, error) {
		if program.Type() == ebpf.XDP {
			return link.AttachXDP(link.XDPOptions{Program: program, Interface: end.Index, Flags: link.XDPDriverMode})
		}
		return link.AttachTCX(link.TCXOptions{Program: program, Interface: end.Index, Attach: ebpf.AttachTCXIngress})
	})
	if err == nil {
		r.closers = append(r.closers, l)
	}
	return err
}

func (r *Testbed) attachSink() error {
	objects, err := r.load(0)
	if err != nil {
		return err
	}
	r.counters = objects.Counters
	return r.attach(r.sink, objects.Sink)
}

func (r *Testbed) redirect(hook string, from, to *netns.End) error {
	objects, err := r.load(to.Index)
	if err != nil {
		return err
	}
	if hook == "tc" {
		return r.attach(from, objects.RedirectSkb)
	}
	return r.attach(from, objects.Redirect)
}

// feed puts an XDP redirect in front of the router if the router is to get raw frames.
func (r *Testbed) feed(feed Feed) error {
	if feed == SocketBuffers {
		return nil
	}
	wire, relay := r.source, &netns.End{In: r.source.In, Name: "relay"}
	r.source = &netns.End{In: wire.In, Name: "front"}
	if err := netns.Connect(r.source, relay); err != nil {
		return err
	}
	return r.redirect("xdp", relay, wire)
}

func (r *Testbed) startNAPIThreads() error {
	poller, err := enableThreadedNAPI(r.In)
	if err == nil {
		r.routerPIDs = append(r.routerPIDs, poller)
		_, err = enableThreadedNAPI(r.sink)
	}
	return err
}
