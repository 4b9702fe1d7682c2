package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"syscall"
	"testing"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A street has a client's router between two gateways with NAT. A legacy router lies before the far one.
type street struct {
	testbed
	access, near, far *mesh.Node
	client, internet  *mesh.Host
	uplinks           map[*mesh.Node]*mesh.Uplink
	downloads         *load.Downloads
	router            *mesh.Process // of access
	controller        *mesh.Process
}

func newStreet(t *testing.T, hook string) *street {
	s := &street{testbed: newTestbed(t, topology.Grid(4, 1), hook, "nft"), uplinks: map[*mesh.Node]*mesh.Uplink{}}
	s.near, s.access, s.far = s.Nodes[0], s.Nodes[1], s.Nodes[3]
	var errs [3]error
	s.internet, errs[0] = s.AddInternet()
	s.client, errs[1] = s.access.AddClient()
	s.check(errs[:]...)
	for _, gateway := range []*mesh.Node{s.near, s.far} {
		s.uplinks[gateway], errs[0] = gateway.AddUplink(s.internet, true)
		s.start(gateway, "--discovery-trust", "any", "--announce", "0.0.0.0/0", "--announce", "::/0")
		s.check(errs[0])
	}
	s.startAccess()
	s.start(s.Nodes[2], "--hook", "off")
	s.downloads, errs[2] = load.Serve(s.internet)
	s.check(errs[2])
	t.Cleanup(func() { s.downloads.Stop() })
	s.startController()
	return s
}

func (s *street) startAccess() {
	s.router = s.start(s.access, append(s.client.Announce(), "--discovery-trust", "any")...)
}

func (s *street) startController() {
	var err error
	s.controller, err = s.near.StartController()
	s.check(err)
	s.await(func() error { return errors.Join(s.near.Controls(3), s.Converged()) })
}

func (s *street) rule(action string, gateway *mesh.Node) {
	for family, address := range gateway.Addresses() {
		s.check(s.near.API(http.MethodPut, fmt.Sprint("/api/v1/gateway-rules/", family), map[string]any{
			"source": s.client.Addresses()[family], "action": action, "gateway": address,
		}, nil))
	}
}

// open returns a connection in each family, as soon as new ones take a gateway.
func (s *street) open(gateway *mesh.Node) (connections []*load.Connection) {
	s.Helper()
	for _, server := range s.internet.Addresses() {
		s.await(func() error {
			c, err := s.downloads.Dial(s.client, server)
			if err != nil {
				return err
			}
			if err := s.takes(gateway, c); err != nil {
				return errors.Join(err, c.Close())
			}
			connections = append(connections, c)
			return nil
		})
	}
	return connections
}

func (s *street) takes(gateway *mesh.Node, connections ...*load.Connection) error {
	for _, c := range connections {
		if seen, err := c.Get(1000); err != nil || !slices.Contains(s.uplinks[gateway].Outside, seen) {
			return fmt.Errorf("the server sees %v, not %v: %w", seen, s.uplinks[gateway].Outside, err)
		}
	}
	return nil
}

func TestAConnectionKeepsItsGatewayWhateverBecomesOfRulesAndDaemons(t *testing.T) {
	s := newStreet(t, "tc")
	first := s.open(s.near)
	s.rule("pin", s.far)
	second := s.open(s.far)
	intact := func() { t.Helper(); s.check(s.takes(s.near, first...), s.takes(s.far, second...)) }
	intact()
	s.once(s.access, "status", "EXIT CONNECTIONS", s.far.IPv4.String())

	s.rule("block", s.far)
	s.open(s.near)
	intact()

	s.rule("block", s.near)
	s.open(s.far)
	s.check(s.controller.End(syscall.SIGTERM))
	s.open(s.near)
	intact()

	_ = s.router.End(syscall.SIGKILL)
	intact()
	s.startAccess()
	s.wantHook(s.access, "tc")
	intact()

	t.Log("the rule outlasts the controller, but not its gateway")
	s.startController()
	s.open(s.far)
	intact()
	s.far.Stop()
	s.open(s.near)
}

func TestFullPacketsCrossATunnel(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		s := newStreet(t, hook)
		s.rule("pin", s.far)
		s.open(s.far)
		before, _ := s.uplinks[s.far].Bytes()
		for _, server := range s.internet.Addresses() {
			s.check(s.client.Transfer(s.internet, server, 1<<20))
			// One that may be fragmented, and is.
			s.await(func() error {
				_, err := s.client.Run("ping", "-c", "1", "-W", "1", "-M", "dont", "-s", "3000", server.String())
				return err
			})
		}
		if after, err := s.uplinks[s.far].Bytes(); after-before < 2<<20 {
			t.Errorf("the pinned gateway carried %d bytes: %v", after-before, err)
		}
		s.awaitPathMTU(s.client, s.internet.IPv4, 1392)
	})
}

// How quickly and how much is the scenarios' to judge, on a machine that is not busy testing.
func TestTheControllerEngineersTraffic(t *testing.T) {
	testenv.Tools(t, "nft")
	t.Parallel()
	for _, c := range []struct {
		scenario, figure string
		least            float64
	}{
		{"balance", "goodput_against_olsr", 1.2},
		{"relay-saturation", "throughput_against_olsr", 1.1},
		{"gateway-saturation", "throughput_against_olsr", 1.1},
		{"reserve", "after_failure_rate_percent_controller", 70},
	} {
		t.Run(c.scenario, func(t *testing.T) {
			t.Parallel()
			res := runScenario(t, c.scenario, "--rounds", "1")
			if spread, _ := res.Figures[c.figure].(map[string]any); spread == nil || spread["median"].(float64) < c.least {
				t.Error(res.Misses)
			}
		})
	}
}
