package lab_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/bpf"
	"meshflow/flowtable"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/dropin"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

var (
	routerSeeds = flag.Int("routers", dropin.Kinds, "the number of random routers to compare with --hook off")
	firstSeed   = flag.Int("first-router", 0, "the seed of the first of them")
)

// A comparison has the same router five times. Each has its own cables, and gets the same frames.
type comparison struct {
	testbed
	reference *dropin.Router
	hooked    map[*mesh.Node]*dropin.Router
	// unchecked has the datapath without the transit check: no daemon, and every interface fast.
	unchecked *dropin.Router
	all       []*dropin.Router
	setup     dropin.Setup
}

func newComparison(t *testing.T) *comparison {
	hooks := []string{"off", "off", "xdp", "xdp-generic", "tc"}
	tb := newTestbed(t, topology.New(len(hooks)), "tc", "nft", "ip", "tc", "iptables-legacy")
	c := &comparison{testbed: tb, hooked: map[*mesh.Node]*dropin.Router{}}
	for i, n := range c.Nodes {
		router, err := dropin.NewRouter(n.Namespace)
		c.check(err)
		t.Cleanup(func() { c.check(router.Close()) })
		c.start(n, append(mesh.Each("--mesh", dropin.MeshInterfaces), "--hook", hooks[i])...)
		c.all = append(c.all, router)
		if hooks[i] != "off" {
			c.hooked[n] = router
		}
	}
	c.reference, c.unchecked = c.all[0], c.all[1]
	for i, n := range c.Nodes {
		c.awaitShown(n, "status", "fd01:5::1 "+hooks[i]+" ")
	}
	_, err := c.Nodes[1].Spawn("env", asUnchecked+"=1", os.Args[0])
	c.check(err)
	c.await(func() error { return contains(c.Nodes[1].Log(), "running unchecked") })
	return c
}

// asUnchecked makes the test program run the unchecked datapath. It needs a process of its own:
// loading BPF ends a thread, and the kernel then kills the daemons that this thread has started.
const asUnchecked = "MESHFLOW_TEST_UNCHECKED"

func runUnchecked() error {
	ended, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	datapath, err := bpf.Load(bpf.Options{MaxFlows: 1})
	if err != nil {
		return err
	}
	everywhere := bpf.Transit{Tracked: true, Term: 24 * time.Hour}
	for _, name := range dropin.MeshInterfaces {
		i, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		everywhere.Fast = append(everywhere.Fast, i.Index)
		mac := [6]byte(i.HardwareAddr)
		err = datapath.Attach(bpf.Interface{Index: i.Index, MAC: mac, Port: flowtable.PortUnknownNeighbor, Hook: bpf.HookTC})
		if err != nil {
			return err
		}
	}
	var guard flowtable.Guard
	addresses, err := net.InterfaceAddrs()
	for _, a := range addresses {
		guard.Local = append(guard.Local, netip.MustParsePrefix(a.String()).Addr())
	}
	if err := errors.Join(err, datapath.Commit(&flowtable.Changes{Guard: &guard}), datapath.SetTransit(everywhere)); err != nil {
		return err
	}
	fmt.Println("running unchecked")
	<-ended.Done()
	return datapath.Close()
}

// configure applies a setup, and waits until each daemon has checked transit again. To see that,
// it switches rp_filter on and off on an interface that the setups do not use.
func (c *comparison) configure(next dropin.Setup) {
	var routers errgroup.Group
	for _, router := range c.all {
		routers.Go(func() error { return router.Configure(c.setup, next) })
	}
	c.check(routers.Wait())
	c.setup = next
	for _, value := range []string{"2", "0"} {
		for n := range c.hooked {
			c.check(n.Sysctl("ipv4/conf/mesh0/rp_filter", value))
		}
		for n := range c.hooked {
			c.await(func() error {
				if cause := c.transit(n)[mesh.Interface]; strings.Contains(cause, "rp_filter") != (value != "0") {
					return errors.New(cause)
				}
				return nil
			})
		}
	}
}

func (c *comparison) exchange(routers []*dropin.Router, frames []dropin.Frame) {
	const batch = 100 // fewer than a veth's ring holds
	for _, router := range routers {
		for part := range slices.Chunk(frames, batch) {
			c.check(router.Send(part), router.Flush(func(check func() error) { testenv.Eventually(c, check) }))
		}
	}
}

// runConnections opens connections, and replies for a few rounds to what comes out of the reference router.
func (c *comparison) runConnections(seed int) {
	frames, answered := dropin.Openings(seed), map[dropin.Frame]int{}
	for range 4 {
		c.exchange(c.all, frames)
		fresh := slices.DeleteFunc(slices.Collect(maps.Keys(c.reference.Out)), func(f dropin.Frame) bool { return answered[f] > 0 })
		frames, answered = dropin.Replies(fresh), maps.Clone(c.reference.Out)
	}
}

func (c *comparison) wantSame(router *dropin.Router, which string) {
	testenv.Eventually(c, func() error {
		if lines := router.Differences(c.reference); len(lines) > 0 {
			sample := strings.Join(lines[:min(len(lines), 10)], "\n")
			return fmt.Errorf("%s: %d frames differ:\n%s\n%s", which, len(lines), sample, c.setup.Script)
		}
		return nil
	})
}

func (c *comparison) wantPlainTransitInBPF(n *mesh.Node, router *dropin.Router) {
	frames := dropin.PlainTransit()
	sent := func() (total int) {
		for _, count := range router.Out {
			total += count
		}
		return total
	}
	testenv.Eventually(c, func() error { // a daemon that has had no CPU for seconds leaves transit to the kernel
		before, err1 := dropin.KernelForwards(router.Namespace)
		sentBefore := sent()
		c.exchange([]*dropin.Router{router}, frames)
		after, err2 := dropin.KernelForwards(router.Namespace)
		if out := sent() - sentBefore; after != before || out != len(frames) {
			return fmt.Errorf("%d of %d packets came out, %d through the kernel: %q\n%s",
				out, len(frames), after-before, c.transit(n), c.setup.Script)
		}
		return errors.Join(err1, err2)
	})
}

// By hand: go test ./lab -run RandomRouters -timeout 1h -args -routers 500
func TestRandomRoutersLetTheSamePacketsThroughUnderEveryHook(t *testing.T) {
	c := newComparison(t)
	var interfering, noticed, frames int
	for seed := *firstSeed; seed < *firstSeed+*routerSeeds; seed++ {
		c.configure(dropin.RandomSetup(seed))
		c.runConnections(seed)
		for n, router := range c.hooked {
			c.wantSame(router, fmt.Sprintf("seed %d, %s: %q", seed, n.Name, c.transit(n)))
		}
		frames += len(c.reference.Out)
		if !c.setup.Plain {
			interfering++
			if len(c.unchecked.Differences(c.reference)) > 0 {
				noticed++
			}
			continue
		}
		c.wantSame(c.unchecked, fmt.Sprintf("seed %d, where the check has nothing to find", seed))
		for n, router := range c.hooked {
			c.wantPlainTransitInBPF(n, router)
		}
	}
	t.Logf("%d frames compared; without the check, %d of %d setups that interfere with transit differ", frames, noticed, interfering)
	if noticed < interfering*3/4 {
		t.Error("the comparison does not notice a datapath that skips the kernel")
	}
}
