package lab_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// startConfigured runs a router whose mesh interfaces are in its config file.
func (tb testbed) startConfigured(n *mesh.Node, lines ...string) *mesh.Process {
	return tb.startBare(n, tb.configure(n, lines...)...)
}

func TestSettingsThatCutARouterOffAreReverted(t *testing.T) {
	t.Parallel()
	for name, wrong := range map[string]string{"name": "mesh = 'mesh9'", "filter": "mesh = 'mesh0'\nolsr.filter = 'deny any'"} {
		t.Run(name, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(3, 1), "off", "ip")
			n := tb.Nodes[0]
			tb.startConfigured(n, "mesh = 'mesh0'")
			tb.start(tb.Nodes[1], "--announce", "192.168.2.0/24")
			tb.start(tb.Nodes[2])
			tb.awaitRoutes(n, "192.168.2.0/24")

			tb.configure(n, wrong)
			tb.once(n, "reload --revert-after 6s", "unless you run `meshflow confirm`")
			tb.awaitRoutes(n, "!192.168.2.0/24")
			tb.awaitRoutes(n, "192.168.2.0/24")
			tb.await(tb.Converged)
			tb.wantRefusal(n, "confirm", "it is too late")
			tb.wantRefusal(n, "reload", "were reverted")
			tb.wantRefusal(n, "doctor", "The config files are not in force")
		})
	}
}

func TestAWrongKeyIsRevertedAlthoughItsFileWasOverwritten(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off")
	n, host := tb.Nodes[0], tb.Nodes[1]
	keys := t.TempDir()
	tb.start(host)
	_, err := host.StartController("--listen", "pssl:7000:0.0.0.0")
	tb.check(err)
	var printed string
	tb.await(func() (err error) {
		printed, err = host.Run("env", "-C", keys, "meshflow-controller", "keys", "router", "--data-dir", host.ControllerDir())
		return err
	})
	tb.startConfigured(n, "mesh = 'mesh0'", "controller = 'ssl:10.0.0.2:7000'", "discovery.trust = 'none'", "[tls]",
		fmt.Sprintf("cert = %q\nkey = %q", filepath.Join(keys, "router.pem"), filepath.Join(keys, "router.key")),
		fmt.Sprintf("pin = %q", regexp.MustCompile(`sha256:\w+`).FindString(printed)))
	tb.awaitShown(n, "status", "connected as")

	tb.sh(n, "cd %s; openssl req -x509 -newkey ed25519 -nodes -subj /CN=router -keyout router.key -out router.pem", keys)
	tb.once(n, "reload --revert-after 5s", "the TLS files")
	tb.awaitNotShown(n, "status", "connected as")
	tb.awaitShown(n, "status", "connected as", "were reverted")
}

func TestTheOldSettingsReturnAfterACrashAndConfirmedOnesStay(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off", "ip")
	n, neighbor := tb.Nodes[0], tb.Nodes[1]
	daemon := tb.startConfigured(n, "mesh = 'mesh0'")
	tb.start(neighbor)
	tb.await(tb.Converged)
	tb.configure(n, "mesh = 'mesh9'")
	tb.wantRefusal(n, "reload", "no mesh interface that is up", "--force")
	tb.wantRefusal(n, "reload --force --revert-after=", "--revert-after")
	tb.once(n, "reload --revert-after 4s")
	_ = daemon.End(syscall.SIGKILL)
	tb.startConfigured(n, "mesh = 'mesh9'")
	tb.awaitShown(n, "status", "were reverted")
	tb.await(func() error { return errors.Join(tb.Converged(), n.Ping(neighbor.IPv4)) })

	tb.configure(n, "mesh = 'mesh0'", "announce = '192.168.1.0/24'")
	tb.once(n, "reload --revert-after 1h")
	tb.once(n, "status", "the old settings return in")
	tb.once(n, "confirm", "the new settings stay")
	tb.awaitNotShown(n, "status", "old settings")
	tb.awaitRoutes(neighbor, "192.168.1.0/24")
}
