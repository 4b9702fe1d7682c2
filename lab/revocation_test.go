package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A securedTestbed has routers with the mesh key "a", and with certificates for the controller on the first node.
type securedTestbed struct {
	testbed
	host  *mesh.Node
	flags map[*mesh.Node][]string
}

func newSecuredTestbed(t *testing.T, g *topology.Graph, tools ...string) securedTestbed {
	tb := securedTestbed{testbed: newTestbed(t, g, "off", append(tools, "ip")...), flags: map[*mesh.Node][]string{}}
	tb.host = tb.Nodes[0]
	for _, n := range tb.Nodes {
		flags, err := n.TLSFlags(tb.host)
		tb.check(err)
		tb.flags[n] = slices.Concat(flags, tb.key("a"), briskOLSR)
		tb.start(n, tb.flags[n]...)
	}
	return tb
}

func (tb securedTestbed) startSecureController(n *mesh.Node, flags ...string) {
	_, err := n.StartSecureController(flags...)
	tb.check(err)
}

// command runs meshflow-controller for the first node's controller.
func (tb securedTestbed) command(line string) (string, error) {
	return tb.host.RunController(append(strings.Fields(line), "--data-dir", tb.host.ControllerDir())...)
}

func (tb securedTestbed) wantDone(line string, parts ...string) {
	tb.Helper()
	out, err := tb.command(line)
	tb.check(err, contains(out, parts...))
}

func (tb securedTestbed) wantStopped(line string, parts ...string) {
	tb.Helper()
	out, err := tb.command(line)
	if err == nil {
		tb.Fatalf("%s succeeds: %s", line, out)
	}
	tb.check(contains(out, parts...))
}

func (tb securedTestbed) awaitConnected(routers int) {
	tb.Helper()
	tb.await(func() error { return tb.host.Controls(routers) })
}

func TestAKeyChangeStrandsNobodyBySurpriseAndOutlastsAReboot(t *testing.T) {
	tb := newSecuredTestbed(t, topology.New(5, [2]int{1, 2}, [2]int{1, 3}, [2]int{3, 4}, [2]int{1, 5}))
	member, stolen, behind, absent := tb.Nodes[1], tb.Nodes[2], tb.Nodes[3], tb.Nodes[4]
	rekey := "rekey " + filepath.Join(tb.Dir, "next.key")
	tb.startSecureController(tb.host)
	tb.awaitConnected(5)
	tb.await(tb.Converged)

	absent.Stop()
	tb.awaitConnected(4)
	tb.wantStopped(rekey, `10.0.0.5 n5: "it is not connected"`, "no router signs with the new key yet")
	tb.start(absent, tb.flags[absent]...)
	tb.awaitConnected(5)

	tb.wantStopped("keys --revoke 10.0.0.3", "which for 10.0.0.3 is n3")
	tb.wantStopped("keys --revoke n3 typo", "The router n3, at 10.0.0.3, is revoked", "check the spelling: typo")
	tb.wantStopped(rekey, "n3 is revoked, and may hold this key")
	tb.wantStopped("rekey "+tb.key("a")[1], "n3 is revoked, and may hold this key")
	tb.check(os.Remove(filepath.Join(tb.Dir, "next.key")))
	tb.awaitConnected(4)
	tb.awaitFinding(stolen, "refuses this router's certificate")
	tb.wantStopped(rekey, "10.0.0.4 n4: \"it gets the key, but all its paths")
	tb.wantDone(rekey+" --force", "10.0.0.4 n4")
	tb.awaitRoutes(member, "10.0.0.5 ", "!10.0.0.3 ", "!10.0.0.4 ")

	t.Log("without the controller, a reboot keeps the new key although the file has the old")
	tb.host.Stop()
	member.Stop()
	tb.start(tb.host, tb.flags[tb.host]...)
	tb.start(member, tb.flags[member]...)
	tb.awaitRoutes(member, "10.0.0.5 ")
	tb.awaitAuth(tb.host, func(s authStatus) bool { return s.WrongKey > 10 })
	tb.awaitRoutes(member, "!10.0.0.3 ")
	key, err := os.ReadFile(filepath.Join(tb.Dir, "next.key"))
	if err != nil || strings.Contains(wholeLog(tb.host)+wholeLog(behind), strings.TrimSpace(string(key))) {
		t.Error("a log holds the key", err)
	}
}

