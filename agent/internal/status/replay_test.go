package status

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"meshflow/internal/testenv"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

func recorded(t *testing.T, dir, name string) []byte {
	text, err := os.ReadFile(filepath.Join(testenv.ModuleDir(t), "olsr", "testdata", dir, name))
	testenv.Check(t, err)
	return text
}

// replay feeds a capture to a router that takes the place of the olsrd that recorded it. That olsrd had
// run for a minute before the capture began, so this router first receives the HELLOs alone, twice.
func replay(t *testing.T, dir string, metric olsr.Metric) *Report {
	reader, err := pcapgo.NewReader(bytes.NewReader(recorded(t, dir, "n1.pcap")))
	testenv.Check(t, err)
	var frames []gopacket.Packet
	for frame := range gopacket.NewPacketSource(reader, layers.LayerTypeEthernet).Packets() {
		frames = append(frames, frame)
	}
	ip := netip.MustParseAddr
	config := olsr.DefaultConfig()
	device := Device{
		Interface: olsr.Interface{Name: "w0", Addr: ip("10.0.0.1"), MTU: 1500},
		Up:        true, Netmask: ip("255.255.255.0"), Destination: ip("10.0.0.255"),
	}
	if dir == "lq-ipv6" {
		device.Addr, device.Netmask, device.Destination = ip("2001:db8::1"), netip.Addr{}, ip("ff02::6d")
	}
	config.Metric = metric
	start := frames[0].Metadata().Timestamp.Add(-time.Minute)
	router, now := olsr.New(config, device.Addr, 1, start), start
	router.SetInterfaces([]olsr.Interface{device.Interface}, start)
	runUntil := func(end time.Time) {
		for now = end; !router.Next().After(end); {
			router.Tick(router.Next())
		}
	}
	for _, early := range []time.Duration{time.Minute, 30 * time.Second, 0} {
		for _, frame := range frames {
			from, _ := netip.AddrFromSlice(frame.NetworkLayer().NetworkFlow().Src().Raw())
			packet, err := wire.Parse(frame.TransportLayer().LayerPayload(), from.BitLen()/8)
			testenv.Check(t, err)
			packet.Messages = slices.DeleteFunc(packet.Messages, func(m wire.Message) bool {
				return early > 0 && m.Type != wire.TypeHello && m.Type != wire.TypeLQHello
			})
			if len(packet.Messages) == 0 { // it must still count as heard
				packet.Messages = []wire.Message{{Originator: from}}
			}
			runUntil(frame.Metadata().Timestamp.Add(-early))
			testenv.Check(t, router.Receive("w0", from, packet.Append(nil), now))
		}
	}
	runUntil(now.Add(time.Second))
	return &Report{
		Snapshot: router.Snapshot(now), Devices: func() []Device { return []Device{device} },
		Version: "1.0", ConfigChecksum: "00000000", PID: 7, Time: now, Uptime: now.Sub(start),
	}
}

var addressFields = []string{"ipAddress", "remoteIP", "lastHopIP", "destinationIP", "destination", "id", "source", "target"}

// flatten names each value by its path. A row is named by its addresses, since olsrd's order is that of a hash.
func flatten(path string, value any, into map[string]any) {
	switch v := value.(type) {
	case map[string]any:
		for key, field := range v {
			flatten(path+"."+key, field, into)
		}
	case []any:
		for _, item := range v {
			name := fmt.Sprint(item)
			if row, ok := item.(map[string]any); ok {
				name = ""
				for _, key := range addressFields {
					if row[key] != nil {
						name += fmt.Sprint(row[key], " ")
					}
				}
			}
			place := path + "[" + name + "]"
			for into[place] != nil { // a duplicate, which then has no counterpart
				place += "+"
			}
			into[place] = true
			flatten(place, item, into)
		}
	default:
		into[path] = value
	}
}

// Fields that cannot be equal. They must still be there, with the same type.
var (
	identity    = []string{"pid", "configurationChecksum", "version", "revision"}
	bookkeeping = []string{"refCount", "skip", "neighbor2nocov"}
	// In RFC mode olsrd shows zeros or garbage for these.
	onlyLQ = []string{
		"wasMultiPointRelay", "lossMultiplier", "lossHelloInterval", "linkQuality", "neighborLinkQuality",
		"linkCost", "tcEdgeCost", "pathCost", "etx", "rtpMetricCost", "cost", "cost_text",
	}
)

