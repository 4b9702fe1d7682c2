package lab_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// configure writes a node's config file, and returns the flags that name it.
func (tb testbed) configure(n *mesh.Node, lines ...string) []string {
	tb.check(os.WriteFile(n.File(".toml"), []byte(strings.Join(lines, "\n")), 0o600))
	return []string{"--config", n.File(".toml")}
}

// wantRefusal runs a command of the CLI that must fail, for the given reasons.
func (tb testbed) wantRefusal(n *mesh.Node, command string, reasons ...string) {
	tb.Helper()
	out, err := n.Show(strings.Fields(command)...)
	if err == nil {
		tb.Fatalf("%s succeeds: %s", command, out)
	}
	tb.check(contains(out, reasons...))
}

// once runs a command of the CLI that must succeed at the first try.
func (tb testbed) once(n *mesh.Node, command string, parts ...string) {
	tb.Helper()
	out, err := n.Show(strings.Fields(command)...)
	tb.check(err, contains(out, parts...))
}

func wholeLog(n *mesh.Node) string {
	text, _ := os.ReadFile(n.LogPath()) // empty is as good as missing
	return string(text)
}

// watchRoutes returns a check that fails if the nodes have lost a route of meshflow's since.
func (tb testbed) watchRoutes(nodes ...*mesh.Node) func() error {
	var mu sync.Mutex
	var lost error
	for _, n := range nodes {
		updates := make(chan netlink.RouteUpdate)
		tb.check(n.Do(func() error { return netlink.RouteSubscribe(updates, tb.Context().Done()) }))
		go func() {
			for u := range updates {
				if u.Type == unix.RTM_DELROUTE && u.Protocol == 77 {
					mu.Lock()
					lost = errors.Join(lost, fmt.Errorf("%s lost its route to %v", n.Name, u.Dst))
					mu.Unlock()
				}
			}
		}()
	}
	return func() error {
		mu.Lock()
		defer mu.Unlock()
		return lost
	}
}

// awaitRoutes waits until the kernel's routes, in all tables, have all parts, except those that begin with "!".
func (tb testbed) awaitRoutes(n *mesh.Node, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		routes := tb.sh(n, "ip route show table all type unicast")
		for _, part := range parts {
			text, absent := strings.CutPrefix(part, "!")
			if (contains(routes, text) != nil) != absent {
				return fmt.Errorf("%s wants %q:\n%s", n.Name, part, routes)
			}
		}
		return nil
	})
}

func TestReloadAppliesLiveAndKeepsTheOldSettingsIfTheNewAreBad(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off", "ip")
	a, b := tb.Nodes[0], tb.Nodes[1]
	daemon := tb.start(a, tb.configure(a, "announce = '192.168.1.0/24'")...)
	tb.start(b)
	tb.awaitRoutes(b, "192.168.1.0/24")
	tb.client(a)
	tb.once(a, "reload", "nothing has changed")

	tb.configure(a, "announce = '192.168.2.0/24'", "hook = 'tc' # the flag wins", "[log]", "format = 'json'")
	tb.check(daemon.Signal(syscall.SIGHUP))
	tb.awaitRoutes(b, "192.168.2.0/24", "!192.168.1.0/24")
	tb.await(func() error { return contains(a.Log(), `"changed":["announce","log-format"],"handed_over":false`) })
	tb.once(a, "status", "openflow 1 connections")

	tb.configure(a, "announce = '192.168.3.0/24'", "hok = 1")
	tb.check(daemon.Signal(syscall.SIGHUP))
	tb.awaitShown(a, "status", "the old settings stay", `:2: unknown key "hok"`, "openflow 1 connections")
	tb.wantRefusal(a, "reload", `:2: unknown key "hok"`)
	tb.check(os.Remove(a.File(".toml")))
	tb.wantRefusal(a, "reload", "no such file")
	tb.once(a, "topology", "192.168.2.0/24")

	tb.configure(a, "olsr.willingness = 7", "log.format = 'json'")
	tb.once(a, "reload", "applied live: announce, olsr-willingness")
	tb.awaitRoutes(b, "!192.168.2.0/24")
	if status := tb.show(a, "status"); strings.Contains(status, "old settings") {
		t.Error(status)
	}
}

