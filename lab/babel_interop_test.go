package lab_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A babelSpeaker is one of the three daemons. It announces the node's addresses and its static routes.
type babelSpeaker struct {
	start func(tb testbed, n *mesh.Node, linkType string, rxcost int)
	// metrics lists the selected routes, each as "PREFIX SOURCE METRIC".
	metrics func(n *mesh.Node) ([]string, error)
}

var meshflowSpeaker = babelSpeaker{
	start: func(tb testbed, n *mesh.Node, linkType string, rxcost int) {
		settings := fmt.Sprintf("any type=%s rxcost=%d split-horizon=false", linkType, rxcost)
		tb.startBabel(n, "--babel-interface", settings, "--babel-import", "proto static")
	},
	metrics: func(n *mesh.Node) (metrics []string, err error) {
		out, err := n.Show("routes")
		return findMetrics(out, `(?m)^(\S+) +(\S+) +\S+ +mesh0 +(\d+) .*installed`), err
	},
}

var babeldSpeaker = babelSpeaker{
	start: func(tb testbed, n *mesh.Node, linkType string, rxcost int) {
		settings := fmt.Sprintf("interface mesh0 type %s rxcost %d split-horizon false hello-interval 0.5", linkType, rxcost)
		tb.check(n.StartBabeld(settings, "redistribute proto 4", "local-path "+n.File(".ctl")))
	},
	metrics: func(n *mesh.Node) ([]string, error) {
		conn, err := net.Dial("unix", n.File(".ctl"))
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		_, err = io.WriteString(conn, "dump\nquit\n")
		out, _ := io.ReadAll(conn)
		return findMetrics(string(out), `prefix (\S+) from (\S+) installed yes id \S+ metric (\d+)`), err
	},
}

const birdConfig = `router id %v;
ipv6 sadr table sadr6;
protocol device {}
protocol static { ipv4; route %[1]v/32 via "mesh0"; }
protocol static { ipv6 sadr; route %v/128 from ::/0 via "mesh0"; route ::/0 from %s via "mesh0"; }
protocol kernel { ipv4 { export where source = RTS_BABEL; }; }
protocol kernel { ipv6 sadr { export where source = RTS_BABEL; }; }
protocol babel {
	ipv4 { export all; };
	ipv6 sadr { export all; };
	interface "mesh0" { type %s; rxcost %d; hello interval 500 ms; %s };
}
`

func (tb testbed) startBird(n *mesh.Node, linkType string, rxcost int, interfaceOptions string) {
	tb.sh(n, "sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
	config := fmt.Sprintf(birdConfig, n.IPv4, n.IPv6, sourceOf(n), linkType, rxcost, interfaceOptions)
	tb.check(os.WriteFile(n.File(".bird"), []byte(config), 0o600))
	_, err := n.Spawn("bird", "-f", "-c", n.File(".bird"), "-s", n.File(".ctl"))
	tb.check(err)
}

var birdSpeaker = babelSpeaker{
	start: func(tb testbed, n *mesh.Node, linkType string, rxcost int) {
		tb.startBird(n, linkType, rxcost, "")
	},
	metrics: func(n *mesh.Node) ([]string, error) {
		out, err := n.Run("birdc", "-s", n.File(".ctl"), "show route")
		return findMetrics(out, `(?m)^(\S+)(?: from (\S+))? +unicast \[babel.*\* \(130/(\d+)\)`), err
	},
}

// findMetrics takes a pattern with three groups.
func findMetrics(text, pattern string) (metrics []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		if !strings.HasPrefix(m[2], "fd") {
			m[2] = "any"
		}
		if !strings.HasPrefix(m[1], "fd6d:") { // meshflow's markers
			metrics = append(metrics, strings.Join(m[1:], " "))
		}
	}
	slices.Sort(metrics)
	return metrics
}

// sourceOf returns the prefix whose packets leave the mesh at a node.
func sourceOf(n *mesh.Node) string { return fmt.Sprintf("fd0%d::/48", n.IPv4.As4()[3]) }

func TestBabelAmongBabeldAndBirdFindsTheMetricsOfBabeldAlone(t *testing.T) {
	t.Parallel()
	// Each daemon has each other one, and meshflow also itself, as a neighbour.
	speakers := []babelSpeaker{meshflowSpeaker, babeldSpeaker, birdSpeaker, birdSpeaker, meshflowSpeaker, meshflowSpeaker}
	for linkType, rxcosts := range map[string][]int{"wired": {96, 700, 96, 200, 50, 96}, "wireless": {256, 256, 256, 256, 256, 256}} {
		t.Run(linkType, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(3, 2), "tc", "babeld", "bird", "birdc", "ip", "sysctl")
			alone, err := mesh.New(t.Context(), tb.Graph, "off")
			tb.check(err)
			t.Cleanup(func() { tb.check(alone.Close()) })
			for i, speaker := range speakers {
				for n, speaker := range map[*mesh.Node]babelSpeaker{tb.Nodes[i]: speaker, alone.Nodes[i]: babeldSpeaker} {
					tb.sh(n, "ip route add ::/0 from %s dev mesh0 proto static", sourceOf(n))
					speaker.start(tb, n, linkType, rxcosts[i])
				}
			}
			tb.await(func() (faults error) {
				for i, speaker := range speakers {
					want, wantErr := babeldSpeaker.metrics(alone.Nodes[i])
					got, gotErr := speaker.metrics(tb.Nodes[i])
					if diff := cmp.Diff(want, got); diff != "" || len(want) != 3*(len(speakers)-1) {
						faults = errors.Join(faults, wantErr, gotErr,
							fmt.Errorf("node %d, against %d routes of babeld: %s", i+1, len(want), diff))
					}
				}
				return faults
			})
			tb.await(tb.Converged)
			for _, p := range tb.Pairs() {
				tb.await(func() error { return errors.Join(p.From.Ping(p.To.IPv4), p.From.Ping(p.To.IPv6)) })
				tb.check(contains(tb.sh(p.From, "ip -6 route"), "default from "+sourceOf(p.To)+" via fe80:"))
			}
			tb.once(tb.Nodes[4], "status --json", `"malformed": 0`)
		})
	}
}

func TestTsharkReadsAllOfBabel(t *testing.T) {
	tb := newTestbed(t, pentagon, "off", "tshark", "ip")
	n, origin := tb.Nodes[0], tb.Nodes[1]
	tap := testenv.Tap(t, n.Namespace, tb.meshIndex(n), true)
	tb.sh(origin, "ip route add fd00:1::/32 dev mesh0 proto static")
	tb.startAllBabel("--babel-interface", "any timestamps=true", "--babel-import", "proto static src-prefix fd02::/48")
	tb.awaitShown(n, "routes", "fd00:1::/32 fd02::/48")
	tb.check(tb.SetCut(n, origin, true)) // the way round needs a new seqno
	tb.awaitRelay(n, tb.Nodes[4], origin)
	n.Stop()

	frames := tap.Drain()
	if bad := tb.dissect(frames, "udp.port == 6696 && (!babel || _ws.malformed || _ws.expert)", "_ws.col.Info"); len(bad) > 0 {
		t.Errorf("tshark cannot read %q", bad)
	}
	tb.check(contains(fmt.Sprint(tb.dissect(frames, "babel", "babel.message.type")), "[10 4 5 6 7 8 9]"))
	tb.check(contains(fmt.Sprint(tb.dissect(frames, "babel", "babel.subtlv.type")), "[1 128 3]"))
}
