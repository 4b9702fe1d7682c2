package lab_test

import (
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/ofclient"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// TestMain puts freshly built programs first on PATH: these tests use them as a user would.
func TestMain(m *testing.M) {
	if os.Getenv(asUnchecked) != "" {
		fmt.Println("ended:", runUnchecked())
		return
	}
	flag.Parse()
	if testing.Short() { // the tests that run the programs need root, and so are skipped
		m.Run()
		return
	}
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

type testbed struct {
	*testing.T
	*mesh.Mesh
}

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

func eachHook(t *testing.T, test func(t *testing.T, hook string)) {
	t.Parallel()
	for _, hook := range []string{"xdp", "xdp-generic", "tc"} {
		t.Run(hook, func(t *testing.T) { test(t, hook) })
	}
}

func (tb testbed) meshIndex(n *mesh.Node) (index int) {
	tb.check(n.Do(func() error {
		i, err := net.InterfaceByName(mesh.Interface)
		if err == nil {
			index = i.Index
		}
		return err
	}))
	return index
}

func (tb testbed) craftFrame(description string) []byte {
	match, ttl, err := ofsyntax.ParsePacket(description)
	tb.check(err)
	packet, err := flowtable.Craft(match, ttl)
	tb.check(err)
	return packet.Frame
}