// slack says by how much a number may differ: olsrd answered up to two seconds after the
// recording ended, having heard more meanwhile, and it shortens timers by up to a twentieth.
func slack(field string, want float64) float64 {
	switch field {
	case "systemTime", "msgSeq":
		return 6
	case "msgHops": // olsrd's is that of whichever copy came first
		return 1
	case "timeSinceStartup", "symmetryTime", "asymmetryTime", "lossTime":
		return 3000
	case "validityTime":
		return min(want, 6000+want/20)
	}
	return 0.001 // a cost's last bit
}

func compareJSON(t *testing.T, olsrd []byte, ours string, excused []string) {
	t.Helper()
	fields := func(text []byte) map[string]any {
		var document any
		testenv.Check(t, json.Unmarshal(text, &document))
		flat := map[string]any{}
		flatten("", document, flat)
		return flat
	}
	want, got := fields(olsrd), fields([]byte(ours))
	if diff := cmp.Diff(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got))); diff != "" {
		t.Fatalf("-olsrd +meshflow:\n%s", diff)
	}
	for path, w := range want {
		field, g := path[strings.LastIndexByte(path, '.')+1:], got[path]
		same := g == w || slices.Contains(excused, field)
		if number, ok := w.(float64); ok && !same {
			ours, _ := g.(float64)
			same = math.Abs(ours-number) <= slack(field, number)
		}
		if !same || fmt.Sprintf("%T", g) != fmt.Sprintf("%T", w) {
			t.Errorf("%s is %#v, olsrd has %#v", path, g, w)
		}
	}
}

// normalText sorts the rows of each table, and the two-hop addresses of each row.
func normalText(text string, withCosts bool) (tables [][]string) {
	if !withCosts {
		text = regexp.MustCompile(`\t(\d\.\d{3}|INFINITE)\b`).ReplaceAllString(text, "\tcost")
	}
	for table := range strings.SplitSeq(text, "\n\n") {
		lines := strings.Split(table, "\n")
		rows := lines[min(2, len(lines)):]
		for i, row := range rows {
			if cells := strings.Split(row, "\t"); strings.Contains(lines[1], "2-hop address") {
				slices.Sort(cells[5:])
				rows[i] = strings.Join(cells, "\t")
			}
		}
		slices.Sort(rows)
		tables = append(tables, lines)
	}
	return tables
}

func TestAnswersMatchOlsrdsFieldByField(t *testing.T) {
	for dir, metric := range map[string]olsr.Metric{
		"lq-ipv4": olsr.MetricETX, "lq-ipv6": olsr.MetricETX, "lq-ffeth-ipv4": olsr.MetricETXEther, "rfc-ipv4": olsr.MetricHops,
	} {
		t.Run(dir, func(t *testing.T) {
			source, excused := fixed{report: replay(t, dir, metric)}, slices.Concat(identity, bookkeeping)
			if metric == olsr.MetricHops {
				excused = append(excused, onlyLQ...)
			}
			jsoninfo, netjson := serve(t, JSONInfo, source), serve(t, NetJSON, source)
			for _, table := range []string{"neighbors", "links", "2hop", "topology", "hna", "mid", "routes"} {
				compareJSON(t, recorded(t, dir, table+".json"), ask(t, jsoninfo, "/"+table+"\n"), excused)
			}
			for _, document := range []string{"NetworkGraph", "NetworkRoutes"} {
				compareJSON(t, recorded(t, dir, "netjson-"+document+".json"), ask(t, netjson, "/"+document+"\n"), excused)
			}
			text := ask(t, serve(t, TxtInfo, source), "/2ho/int/top/mid/hna/rou/lin/nei\n")
			withCosts := metric != olsr.MetricHops
			if diff := cmp.Diff(normalText(string(recorded(t, dir, "txtinfo.txt")), withCosts), normalText(text, withCosts)); diff != "" {
				t.Errorf("txtinfo: -olsrd +meshflow:\n%s", diff)
			}
		})
	}
}
