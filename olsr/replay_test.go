package olsr

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

type datagram struct {
	at   time.Time
	from netip.Addr
	data []byte
}

func readCapture(t testing.TB, name string) (all []datagram) {
	file, err := os.ReadFile(filepath.Join("testdata", name))
	testenv.Check(t, err)
	reader, err := pcapgo.NewReader(bytes.NewReader(file))
	testenv.Check(t, err)
	for p := range gopacket.NewPacketSource(reader, layers.LayerTypeEthernet).Packets() {
		from, _ := netip.AddrFromSlice(p.NetworkLayer().NetworkFlow().Src().Raw())
		all = append(all, datagram{p.Metadata().Timestamp, from, p.TransportLayer().LayerPayload()})
	}
	return all
}

// replay plays a capture to a router in the recorder's place. It calls observe
// after each datagram.
func replay(t *testing.T, name string, metric Metric, main netip.Addr, observe func(*Router)) *Router {
	capture, config := readCapture(t, name), DefaultConfig()
	config.Metric = metric
	r := New(config, main, 1, capture[0].at)
	r.SetInterfaces([]Interface{{Name: "w0", Addr: main, MTU: 1500}}, capture[0].at)
	for _, d := range capture {
		runUntil(t, r, d.at)
		testenv.Check(t, r.Receive("w0", d.from, d.data, d.at))
		if observe != nil {
			observe(r)
		}
	}
	runUntil(t, r, capture[len(capture)-1].at.Add(time.Second))
	return r
}

func runUntil(t testing.TB, r *Router, end time.Time) (sent []wire.Message) {
	for !r.Next().After(end) {
		packets, _ := r.Tick(r.Next())
		for _, p := range packets {
			packet, err := wire.Parse(p.Data, r.addrSize())
			testenv.Check(t, err)
			sent = append(sent, packet.Messages...)
		}
	}
	return sent
}

// A row has the fields that any of jsoninfo's tables use.
type row struct {
	IPAddress, LastHopIP, DestinationIP, Destination, Gateway string
	Symmetric, IsMultiPointRelay, MultiPointRelaySelector     bool
	Willingness, Genmask, Metric                              int
	TCEdgeCost                                                float64
	TwoHopNeighbors                                           []string
	Main                                                      *row
	Aliases                                                   []row
}

func olsrdTable(t *testing.T, dir, name string) (rows []row) {
	text, err := os.ReadFile(filepath.Join("testdata", dir, name+".json"))
	testenv.Check(t, err)
	var tables map[string]json.RawMessage
	testenv.Check(t, json.Unmarshal(text, &tables))
	testenv.Check(t, json.Unmarshal(tables[name], &rows))
	if len(rows) == 0 {
		t.Fatalf("olsrd's table %s is empty", name)
	}
	return rows
}

func TestReplayGivesOlsrdsTables(t *testing.T) {
	metrics := map[string]Metric{"lq-ipv4": MetricETX, "lq-ipv6": MetricETX, "lq-ffeth-ipv4": MetricETXEther, "rfc-ipv4": MetricHops}
	for dir, metric := range metrics {
		t.Run(dir, func(t *testing.T) {
			main := netip.MustParseAddr("10.0.0.1")
			if dir == "lq-ipv6" {
				main = netip.MustParseAddr("2001:db8::1")
			}
			r := replay(t, dir+"/n1.pcap", metric, main, nil)
			// Our own links are 30 s old where olsrd's were 90, and olsrd's costs mean nothing in RFC mode.
			edge := func(from, to string, cost float64) string {
				if from == main.String() || metric == MetricHops {
					return fmt.Sprintln("edge", from, to)
				}
				return fmt.Sprintf("edge %s %s %.2f", from, to, cost)
			}
			var got, want []string
			for _, n := range r.Neighbors() {
				got = append(got, fmt.Sprintln("neighbor", n.Addr, n.Symmetric, n.Willingness, n.MPR, n.Selector))
				for _, far := range n.TwoHop {
					got = append(got, fmt.Sprintln("2hop", n.Addr, far))
				}
			}
			for _, n := range r.Topology() {
				for _, e := range n.Edges {
					got = append(got, edge(n.Addr.String(), e.To.String(), e.Cost.ETX()))
				}
				for _, p := range n.Networks {
					got = append(got, fmt.Sprintln("hna", n.Addr, p.Addr(), p.Bits()))
				}
				for _, a := range n.Aliases {
					got = append(got, fmt.Sprintln("mid", n.Addr, a))
				}
			}
			for _, route := range r.Routes() {
				got = append(got, fmt.Sprintln("route", route.Prefix.Addr(), route.Prefix.Bits(), route.Gateway, route.Hops))
			}

			for _, n := range olsrdTable(t, dir, "neighbors") {
				line := fmt.Sprintln("neighbor", n.IPAddress, n.Symmetric, n.Willingness, n.IsMultiPointRelay, n.MultiPointRelaySelector)
				want = append(want, line)
			}
			for _, n := range olsrdTable(t, dir, "2hop") {
				for _, far := range n.TwoHopNeighbors {
					want = append(want, fmt.Sprintln("2hop", n.IPAddress, far))
				}
			}
			for _, e := range olsrdTable(t, dir, "topology") {
				want = append(want, edge(e.LastHopIP, e.DestinationIP, e.TCEdgeCost))
			}
			for _, h := range olsrdTable(t, dir, "hna") {
				want = append(want, fmt.Sprintln("hna", h.Gateway, h.Destination, h.Genmask))
			}
			for _, m := range olsrdTable(t, dir, "mid") {
				for _, a := range m.Aliases {
					want = append(want, fmt.Sprintln("mid", m.Main.IPAddress, a.IPAddress))
				}
			}
			for _, route := range olsrdTable(t, dir, "routes") {
				want = append(want, fmt.Sprintln("route", route.Destination, route.Genmask, route.Gateway, route.Metric))
			}
			if diff := cmp.Diff(slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(got))); diff != "" {
				t.Errorf("-olsrd +meshflow:\n%s", diff)
			}
		})
	}
}

