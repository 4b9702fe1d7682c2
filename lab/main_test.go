package lab_test

import (
	"errors"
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

type rig struct {
	*testing.T
	*mesh.Mesh
}

func newRig(t *testing.T, g *topology.Graph, hook string, tools ...string) rig {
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
	return rig{t, m}
}

var diamond = topology.New(4, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4})

func (r rig) check(errs ...error) {
	r.Helper()
	testenv.Check(r, errors.Join(errs...))
}

func (r rig) await(check func() error) {
	r.Helper()
	r.check(r.Await(r.Context(), 2*time.Minute, check))
}

func (r rig) start(n *mesh.Node, flags ...string) *mesh.Process {
	p, err := n.StartMeshflow(flags...)
	r.check(err)
	return p
}

func (r rig) startAll(flags ...string) {
	r.Helper()
	for _, n := range r.Nodes {
		r.start(n, flags...)
	}
	r.await(r.Converged)
}

// sh runs a shell command in a node.
func (r rig) sh(n *mesh.Node, format string, args ...any) string {
	r.Helper()
	out, err := n.Run("sh", "-ec", fmt.Sprintf(format, args...))
	r.check(err)
	return out
}

func (r rig) ofctl(n *mesh.Node, command, arguments string) string {
	r.Helper()
	return r.sh(n, "ovs-ofctl -O OpenFlow13 %s tcp:127.0.0.1:%d %s", command, mesh.OpenFlowPort, arguments)
}

func (r rig) show(n *mesh.Node, args ...string) (out string) {
	r.Helper()
	r.await(func() (err error) { out, err = n.Show(args...); return err })
	return out
}

func (r rig) client(n *mesh.Node) (c *ofclient.Client) {
	r.Helper()
	r.await(func() (err error) { c, err = n.OpenFlow(); return err })
	r.Cleanup(func() { _ = c.Close() })
	return c
}

func (r rig) port(n, to *mesh.Node) (port mesh.Port) {
	r.Helper()
	r.await(func() (err error) { port, err = n.PortTo(to); return err })
	return port
}

func (r rig) blockForwarding(n *mesh.Node) {
	r.sh(n, "nft 'add table inet wall; add chain inet wall forward { type filter hook forward priority 0; policy drop; }'")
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

func (r rig) awaitShown(n *mesh.Node, command string, parts ...string) {
	r.Helper()
	r.await(func() error { return contains(r.show(n, command), parts...) })
}

func (r rig) wantHook(n *mesh.Node, want string) {
	r.Helper()
	r.show(n, "status")
	if hook, err := n.Hook(); hook != want {
		r.Fatalf("%s runs on %q, not %s: %v", n.Name, hook, want, err)
	}
}

func eachHook(t *testing.T, test func(t *testing.T, hook string)) {
	t.Parallel()
	for _, hook := range []string{"xdp", "xdp-generic", "tc"} {
		t.Run(hook, func(t *testing.T) { test(t, hook) })
	}
}

func (r rig) index(n *mesh.Node) (index int) {
	r.check(n.Do(func() error {
		i, err := net.InterfaceByName(mesh.Interface)
		if err == nil {
			index = i.Index
		}
		return err
	}))
	return index
}

func (r rig) craft(description string) []byte {
	match, ttl, err := ofsyntax.ParsePacket(description)
	r.check(err)
	packet, err := flowtable.Craft(match, ttl)
	r.check(err)
	return packet.Frame
}
