package scenario

import (
	"cmp"
	"context"
	"errors"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A daemonMix says which daemon each node runs. Nodes an odd number of hops from the first node run the second daemon.
type daemonMix struct {
	name    string
	daemons [2]string
}

var (
	allMeshflow = daemonMix{"meshflow", [2]string{"meshflow", "meshflow"}}
	allBabel    = daemonMix{mesh.MeshflowBabel, [2]string{mesh.MeshflowBabel, mesh.MeshflowBabel}}
	amongOlsrd  = daemonMix{"meshflow_among_olsrd", [2]string{"meshflow", "olsrd"}}
	allOlsrd    = daemonMix{"olsrd", [2]string{"olsrd", "olsrd"}}
	allBabeld   = daemonMix{"babeld", [2]string{"babeld", "babeld"}}
)

// ours returns meshflow with the routing protocol of --protocol.
func (r *Run) ours() daemonMix { return either(r.Protocol == "babel", allBabel, allMeshflow) }

func isMeshflow(daemon string) bool { return strings.HasPrefix(daemon, "meshflow") }

// withPeers returns ours, and unless --alone is given those of the peers whose daemons are installed.
func (r *Run) withPeers(peers ...daemonMix) []daemonMix {
	mixes := []daemonMix{r.ours()}
	if r.ours() == allBabel {
		peers = []daemonMix{allBabeld}
	}
	for _, mix := range peers {
		if _, err := exec.LookPath(mix.daemons[1]); err != nil {
			r.say("%s is left out: %s is not on PATH", mix.name, mix.daemons[1])
		} else if !r.Alone {
			mixes = append(mixes, mix)
		}
	}
	return mixes
}

// daemon returns the daemon of one node.
func (mix daemonMix) daemon(m *mesh.Mesh, n *mesh.Node) string {
	return mix.daemons[m.Graph.Hops(0)[slices.Index(m.Nodes, n)]&1]
}

// start runs the daemons, and waits for all routes.
func (mix daemonMix) start(ctx context.Context, m *mesh.Mesh) error {
	return startAndConverge(ctx, m, 2*time.Minute, func(n *mesh.Node) error { return n.StartDaemon(mix.daemon(m, n)) })
}

// withMesh runs f on a mesh that exists only for that long.
func withMesh(ctx context.Context, g *topology.Graph, hook string, f func(*mesh.Mesh) error) error {
	m, err := mesh.New(ctx, g, hook)
	if err != nil {
		return err
	}
	return errors.Join(f(m), m.Close())
}

// startAndConverge starts a daemon on all nodes at once, and waits for all routes.
func startAndConverge(ctx context.Context, m *mesh.Mesh, timeout time.Duration, start func(*mesh.Node) error) error {
	if err := forEach(m.Nodes, start); err != nil {
		return err
	}
	return m.Await(ctx, timeout, m.Converged)
}

// startTogether starts routers all at once, and waits until they have loaded their programs.
func startTogether(ctx context.Context, m *mesh.Mesh, nodes []*mesh.Node, start func(*mesh.Node) error) error {
	if err := forEach(nodes, start); err != nil {
		return err
	}
	return awaitDatapath(ctx, m, nodes...)
}

// awaitDatapath waits until routers have loaded their programs. Until then the verifier takes the machine's cores.
func awaitDatapath(ctx context.Context, m *mesh.Mesh, nodes ...*mesh.Node) error {
	return forEach(nodes, func(n *mesh.Node) error {
		return m.Await(ctx, 5*time.Minute, func() error { _, err := n.Hook(); return err })
	})
}

// checkHooks makes sure that the scenario tests the hook that it claims to.
func checkHooks(m *mesh.Mesh, want string) error {
	return forEach(m.Nodes, func(n *mesh.Node) error {
		hook, err := n.Hook()
		return cmp.Or(err, expect(hook == want || want == "auto", "node %s runs on hook %s, not %s:\n%s", n.Name, hook, want, n.Log()))
	})
}

// startLegacy runs olsrd if it is installed, and otherwise meshflow without a datapath or a controller.
func startLegacy(n *mesh.Node) error {
	if _, err := exec.LookPath("olsrd"); err == nil {
		return n.StartDaemon("olsrd")
	}
	return n.StartDaemon("meshflow", "--discovery-trust", "none", "--hook", "off")
}

// startController runs a controller, and waits until it controls so many routers and sees the whole mesh.
func startController(ctx context.Context, m *mesh.Mesh, host *mesh.Node, routers int, timeout time.Duration) (*mesh.Process, error) {
	controller, err := host.StartController()
	if err != nil {
		return nil, err
	}
	return controller, m.Await(ctx, timeout, func() error { return errors.Join(host.Controls(routers), SeesTrueGraph(host, m)) })
}

// kill ends a process at once. The error of End would only report the signal.
func kill(p *mesh.Process) { _ = p.End(syscall.SIGKILL) }
