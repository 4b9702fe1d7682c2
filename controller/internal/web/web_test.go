package web_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/fakemesh"
	"meshflow/controller/internal/rest"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/browser"
)

var screenshots = flag.String("screenshots", "", "write a picture of each view into this `folder`; overview.png is docs/map.png")

// show serves a mesh in a namespace, and opens the page.
func show(t *testing.T, mesh *fakemesh.Mesh) (tab browser.Tab, url string) {
	testenv.Root(t)
	ns := testenv.QuietNamespace(t)
	var l net.Listener
	testenv.Check(t, ns.Do(func() (err error) { l, err = net.Listen("tcp", "127.0.0.1:0"); return err }))
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- rest.Serve(ctx, l, nil, rest.Config{Mesh: mesh, Log: slog.Default()}) }()
	t.Cleanup(func() { stop(); testenv.Check(t, <-served) })
	tab, url = browser.Open(t, ns), fmt.Sprintf("http://%s/", l.Addr())
	tab.Load(url)
	return tab, url
}

func ninux(t *testing.T) (_ *fakemesh.Mesh, routers int) {
	text, err := os.ReadFile(testenv.Shared(t, "topologies/ninux-roma.json"))
	testenv.Check(t, err)
	var graph struct {
		Nodes []struct{}
		Links []struct {
			Source, Target int `json:",string"`
			Cost           float64
		}
	}
	testenv.Check(t, json.Unmarshal(text, &graph))
	mesh := fakemesh.New(len(graph.Nodes))
	for _, l := range graph.Links {
		if l.Cost < 4096 { // olsrd's cost of a broken link
			mesh.Join(l.Source, l.Target, l.Cost)
		}
	}
	return mesh, len(graph.Nodes)
}

type box struct{ X, Y, Width, Height float64 }

func boxes(tab browser.Tab, selector string) []box {
	const script = `[...document.querySelectorAll(%q)].map(e => e.getBoundingClientRect())
		.map(b => ({X: b.x, Y: b.y, Width: b.width, Height: b.height}))`
	return browser.Eval[[]box](tab, fmt.Sprintf(script, selector))
}

// overlaps ignores a pixel at the edges of a box, which neither symbols nor letters fill.
func (a box) overlaps(b box) bool {
	const slack = 1
	return a.X+slack < b.X+b.Width && b.X+slack < a.X+a.Width && a.Y+slack < b.Y+b.Height && b.Y+slack < a.Y+a.Height
}

// wantReadable checks that symbols and names are on the map and do not overlap. Only a selected router's name may.
func wantReadable(t *testing.T, tab browser.Tab, routers, leastNames int) {
	t.Helper()
	tab.AwaitCount("#map .router", routers)
	symbols, names, chart := boxes(tab, "#map .router .body"), boxes(tab, "#map text:not(.picked)"), boxes(tab, "#map")[0]
	t.Logf("%d of %d routers are named on a map of %.0f by %.0f", len(names), routers, chart.Width, chart.Height)
	if len(names) < leastNames {
		t.Errorf("want at least %d names", leastNames)
	}
	all := append(append(symbols, names...), boxes(tab, "#zoom")...)
	for i, a := range all {
		if !chart.overlaps(a) {
			t.Errorf("%+v is off the map", a)
		}
		for _, b := range all[:i] {
			if a.overlaps(b) {
				t.Errorf("%+v overlaps %+v", a, b)
			}
		}
	}
	if browser.Eval[bool](tab, "[document.documentElement, panel].some(e => e.scrollWidth > e.clientWidth)") {
		t.Error("the page scrolls sideways")
	}
}

func router(number int) string {
	return fmt.Sprintf(`[data-router="%v"] .body`, fakemesh.Address(number))
}

