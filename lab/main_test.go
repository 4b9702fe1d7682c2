package lab_test

import (
	"errors"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/ofclient"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// maxParallel keeps the nodes of all running tests within the default size of the kernel's neighbour table.
const maxParallel = 8

// TestMain puts freshly built programs first on PATH: these tests use them as a user would.
//
// Tests that call newTestbed run in parallel, each in namespaces of its own. A test that calls
// runScenario without t.Parallel has the machine to itself, or shares it only with its own subtests.
func TestMain(m *testing.M) {
	if os.Getenv(asUnchecked) != "" {
		fmt.Println("ended:", runUnchecked())
		return
	}
	// A test mostly waits for its routers, so more of them fit than there are CPUs. -parallel overrides this.
	_ = flag.Set("test.parallel", strconv.Itoa(min(3*runtime.GOMAXPROCS(0), maxParallel))) // the flag exists
	dir, err := os.MkdirTemp("", "meshflow-bin-")
	if err == nil {
		build := exec.Command("go", "build", "-buildvcs=false", "-o", dir, "meshflow/tools/...")
		build.Stderr = os.Stderr
		err = errors.Join(build.Run(), os.Chmod(dir, 0o755), os.Setenv("PATH", dir+":"+os.Getenv("PATH")))
	}
	if err != nil {
		fmt.Println("cannot build the programs:", err)
		os.Exit(1)
	}
	defer os.RemoveAll(dir)
	m.Run()
}

// A testbed is one test's mesh. Its methods fail the test on an error.
type testbed struct {
	*testing.T
	*mesh.Mesh
}

// newTestbed makes the test parallel, and builds a mesh that suits a value of --hook. No daemon runs yet.
// It skips the test without root, or without one of the programs in tools.
func newTestbed(t *testing.T, g *topology.Graph, hook string, tools ...string) testbed {
	testenv.Root(t)
	testenv.Tools(t, tools...)
	t.Parallel()
	m, err := mesh.New(t.Context(), g, hook)
	testenv.Check(t, err)
	t.Cleanup(func() {
		for _, n := range m.Nodes {
			if t.Failed() {
				t.Logf("log of %s:\n%s", n.Name, n.Log())
			}
		}
		testenv.Check(t, m.Close())
	})
	return testbed{t, m}
}

var diamond = topology.New(4, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4})

func (tb testbed) check(errs ...error) {
	tb.Helper()
	testenv.Check(tb, errors.Join(errs...))
}

// await polls until check succeeds.
func (tb testbed) await(check func() error) {
	tb.Helper()
	tb.check(tb.Await(tb.Context(), 2*time.Minute, check))
}

func (tb testbed) start(n *mesh.Node, flags ...string) *mesh.Process {
	p, err := n.StartMeshflow(flags...)
	tb.check(err)
	return p
}

func (tb testbed) startAll(flags ...string) {
	tb.Helper()
	for _, n := range tb.Nodes {
		tb.start(n, flags...)
	}
	tb.await(tb.Converged)
}

// sh runs a shell command in a node.
func (tb testbed) sh(n *mesh.Node, format string, args ...any) string {
	tb.Helper()
	out, err := n.Run("sh", "-ec", fmt.Sprintf(format, args...))
	tb.check(err)
	return out
}

func (tb testbed) ofctl(n *mesh.Node, command, arguments string) string {
	tb.Helper()
	return tb.sh(n, "ovs-ofctl -O OpenFlow13 %s tcp:127.0.0.1:%d %s", command, mesh.OpenFlowPort, arguments)
}

// show returns what a command of the CLI prints, and retries while the daemon does not answer.
func (tb testbed) show(n *mesh.Node, args ...string) (out string) {
	tb.Helper()
	tb.await(func() (err error) { out, err = n.Show(args...); return err })
	return out
}

func (tb testbed) client(n *mesh.Node) (c *ofclient.Client) {
	tb.Helper()
	tb.await(func() (err error) { c, err = n.OpenFlow(); return err })
	tb.Cleanup(func() { _ = c.Close() })
	return c
}

// port waits for a node's OpenFlow port to a neighbour.
func (tb testbed) port(n, to *mesh.Node) (port mesh.Port) {
	tb.Helper()
	tb.await(func() (err error) { port, err = n.PortTo(to); return err })
	return port
}

func (tb testbed) blockForwarding(n *mesh.Node) {
	tb.sh(n, "nft 'add table inet wall; add chain inet wall forward { type filter hook forward priority 0; policy drop; }'")
}

// contains fails unless text has all the parts, however they are spaced.
func contains(text string, parts ...string) error {
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			return fmt.Errorf("%q is missing from:\n%s", part, text)
		}
	}
	return nil
}

func (tb testbed) awaitShown(n *mesh.Node, command string, parts ...string) {
	tb.Helper()
	tb.await(func() error { return contains(tb.show(n, command), parts...) })
}

func (tb testbed) wantHook(n *mesh.Node, want string) {
	tb.Helper()
	tb.show(n, "status")
	if hook, err := n.Hook(); hook != want {
		tb.Fatalf("%s runs on %q, not %s: %v", n.Name, hook, want, err)
	}
}

// eachHook runs a test as parallel subtests, one for each hook.
func eachHook(t *testing.T, test func(t *testing.T, hook string)) {
	t.Parallel()
	for _, hook := range []string{"xdp", "xdp-generic", "tc"} {
		t.Run(hook, func(t *testing.T) { test(t, hook) })
	}
}

// meshIndex returns the index of a node's mesh interface.
func (tb testbed) meshIndex(n *mesh.Node) int {
	i, err := netns.Get(n.Namespace, func() (*net.Interface, error) { return net.InterfaceByName(mesh.Interface) })
	tb.check(err)
	return i.Index
}

// listenTCP listens within a namespace until the test ends, unless the test closes the listener sooner.
func (tb testbed) listenTCP(ns *netns.Namespace, network, address string) *net.TCPListener {
	tb.Helper()
	listener, err := netns.Get(ns, func() (net.Listener, error) { return net.Listen(network, address) })
	tb.check(err)
	tb.Cleanup(func() { _ = listener.Close() })
	return listener.(*net.TCPListener)
}

// addAddresses gives an interface addresses in CIDR notation.
func (tb testbed) addAddresses(end *netns.End, addresses ...string) {
	tb.Helper()
	for _, address := range addresses {
		tb.check(end.AddAddresses(netip.MustParsePrefix(address)))
	}
}

// veth joins two nodes by a veth pair that has the same name in both. An MTU of 0 means 1500.
func (tb testbed) veth(name string, a, b *mesh.Node, mtu int) (near, far *netns.End) {
	tb.Helper()
	near, far = &netns.End{In: a.Namespace, Name: name, MTU: mtu}, &netns.End{In: b.Namespace, Name: name, MTU: mtu}
	tb.check(netns.Connect(near, far))
	return near, far
}

// craftFrame builds a frame from a description in the syntax of `meshflow trace`.
func (tb testbed) craftFrame(description string) []byte {
	match, ttl, err := ofsyntax.ParsePacket(description)
	tb.check(err)
	packet, err := flowtable.ComposePacket(match, ttl)
	tb.check(err)
	return packet.Frame
}
