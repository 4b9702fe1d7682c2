package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"syscall"
	"testing"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// An egressTestbed has a client's router between two gateways with NAT. A legacy router lies before the far one.
type egressTestbed struct {
	testbed
	access, near, far *mesh.Node
	client, internet  *mesh.Host
	uplinks           map[*mesh.Node]*mesh.Uplink
	downloads         *load.Downloads
	router            *mesh.Process // of access
	controller        *mesh.Process
}

func newEgressTestbed(t *testing.T, hook string) *egressTestbed {
	tb := &egressTestbed{testbed: newTestbed(t, topology.Grid(4, 1), hook, "nft")}
	tb.near, tb.access, tb.far = tb.Nodes[0], tb.Nodes[1], tb.Nodes[3]
	tb.addClientAndUplinks()
	for _, gateway := range []*mesh.Node{tb.near, tb.far} {
		tb.start(gateway, "--discovery-trust", "any", "--announce", "0.0.0.0/0", "--announce", "::/0")
	}
	tb.startAccess()
	tb.start(tb.Nodes[2], "--hook", "off")
	tb.startController()
	return tb
}

// addClientAndUplinks gives access its client, and both gateways an uplink with NAT to a server.
func (tb *egressTestbed) addClientAndUplinks() {
	var errs [5]error
	tb.uplinks = map[*mesh.Node]*mesh.Uplink{}
	tb.internet, errs[0] = tb.AddInternet()
	tb.client, errs[1] = tb.access.AddClient()
	tb.uplinks[tb.near], errs[2] = tb.near.AddUplink(tb.internet, true)
	tb.uplinks[tb.far], errs[3] = tb.far.AddUplink(tb.internet, true)
	tb.downloads, errs[4] = load.Serve(tb.internet)
	tb.check(errs[:]...)
	tb.Cleanup(func() { tb.downloads.Stop() })
}

func (tb *egressTestbed) startAccess() {
	tb.router = tb.start(tb.access, append(tb.client.Announce(), "--discovery-trust", "any")...)
}

func (tb *egressTestbed) startController() {
	var err error
	tb.controller, err = tb.near.StartController()
	tb.check(err)
	tb.await(func() error { return errors.Join(tb.near.Controls(3), tb.Converged()) })
}

func (tb *egressTestbed) setRule(action string, gateway *mesh.Node) {
	for family, address := range gateway.Addresses() {
		tb.check(tb.near.API(http.MethodPut, fmt.Sprint("/api/v1/gateway-rules/", family), map[string]any{
			"source": tb.client.Addresses()[family], "action": action, "gateway": address,
		}, nil))
	}
}

// open returns a connection in each family, as soon as new ones take a gateway.
func (tb *egressTestbed) open(gateway *mesh.Node) (connections []*load.Connection) {
	tb.Helper()
	for _, server := range tb.internet.Addresses() {
		tb.await(func() error {
			c, err := tb.downloads.Dial(tb.client, server)
			if err != nil {
				return err
			}
			if err := tb.checkGateway(gateway, c); err != nil {
				return errors.Join(err, c.Close())
			}
			connections = append(connections, c)
			return nil
		})
	}
	return connections
}

func (tb *egressTestbed) checkGateway(gateway *mesh.Node, connections ...*load.Connection) error {
	for _, c := range connections {
		if seen, err := c.Get(1000); err != nil || !slices.Contains(tb.uplinks[gateway].Outside, seen) {
			return fmt.Errorf("the server sees %v, not %v: %w", seen, tb.uplinks[gateway].Outside, err)
		}
	}
	return nil
}

func TestAConnectionKeepsItsGatewayWhateverBecomesOfRulesAndDaemons(t *testing.T) {
	tb := newEgressTestbed(t, "tc")
	first := tb.open(tb.near)
	tb.setRule("pin", tb.far)
	second := tb.open(tb.far)
	wantGatewaysKept := func() { t.Helper(); tb.check(tb.checkGateway(tb.near, first...), tb.checkGateway(tb.far, second...)) }
	wantGatewaysKept()
	tb.once(tb.access, "status", "EXIT CONNECTIONS", tb.far.IPv4.String())

	tb.setRule("block", tb.far)
	tb.open(tb.near)
	wantGatewaysKept()

	tb.setRule("block", tb.near)
	tb.open(tb.far)
	tb.check(tb.controller.End(syscall.SIGTERM))
	tb.open(tb.near)
	wantGatewaysKept()

	_ = tb.router.End(syscall.SIGKILL)
	wantGatewaysKept()
	tb.startAccess()
	tb.wantHook(tb.access, "tc")
	wantGatewaysKept()

	t.Log("a daemon that crashes early has saved no routes")
	_ = tb.router.End(syscall.SIGKILL)
	tb.check(os.RemoveAll("/run/meshflow/" + tb.access.Instance + ".olsr"))
	tb.startAccess()
	tb.wantHook(tb.access, "tc")
	wantGatewaysKept()

	t.Log("the rule outlasts the controller, but not its gateway")
	tb.startController()
	tb.open(tb.far)
	wantGatewaysKept()
	tb.far.Stop()
	tb.open(tb.near)
}

func TestFullPacketsCrossATunnel(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newEgressTestbed(t, hook)
		tb.setRule("pin", tb.far)
		tb.open(tb.far)
		before, _ := tb.uplinks[tb.far].Bytes()
		for _, server := range tb.internet.Addresses() {
			tb.check(tb.client.Transfer(tb.internet, server, 1<<20))
			// One that may be fragmented, and is.
			tb.await(func() error {
				_, err := tb.client.Run("ping", "-c", "1", "-W", "1", "-M", "dont", "-s", "3000", server.String())
				return err
			})
		}
		if after, err := tb.uplinks[tb.far].Bytes(); after-before < 2<<20 {
			t.Errorf("the pinned gateway carried %d bytes: %v", after-before, err)
		}
		tb.awaitPathMTU(tb.client, tb.internet.IPv4, 1392)
	})
}

// The scenarios' own limits hold only on an idle machine, so this checks lower ones.
// It is not parallel, because the figures are throughputs: only its subtests share the machine.
func TestTheControllerEngineersTraffic(t *testing.T) {
	testenv.Tools(t, "nft")
	for _, c := range []struct {
		scenario, queue, figure string
		least                   float64
	}{
		{"balance", "fifo", "goodput_against_olsr", 1.2},
		{"relay-saturation", "fifo", "throughput_against_olsr", 1.1},
		{"gateway-saturation", "fifo", "throughput_against_olsr", 1.1},
		{"reserve", "fair", "after_failure_rate_percent_controller", 70}, // through full FIFOs, routers can take minutes to reconnect
	} {
		t.Run(c.scenario, func(t *testing.T) {
			t.Parallel()
			res := runScenario(t, c.scenario, "--rounds", "1", "--queue", c.queue)
			if spread, _ := res.Figures[c.figure].(map[string]any); spread == nil || spread["median"].(float64) < c.least {
				t.Error(res.Misses)
			}
		})
	}
}