func TestARevokedControllerLosesTheClusterAndTheRouters(t *testing.T) {
	tb := newSecuredTestbed(t, topology.New(5, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 3}, [2]int{1, 4}, [2]int{1, 5}), "cp")
	second, stolen, router, absent := tb.Nodes[1], tb.Nodes[2], tb.Nodes[3], tb.Nodes[4]
	for name, n := range map[string]*mesh.Node{"east": second, "west": stolen} {
		tb.wantDone(fmt.Sprint("keys --controller ", name, " --out ", tb.Dir))
		tb.check(os.Rename(filepath.Join(tb.Dir, name), n.ControllerDir()))
	}
	tb.sh(stolen, "cp -r %s %[1]s.copy; rm %[1]s.copy/cluster.pem %[1]s.copy/peers", stolen.ControllerDir())
	for _, n := range tb.Nodes[:3] {
		tb.startSecureController(n)
	}
	awaitCluster := func(n *mesh.Node, want string) {
		t.Helper()
		tb.await(func() error {
			var cluster struct{ Controllers []struct{ Store string } }
			return errors.Join(n.API(http.MethodGet, "/api/v1/cluster", nil, &cluster), contains(fmt.Sprint(cluster), want))
		})
	}
	awaitControllers := func(n *mesh.Node, want int) {
		t.Helper()
		tb.await(func() error {
			all, err := n.ControllerStatuses()
			if connected := slices.DeleteFunc(all, func(c mesh.ControllerStatus) bool { return c.Role == "" }); len(connected) != want {
				return fmt.Errorf("%s is connected to %v: %w", n.Name, connected, err)
			}
			return nil
		})
	}
	awaitCluster(tb.host, "[{voter} {voter} {voter}]")
	awaitControllers(router, 3)
	awaitControllers(absent, 3)

	t.Log("a router's revocation reaches every controller")
	tb.wantDone("keys --revoke n4")
	awaitControllers(router, 0)
	tb.check(second.API(http.MethodDelete, "/api/v1/revocations/n4", nil, nil))
	awaitControllers(router, 3)

	absent.Stop()
	stolen.Crash()
	tb.wantDone("keys --revoke west", "The controller west is revoked")
	tb.await(func() error { return contains(wholeLog(router), "renewed their keys") })
	awaitCluster(second, "[{voter} {voter}]")
	tb.await(func() error {
		return second.API(http.MethodPut, "/api/v1/metric", map[string]string{"metric": "hops"}, nil)
	})
	tb.start(absent, tb.flags[absent]...)
	tb.await(func() error { return contains(wholeLog(absent), "renewed their keys") })
	awaitControllers(absent, 2)

	t.Log("the thief runs a controller with the old keys, and makes a router's certificate with them")
	out, err := stolen.RunController("keys", "forged", "--data-dir", stolen.ControllerDir()+".copy", "--out", tb.Dir)
	tb.check(err)
	tb.start(stolen, slices.Concat(strings.Fields(strings.SplitN(out, "\n", 2)[1]), tb.key("a"), briskOLSR)...)
	tb.startSecureController(stolen, "--data-dir", stolen.ControllerDir()+".copy")
	tb.awaitShown(router, "status", "is not pinned")
	tb.await(func() error { return contains(wholeLog(tb.host), `\"forged\" was not in use`) })
	awaitControllers(router, 2)
}

func TestARouterWithANewCertificateAndTheOldPinLearnsTheNew(t *testing.T) {
	tb := newSecuredTestbed(t, topology.Grid(2, 1))
	n := tb.Nodes[1]
	tb.startSecureController(tb.host)
	tb.awaitConnected(2)
	n.Stop()
	tb.wantDone("keys --renew", "restart with new keys")
	tb.await(func() error { return contains(wholeLog(tb.host), "renewed their keys") })
	tb.check(os.Remove(filepath.Join(tb.Dir, "n2.pem")), os.Remove(filepath.Join(tb.Dir, "n2.key")))
	tb.wantDone("keys n2 --out " + tb.Dir)
	tb.start(n, tb.flags[n]...)
	tb.await(func() error { return contains(wholeLog(n), "the old ones are trusted no more") })
	tb.awaitConnected(2)
}

func TestTheAPIServesHTTPSByTheControllersAuthority(t *testing.T) {
	tb := newSecuredTestbed(t, topology.Grid(2, 1), "curl")
	tb.startSecureController(tb.host, "--https", "0.0.0.0:8443")
	tb.awaitConnected(2)
	var made struct{ Token string }
	tb.check(tb.host.API(http.MethodPost, "/api/v1/tokens", map[string]any{"id": "wall", "read_only": true}, &made))
	const curl = "curl -sS --noproxy '*' --cacert %s/authority.crt -H 'Authorization: Bearer %s' https://%v:8443/api/v1/metric"
	tb.check(contains(tb.sh(tb.Nodes[1], curl, tb.host.ControllerDir(), made.Token, tb.host.IPv4), "etx"))
	tb.check(contains(tb.sh(tb.Nodes[1], curl, tb.host.ControllerDir(), "guess", tb.host.IPv4), "the token is wrong"))
}
