package lab_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/internal/testenv/browser"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// Routers 1, 2 and 4 are programmable, and 6 is a gateway. OLSR avoids the costly link from 1 to 3.
//
//	1 - 2 - 3 - 4 - 5
//	 \_____/     \ /
//	              6
func TestThePageShowsALiveMesh(t *testing.T) {
	g := topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 5}, [2]int{4, 6}, [2]int{5, 6}, [2]int{1, 3})
	tb := newTestbed(t, g, "tc", "chromium")
	home := tb.Nodes[0]

	// As the manual has it: keys for each router, and no address of the controller.
	for _, n := range []*mesh.Node{home, tb.Nodes[1], tb.Nodes[3]} {
		flags, err := exec.Command("meshflow-controller", "keys", n.Name, "--data-dir", home.ControllerDir(), "--out", tb.Dir).Output()
		tb.check(err)
		tb.start(n, strings.Fields(string(flags))...)
	}
	tb.start(tb.Nodes[2], "--olsr-link-cost", "any 10.0.0.1 x5")
	tb.start(tb.Nodes[4])
	tb.start(tb.Nodes[5], "--announce", "0.0.0.0/0")
	startController := func() *mesh.Process {
		p, err := home.StartController("--listen", "pssl:6655:0.0.0.0", "--http", "0.0.0.0:8080")
		tb.check(err)
		return p
	}
	controller := startController()
	tb.await(func() error { return home.Controls(3) })
	token, err := os.ReadFile(filepath.Join(home.ControllerDir(), "token"))
	tb.check(err)

	tab := browser.Open(t, home.Namespace)
	tab.Load("http://" + mesh.ControllerHTTP)
	tab.AwaitText("#panel", "6 routers 3 programmable 1 gateways 7 links")
	tab.AwaitCount("#map .router.programmable", 3)
	tab.AwaitCount(`#map .router.legacy.gateway[data-router="10.0.0.6"]`, 1)
	tab.AwaitCount(`#map [data-link="10.0.0.1,10.0.0.3"].grade-3`, 1)

	t.Log("a router")
	tab.Click(`[data-router="10.0.0.4"]`)
	tab.AwaitText("#interfaces", mesh.Interface)
	tab.AwaitCount(`#mprs a[title="10.0.0.3"]`, 1)

	t.Log("a link with traffic")
	stream, err := home.Stream(tb.Nodes[1], tb.Nodes[1].IPv4, 2*time.Millisecond)
	tb.check(err)
	tab.Click(`[data-link="10.0.0.1,10.0.0.2"]`)
	tab.AwaitCount(`.plot[data-measure="etx"] path`, 2)
	tb.await(func() error {
		rates := browser.Eval[string](tab, `document.querySelector('[data-measure="bits_per_second"] h3')?.textContent ?? ""`)
		if !regexp.MustCompile(`\d{3}.kbit|Mbit`).MatchString(rates) {
			return fmt.Errorf("the plot says %q", rates)
		}
		return nil
	})
	stream.Stop()

	t.Log("a path, before and after a change of metric")
	tab.Click(`[data-router="10.0.0.1"]`)
	tab.Click("#path-from")
	tab.AwaitText("#panel", "Pick the destination")
	tab.Click(`[data-router="10.0.0.5"]`)
	tab.AwaitText("#panel", "It is OLSR's path", "Chosen 4")
	tab.Choose("#metric", "hops")
	tab.AwaitCount("#login[open]", 1)
	tab.Enter("#token", "a-guess")
	tab.AwaitText("#refusal", "refused")
	tab.Enter("#token", strings.TrimSpace(string(token)))
	tab.AwaitText("#panel", "3 hops", "Chosen 3", "OLSR alone 4", "the controller")
	tab.Click(`#steps a[title="10.0.0.1"]`)
	tab.AwaitText("#flows", "10.0.0.5/32")

	t.Log("a cut link, a watch, and the other family")
	tab.Click(".close")
	tb.check(tb.SetCut(tb.Nodes[3], tb.Nodes[4], true))
	tb.check(home.API(http.MethodPut, "/api/v1/watches/trunk", map[string]any{"kind": "router", "router": home.IPv4}, nil))
	tab.AwaitCount(`[data-link="10.0.0.4,10.0.0.5"]`, 0)
	tab.AwaitText("#events", "link down")
	tab.AwaitText("#watches", "trunk", "bit/s")
	tab.Choose("#family", "ipv6")
	tab.AwaitCount(`#map [data-router^="2001:db8::"]`, 6)

	t.Log("from beyond loopback, and through a restart")
	tab.Load(fmt.Sprintf("http://%v:8080", home.IPv4))
	tab.AwaitCount("#login[open]", 1)
	tab.AwaitCount("#map .router", 0)
	tab.Enter("#token", strings.TrimSpace(string(token)))
	tab.AwaitCount("#map .router", 6)
	tb.check(controller.End(syscall.SIGTERM))
	tab.AwaitText("#state", "no connection")
	startController()
	tab.AwaitText("#state", "live")
	tb.await(func() error { return home.Controls(3) })
	tab.AwaitText("#panel", "6 routers 3 programmable", "trunk")
}