func TestARealMeshIsReadable(t *testing.T) {
	mesh, routers := ninux(t)
	tab, url := show(t, mesh)
	groups, _ := mesh.Multicast(t.Context())
	treeLinks := len(groups.Trees[0].Links)
	picture := func(name string) {
		if *screenshots != "" {
			tab.Screenshot(filepath.Join(*screenshots, name+".png"))
		}
	}
	tour := func(device string, leastNames int) {
		tab.Load(url)
		wantReadable(t, tab, routers, leastNames)
		tab.AwaitText("#panel", "this one, voter", "VLAN 7")
		tab.AwaitText("#panel", "is at 90%", "moved for congestion relief", "50% of its new connections", "10.9.0.0/24 → 0.0.0.0/0 takes")
		tab.AwaitText("#groups", "239.1.0.1", "2 Mbit/s")
		picture(device + "overview")
		tab.Load(url + "#group=239.1.0.1")
		tab.AwaitText("#panel", "Tree 239.200.7.9", "unicast", "carries a packet twice")
		tab.AwaitCount("#tree polyline", treeLinks)
		picture(device + "group")
		tab.Load(url + "#reservation=camera")
		tab.AwaitText("#panel", "It is met", "50 ms")
		tab.Load(url + "#flow=10.9.0.1,198.51.100.1")
		tab.AwaitText("#panel", "was at 97%", "OLSR alone")
		picture(device + "flow")
		tab.Load(url + "#router=10.0.0.10")
		tab.AwaitText("#panel", "It gets no flows, because its datapath does not run")
		picture(device + "problem")
		tab.Enter("#search", "10.0.0.100")
		tab.AwaitText("#panel", "Programmable", "wlan0", "10.9.0.0/24")
		picture(device + "router")
		tab.Choose("#scale", "load")
		tab.Click("#links tr:nth-child(2) a")
		tab.AwaitCount(".plot", 6)
		picture(device + "link")
		tab.Click("#panel h2 a:first-child")
		tab.Click("#path-from")
		tab.AwaitText("#panel h2", "Path from")
		tab.Enter("#search", "10.0.0.94")
		tab.AwaitText("#reason", "hops")
		wantReadable(t, tab, routers, 1)
		picture(device + "path")
	}
	tour("", routers/2)
	tab.Phone()
	tab.Prefer("dark")
	tour("phone-", 1)
	tab.Do(chromedp.TapXY(tab.Center(router(41))))
	tab.AwaitText("#panel", "10.0.0.41", "Legacy, gateway")
}

func TestTheMapFollowsTheMeshAndTheUser(t *testing.T) {
	const size, name = 12, `<img src=x onerror=alert(1)>`
	mesh := fakemesh.New(size)
	for number := range size {
		mesh.Join(number+1, (number+1)%size+1, 1)
	}
	tab, url := show(t, mesh)
	span := func() float64 {
		x1, y1 := tab.Center(router(1))
		x2, y2 := tab.Center(router(2))
		return math.Hypot(x2-x1, y2-y1)
	}
	wantAt := func(why string, x, y float64) {
		t.Helper()
		if gotX, gotY := tab.Center(router(1)); math.Hypot(gotX-x, gotY-y) > 1 {
			t.Errorf("%s, a router is at %.0f, %.0f and not at %.0f, %.0f", why, gotX, gotY, x, y)
		}
	}
	x, y := tab.Center(router(1))
	tab.Load(url)
	wantAt("after a reload", x, y)

	fitted := span()
	tab.Click("#zoom-out")
	if zoomed := span(); zoomed > 0.8*fitted {
		t.Errorf("zooming out took a link from %.0f to %.0f pixels", fitted, zoomed)
	}
	x, y = tab.Center(router(1))
	tab.Do(chromedp.MouseEvent(chromedp.MousePressed, 500, 400, chromedp.ButtonLeft),
		chromedp.MouseEvent(chromedp.MouseMoved, 540, 370, chromedp.ButtonLeft),
		chromedp.MouseEvent(chromedp.MouseReleased, 540, 370, chromedp.ButtonLeft))
	wantAt("after a drag", x+40, y-30)

	mesh.Add(fakemesh.Address(size+1), name)
	mesh.Join(size+1, 1, 5)
	mesh.Feed <- api.Event{At: time.Now(), Kind: "router-appeared", Router: fakemesh.Address(size + 1)}
	tab.AwaitText("#events", "router appeared "+name)
	tab.AwaitCount("#map .link.grade-3", 1)
	wantAt("after another has joined", x+40, y-30)
	tab.Enter("#search", " <IMG")
	tab.AwaitText("#panel h2", name)
	tab.AwaitCount("main img", 0)

	mesh.Add(fakemesh.Address(size+2), name)
	tab.AwaitText("#panel h2", "10.0.0.13") // the name no longer tells which
	tab.AwaitText("#panel dl", name)

	tab.Load(url + "#router=10.9.9.9")
	tab.AwaitText("#panel", "no router has the address 10.9.9.9")
}
