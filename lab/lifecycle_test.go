package lab_test

import (
	"errors"
	"fmt"
	"net"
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
func (r rig) configure(n *mesh.Node, lines ...string) []string {
	r.check(os.WriteFile(n.File(".toml"), []byte(strings.Join(lines, "\n")), 0o600))
	return []string{"--config", n.File(".toml")}
}

// refused fails unless a command of the CLI does, for the given reasons.
func (r rig) refused(n *mesh.Node, command string, reasons ...string) {
	r.Helper()
	out, err := n.Show(command)
	if err == nil {
		r.Fatalf("%s succeeds: %s", command, out)
	}
	r.check(contains(out, reasons...))
}

// once runs a command of the CLI that must succeed at the first try.
func (r rig) once(n *mesh.Node, command string, parts ...string) {
	r.Helper()
	out, err := n.Show(command)
	r.check(err, contains(out, parts...))
}

func wholeLog(n *mesh.Node) string {
	text, _ := os.ReadFile(n.LogPath()) // empty is as good as missing
	return string(text)
}

// watchRoutes returns a check that fails if the nodes have lost a route of meshflow's since.
func (r rig) watchRoutes(nodes ...*mesh.Node) func() error {
	var mu sync.Mutex
	var lost error
	for _, n := range nodes {
		updates := make(chan netlink.RouteUpdate)
		r.check(n.Do(func() error { return netlink.RouteSubscribe(updates, r.Context().Done()) }))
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
func (r rig) awaitRoutes(n *mesh.Node, parts ...string) {
	r.Helper()
	r.await(func() error {
		routes := r.sh(n, "ip route show table all type unicast")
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
	r := newRig(t, topology.Grid(2, 1), "off", "ip")
	a, b := r.Nodes[0], r.Nodes[1]
	daemon := r.start(a, r.configure(a, "announce = '192.168.1.0/24'")...)
	r.start(b)
	r.awaitRoutes(b, "192.168.1.0/24")
	r.client(a)
	r.once(a, "reload", "nothing has changed")

	r.configure(a, "announce = '192.168.2.0/24'", "hook = 'tc' # the flag wins", "[log]", "format = 'json'")
	r.check(daemon.Signal(syscall.SIGHUP))
	r.awaitRoutes(b, "192.168.2.0/24", "!192.168.1.0/24")
	r.await(func() error { return contains(a.Log(), `"changed":["announce","log-format"],"handed_over":false`) })
	r.once(a, "status", "openflow 1 connections")

	r.configure(a, "announce = '192.168.3.0/24'", "hok = 1")
	r.check(daemon.Signal(syscall.SIGHUP))
	r.awaitShown(a, "status", "the old settings stay", `:2: unknown key "hok"`, "openflow 1 connections")
	r.refused(a, "reload", `:2: unknown key "hok"`)
	r.check(os.Remove(a.File(".toml")))
	r.refused(a, "reload", "no such file")
	r.once(a, "topology", "192.168.2.0/24")

	r.configure(a, "olsr.willingness = 7", "log.format = 'json'")
	r.once(a, "reload", "applied live: announce, olsr-willingness")
	r.awaitRoutes(b, "!192.168.2.0/24")
	if status := r.show(a, "status"); strings.Contains(status, "old settings") {
		t.Error(status)
	}
}

func TestReloadHandsOverForWhatCannotChangeLive(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	configure := func(lines ...string) []string {
		return r.configure(relay, append([]string{"instance = '" + relay.Instance + "'", "mesh = 'mesh0'"}, lines...)...)
	}
	_, err := relay.Spawn("meshflow", append([]string{"run"}, configure("listen = 'ptcp:6654'")...)...)
	r.check(err)
	r.start(a)
	r.start(b)
	r.await(r.Converged)
	r.port(relay, a)
	r.port(relay, b)
	intact := r.watchRoutes(relay)

	for limit := 95; limit < 100; limit++ { // each before the last daemon has settled
		configure("listen = 'ptcp:6654'", fmt.Sprint("max-flows = ", limit))
		r.once(relay, "reload", "applied by handing over: max-flows")
	}
	r.once(relay, "status", "0 of 99 flows", "datapath running")

	for _, address := range []string{"127.0.0.1:7000", "10.0.0.2:6654"} {
		var taken net.Listener
		r.check(relay.Do(func() (err error) { taken, err = net.Listen("tcp", address); return err }))
		t.Cleanup(func() { _ = taken.Close() })
	}
	configure("listen = 'ptcp:7000'")
	r.refused(relay, "reload", "address already in use")
	configure("listen = 'ptcp:6654:0.0.0.0'") // which is found out only once the old daemon has let go of the port
	r.refused(relay, "reload", "address already in use")
	r.configure(relay, "instance = 'other'", "mesh = 'mesh0'")
	r.refused(relay, "reload", "the instance cannot change")
	r.once(relay, "status", "0 of 99 flows")
	r.client(relay)
	r.check(intact(), r.Converged())

	configure("route.protocol = 78")
	r.once(relay, "reload")
	r.awaitRoutes(relay, "10.0.0.1 dev mesh0 proto 78", "2001:db8::3 dev mesh0 proto 78", "!proto 77")
	configure("route.table = 111", "route.metric = 5")
	r.once(relay, "reload")
	r.awaitRoutes(relay, "10.0.0.1 dev mesh0 table 111 proto 77 scope link metric 5", "!proto 78")
	r.configure(relay, "instance = '"+relay.Instance+"'", "switch-port = 'absent'")
	r.once(relay, "reload")
	r.awaitRoutes(relay, "!proto 77")
}

func TestRestartRunsTheProgramThatIsNowAtThePath(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	built, err := exec.LookPath("meshflow")
	program := relay.File(".program")
	r.check(err, os.Symlink(built, program))
	install := func(script string) {
		// A file that this process had open for writing could be busy when it is run.
		r.sh(relay, "rm %s; cat >%[1]s <<'EOF'\n#!/bin/sh\n%s\nEOF\nchmod +x %[1]s", program, script)
	}
	daemon, err := relay.Spawn(program, append([]string{"run", "--mesh", "mesh0", "--instance", relay.Instance}, r.configure(relay)...)...)
	r.check(err)
	r.start(a)
	r.start(b)
	r.await(r.Converged)
	r.port(relay, a)
	r.port(relay, b)
	intact := r.watchRoutes(relay)

	r.configure(relay, "hok = 1")
	r.refused(relay, "restart", "carries on", `unknown key "hok"`)
	r.configure(relay, "max-flows = 99")
	install("exit 0")
	r.refused(relay, "restart", "does not print its settings")
	install(fmt.Sprintf(`rm "$0"; exec %s "$@"`, built)) // passes the check, and is gone for the exec
	r.refused(relay, "restart", "exec: no such file")
	r.once(relay, "status", "0 of 8192 flows")

	r.check(os.Symlink(built, program))
	install(fmt.Sprintf(`UPGRADED=yes exec %s "$@"`, built))
	r.once(relay, "restart", "has taken over")
	r.once(relay, "status", "0 of 99 flows")
	environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", daemon.Pid))
	r.check(err, contains(string(environment), "UPGRADED=yes"), intact(), a.Ping(b.IPv4))
	r.check(daemon.Signal(syscall.SIGHUP))
	r.await(func() error { return contains(relay.Log(), "msg=reloaded") })
}

func TestTheLastStopUndoesWhatAllPredecessorsDid(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	state := func() string {
		return r.sh(relay, `cd /proc/sys/net; grep -r . ipv4/ip_forward ipv4/conf/*/send_redirects ipv4/conf/*/rp_filter ipv6/conf/all/forwarding
			ip route show table all root 10.0.0.0/24 type unicast; ip -6 route show table all proto 77`)
	}
	before := state()
	daemon := r.start(relay)
	r.start(a)
	r.start(b)
	r.await(r.Converged)
	r.port(relay, a)
	r.port(relay, b)
	r.check(daemon.End(syscall.SIGUSR2), r.Converged(), a.Ping(b.IPv4), a.Ping(b.IPv6))

	r.check(r.SetCut(relay, b, true)) // so that no successor writes the routes to b
	daemon = r.start(relay, "--route-protocol", "78")
	r.awaitRoutes(relay, "10.0.0.1 dev mesh0 proto 78")
	_ = daemon.End(syscall.SIGKILL)
	daemon = r.start(relay, "--route-table", "111")
	r.awaitRoutes(relay, "10.0.0.1 dev mesh0 table 111", "10.0.0.3 dev mesh0")
	r.check(daemon.End(syscall.SIGTERM))
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}
