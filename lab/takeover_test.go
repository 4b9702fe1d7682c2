package lab_test

import (
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// briskOlsrd shortens a takeover, which waits for olsrd's last HELLOs to expire.
const briskOlsrd = "InterfaceDefaults\n{\nHelloInterval 0.5\nHelloValidityTime 5.0\nTcInterval 1.0\nHnaInterval 1.0\n}\n"

// startLegacy runs olsrd in both families. A gateway announces default routes, and a client's router the client.
func (tb testbed) startLegacy(n *mesh.Node, gateway bool, client *mesh.Host) {
	four, six := briskOlsrd, briskOlsrd
	if gateway {
		four, six = four+"Hna4\n{\n0.0.0.0 0.0.0.0\n}", six+"Hna6\n{\n:: 0\n}"
	}
	if client != nil {
		subnets := client.Subnets()
		four += fmt.Sprintf("Hna4\n{\n%v 255.255.255.0\n}", subnets[0].Addr())
		six += fmt.Sprintf("Hna6\n{\n%v %d\n}", subnets[1].Addr(), subnets[1].Bits())
	}
	tb.check(n.StartOlsrd(4, four), n.StartOlsrd(6, six))
}

// beginTakeover runs the command. The daemon that it leaves behind ends with the test.
func (tb testbed) beginTakeover(n *mesh.Node, flags ...string) *mesh.Process {
	command, err := n.Spawn("meshflow", append([]string{"takeover", "--instance", n.Instance, "--hook", "tc"}, flags...)...)
	tb.check(err)
	tb.Cleanup(func() {
		// Either daemon has the path of this node's olsrd files on its command line.
		pids, _ := exec.Command("pgrep", "-f", n.File(".olsrd")).Output()
		for pid := range strings.FieldsSeq(string(pids)) {
			number, _ := strconv.Atoi(pid)
			_ = syscall.Kill(number, syscall.SIGKILL)
		}
	})
	return command
}

// streamsBetween sends in both directions and families. The result stops them, and fails if a packet was lost.
func (tb testbed) streamsBetween(a, b *mesh.Node) (wantNoLoss func()) {
	var streams []*mesh.Stream
	for from, to := range map[*mesh.Node]*mesh.Node{a: b, b: a} {
		for _, address := range to.Addresses() {
			tb.await(func() error { return from.Ping(address) })
			stream, err := from.Stream(to, address, 10*time.Millisecond)
			tb.check(err)
			tb.Cleanup(func() { stream.Stop() })
			streams = append(streams, stream)
		}
	}
	return func() {
		tb.Helper()
		for _, stream := range streams {
			if stats := stream.Stop(); stats.Lost > 0 || stats.Sent == 0 {
				tb.Errorf("%d of %d packets between %s and %s are lost", stats.Lost, stats.Sent, a.Name, b.Name)
			}
		}
	}
}

// awaitSteadyRoutes waits until no route has changed for 15 s.
func (tb testbed) awaitSteadyRoutes() {
	watch, err := tb.WatchRoutes()
	tb.check(err)
	defer watch.Stop()
	changes, changedAt := watch.Changes(), time.Now()
	tb.await(func() error {
		if now := watch.Changes(); now != changes {
			changes, changedAt = now, time.Now()
		}
		if time.Since(changedAt) < 15*time.Second {
			return errors.New("routes keep changing")
		}
		return nil
	})
}

func TestTakingOverEveryRouterInTurnLosesNothing(t *testing.T) {
	needOlsrd(t)
	// The client's router, 4, is at the edge. The gateways 1 and 7 are equally far from it.
	links := [][2]int{{1, 2}, {2, 3}, {3, 4}, {3, 6}, {6, 7}, {2, 5}, {5, 6}}
	tb := newTestbed(t, topology.New(7, links...), "tc", "nft", "ip", "pgrep")
	edge, gateways := tb.Nodes[3], []*mesh.Node{tb.Nodes[0], tb.Nodes[6]}
	internet, err1 := tb.AddInternet()
	client, err2 := edge.AddClient()
	tb.check(err1, err2)
	for _, gateway := range gateways {
		_, err := gateway.AddUplink(internet, true)
		tb.check(err)
		tb.startLegacy(gateway, true, nil)
	}
	tb.startLegacy(edge, false, client)
	for _, i := range []int{1, 2, 4, 5} {
		tb.startLegacy(tb.Nodes[i], false, nil)
	}
	tb.await(tb.Converged)
	downloads, err := load.Serve(internet)
	tb.check(err)
	t.Cleanup(func() { downloads.Stop() })
	tb.awaitSteadyRoutes() // olsrd changes between equal gateways while its link qualities rise
	for _, server := range internet.Addresses() {
		tb.await(func() error { return client.Transfer(internet, server, 1000) })
		downloads.Chat(client, server)
	}
	wantNoLoss := tb.streamsBetween(edge, gateways[0])

	for _, i := range []int{3, 0, 2, 5, 6, 1, 4} {
		n := tb.Nodes[i]
		tb.check(tb.beginTakeover(n).Wait(t.Context(), 2*time.Minute), contains(wholeLog(n), "meshflow has taken over"))
		n.Stop() // olsrd's end was meant
		tb.awaitRoutes(n, "proto 77", "!metric 2 ")
	}
	wantNoLoss()
	tb.check(downloads.Stop()...)
}

func TestATakeoverChangesNothingIfTheSettingsDoNotFit(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "pgrep")
	n := tb.Nodes[0]
	tb.wantRefusal(n, "takeover", "olsrd is not running here")
	tb.startLegacy(n, true, nil)
	tb.startLegacy(tb.Nodes[1], false, nil)
	tb.await(tb.Converged)
	for settings, reason := range map[string]string{
		"hok = 1":        `unknown key "hok"`,
		"mesh = 'wlan9'": "olsrd runs on mesh0",
		"mesh = 'mesh0'": "olsrd announces",
		"mesh = 'mesh0'\nannounce = ['0.0.0.0/0', '::/0']\nolsr.metric = 'hops'": "olsrd uses another metric",
	} {
		tb.wantRefusal(n, "takeover "+strings.Join(tb.configure(n, settings), " "), "olsrd runs on, and nothing has changed", reason)
	}
	tb.await(tb.Converged)
}

func TestATakeoverGoesBackIfTheNeighborsDoNotStay(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "pgrep", "ip")
	n, neighbor := tb.Nodes[0], tb.Nodes[1]
	tb.startLegacy(n, false, nil)
	tb.startLegacy(neighbor, false, nil)
	tb.await(tb.Converged)
	command := tb.beginTakeover(n)
	for deadline := time.Now().Add(time.Minute); !strings.Contains(wholeLog(n), "meshflow runs.") && time.Now().Before(deadline); {
		tb.check(mesh.Pause(t.Context(), 20*time.Millisecond)) // tb.await would take olsrd's end for a crash
	}
	tb.check(tb.SetCut(n, neighbor, true))
	tb.check(command.Wait(t.Context(), 2*time.Minute))
	if command.End(syscall.SIGTERM) == nil {
		t.Fatal("the takeover succeeds without a neighbour")
	}
	n.Stop()
	tb.check(contains(wholeLog(n), "olsrd runs again", "have not returned"), tb.SetCut(n, neighbor, false))
	tb.await(tb.Converged)
	tb.awaitRoutes(n, "!proto 77")
	tb.wantRefusal(n, "status")
}