func routeTo(r *Router, addr string) (Route, bool) {
	at := slices.IndexFunc(r.Routes(), func(route Route) bool { return route.Prefix.Contains(netip.MustParseAddr(addr)) })
	if at < 0 {
		return Route{}, false
	}
	return r.Routes()[at], true
}

func TestReplayOfAColdStartAndAShutdown(t *testing.T) {
	var history []bool
	r := replay(t, "lifecycle.pcap", MetricETX, netip.MustParseAddr("10.0.0.1"), func(r *Router) {
		_, ok := routeTo(r, "10.0.0.3")
		history = append(history, ok)
	})
	_, ok := routeTo(r, "10.0.0.3")
	if got := slices.Compact(append(history, ok)); !slices.Equal(got, []bool{false, true, false}) {
		t.Errorf("the route to the far router came and went as %v", got)
	}
}

func TestReplayOfFragmentedTCsKeepsEveryEdge(t *testing.T) {
	most, hub := 0, netip.MustParseAddr("10.0.0.1")
	replay(t, "fragmented-tc.pcap", MetricETX, netip.MustParseAddr("10.0.2.14"), func(r *Router) {
		if known := r.routers[hub]; known != nil {
			if len(known.edges) < most {
				t.Errorf("the hub fell from %d edges to %d", most, len(known.edges))
			}
			most = len(known.edges)
		}
	})
	if most != 12 {
		t.Errorf("the hub has %d edges, want 12", most)
	}
}

func TestReplayWithAPluginsMessages(t *testing.T) {
	r := replay(t, "nameservice.pcap", MetricETX, netip.MustParseAddr("10.0.0.1"), nil)
	if route, _ := routeTo(r, "10.0.0.3"); route.Hops != 2 || r.Stats().Malformed != 0 {
		t.Errorf("route %+v, stats %+v", route, r.Stats())
	}
}

func TestCapturedPacketsEncodeBackExactly(t *testing.T) {
	for _, name := range []string{"lq-ipv4/n1.pcap", "lq-ipv6/n1.pcap", "rfc-ipv4/n1.pcap", "nameservice.pcap"} {
		for _, d := range readCapture(t, name) {
			p, err := wire.Parse(d.data, d.from.BitLen()/8)
			if again := p.Append(nil); err != nil || !bytes.Equal(again, d.data) {
				t.Fatalf("%s: %x came back as %x, %v", name, d.data, again, err)
			}
		}
	}
}

func FuzzReceive(f *testing.F) {
	captures := map[bool][]datagram{false: readCapture(f, "lq-ipv4/n1.pcap")[:20], true: readCapture(f, "lq-ipv6/n1.pcap")[:20]}
	for v6, capture := range captures {
		for _, d := range capture {
			f.Add(v6, d.data)
		}
	}
	f.Fuzz(func(t *testing.T, v6 bool, data []byte) {
		main := map[bool]netip.Addr{false: netip.MustParseAddr("10.0.0.1"), true: netip.MustParseAddr("2001:db8::1")}[v6]
		now := captures[v6][0].at
		r := New(DefaultConfig(), main, 1, now)
		r.SetInterfaces([]Interface{{Name: "w0", Addr: main, MTU: 1500}}, now)
		for _, d := range captures[v6] {
			testenv.Check(t, r.Receive("w0", d.from, d.data, now))
		}
		if len(data) >= 2 && len(data) < 1<<16 {
			data = append([]byte{byte(len(data) >> 8), byte(len(data))}, data[2:]...)
		}
		_ = r.Receive("w0", main.Next(), data, now) // any answer will do
		runUntil(t, r, now.Add(3*time.Second))      // checks that what it sends parses
		for _, route := range r.Routes() {
			if route.Prefix != route.Prefix.Masked() || route.Prefix == host(main) || !route.Gateway.IsValid() {
				t.Errorf("bad route %+v", route)
			}
		}
	})
}