func TestReloadHandsOverForWhatCannotChangeLive(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	configure := func(lines ...string) []string {
		return tb.configure(relay, append([]string{"instance = '" + relay.Instance + "'", "mesh = 'mesh0'"}, lines...)...)
	}
	_, err := relay.Spawn("meshflow", append([]string{"run"}, configure("listen = 'ptcp:6654'")...)...)
	tb.check(err)
	tb.start(a)
	tb.start(b)
	tb.await(tb.Converged)
	tb.port(relay, a)
	tb.port(relay, b)
	noRouteLost := tb.watchRoutes(relay)

	for limit := 95; limit < 100; limit++ { // each before the last daemon has settled
		configure("listen = 'ptcp:6654'", fmt.Sprint("max-flows = ", limit))
		tb.once(relay, "reload", "applied by handing over: max-flows")
	}
	tb.once(relay, "status", "0 of 99 flows", "datapath running")

	for _, address := range []string{"127.0.0.1:7000", "10.0.0.2:6654"} {
		tb.listenTCP(relay.Namespace, "tcp", address)
	}
	configure("listen = 'ptcp:7000'")
	tb.wantRefusal(relay, "reload", "address already in use")
	configure("listen = 'ptcp:6654:0.0.0.0'") // which is found out only once the old daemon has closed the port
	tb.wantRefusal(relay, "reload", "address already in use")
	tb.configure(relay, "instance = 'other'", "mesh = 'mesh0'")
	tb.wantRefusal(relay, "reload", "the instance cannot change")
	tb.once(relay, "status", "0 of 99 flows")
	tb.client(relay)
	tb.check(noRouteLost(), tb.Converged())

	configure("route.protocol = 78")
	tb.once(relay, "reload")
	tb.awaitRoutes(relay, "10.0.0.1 dev mesh0 proto 78", "2001:db8::3 dev mesh0 proto 78", "!proto 77")
	configure("route.table = 111", "route.metric = 5")
	tb.once(relay, "reload")
	tb.awaitRoutes(relay, "10.0.0.1 dev mesh0 table 111 proto 77 scope link metric 5", "!proto 78")
	tb.configure(relay, "instance = '"+relay.Instance+"'", "switch-port = 'absent'")
	tb.once(relay, "reload --force")
	tb.awaitRoutes(relay, "!proto 77")
}

func TestRestartRunsTheProgramThatIsNowAtThePath(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	built, err := exec.LookPath("meshflow")
	program := relay.File(".program")
	tb.check(err, os.Symlink(built, program))
	install := func(script string) {
		// A file that this process had open for writing could be busy when it is run.
		tb.sh(relay, "rm %s; cat >%[1]s <<'EOF'\n#!/bin/sh\n%s\nEOF\nchmod +x %[1]s", program, script)
	}
	daemon, err := relay.Spawn(program, append([]string{"run", "--mesh", "mesh0", "--instance", relay.Instance}, tb.configure(relay)...)...)
	tb.check(err)
	tb.start(a)
	tb.start(b)
	tb.await(tb.Converged)
	tb.port(relay, a)
	tb.port(relay, b)
	noRouteLost := tb.watchRoutes(relay)

	tb.configure(relay, "hok = 1")
	tb.wantRefusal(relay, "restart", "carries on", `unknown key "hok"`)
	tb.configure(relay, "max-flows = 99")
	install("exit 0")
	tb.wantRefusal(relay, "restart", "does not print its settings")
	install(fmt.Sprintf(`rm "$0"; exec %s "$@"`, built)) // passes the check, and is gone for the exec
	tb.wantRefusal(relay, "restart", "exec: no such file")
	tb.once(relay, "status", "0 of 8192 flows")

	tb.check(os.Symlink(built, program))
	install(fmt.Sprintf(`UPGRADED=yes exec %s "$@"`, built))
	tb.once(relay, "restart", "has taken over")
	tb.once(relay, "status", "0 of 99 flows")
	environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", daemon.Pid))
	tb.check(err, contains(string(environment), "UPGRADED=yes"), noRouteLost(), a.Ping(b.IPv4))
	tb.check(daemon.Signal(syscall.SIGHUP))
	tb.await(func() error { return contains(relay.Log(), "msg=reloaded") })
}

func TestTheLastStopUndoesWhatAllPredecessorsDid(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	state := func() string {
		routes := tb.sh(relay, "ip route show table all root 10.0.0.0/24 type unicast; ip -6 route show table all proto 77")
		return tb.routingSysctls(relay) + routes
	}
	before := state()
	daemon := tb.start(relay)
	tb.start(a)
	tb.start(b)
	tb.await(tb.Converged)
	tb.port(relay, a)
	tb.port(relay, b)
	tb.check(daemon.End(syscall.SIGUSR2), tb.Converged(), a.Ping(b.IPv4), a.Ping(b.IPv6))

	tb.check(tb.SetCut(relay, b, true)) // so that no successor writes the routes to b
	daemon = tb.start(relay, "--route-protocol", "78")
	tb.awaitRoutes(relay, "10.0.0.1 dev mesh0 proto 78")
	_ = daemon.End(syscall.SIGKILL)
	daemon = tb.start(relay, "--route-table", "111")
	tb.awaitRoutes(relay, "10.0.0.1 dev mesh0 table 111", "10.0.0.3 dev mesh0")
	tb.check(daemon.End(syscall.SIGTERM))
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}
