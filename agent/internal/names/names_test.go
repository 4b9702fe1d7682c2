package names

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

var ip = netip.MustParseAddr

func recordedMessages(t testing.TB) (messages []wire.Message) {
	file, err := os.ReadFile(filepath.Join(testenv.ModuleDir(t), "olsr", "testdata", "nameservice.pcap"))
	testenv.Check(t, err)
	reader, err := pcapgo.NewReader(bytes.NewReader(file))
	testenv.Check(t, err)
	for frame := range gopacket.NewPacketSource(reader, layers.LayerTypeEthernet).Packets() {
		packet, err := wire.Parse(frame.TransportLayer().LayerPayload(), 4)
		testenv.Check(t, err)
		messages = append(messages, slices.DeleteFunc(packet.Messages, func(m wire.Message) bool { return m.Type != MessageType })...)
	}
	return messages
}

func announce(d *Directory, from string, now time.Duration, records ...Record) (changed bool, err error) {
	for _, body := range Encode(records) {
		learned, refusal := d.Learn(&wire.Message{Originator: ip(from), Validity: wire.TimeOf(time.Minute), Body: body}, now)
		changed = changed || learned
		if refusal != nil {
			err = refusal
		}
	}
	return changed, err
}

func wantFile(t *testing.T, got string, lines ...string) {
	t.Helper()
	if _, body, _ := strings.Cut(got, heading); got != strings.Join(lines, "\n")+"\n" && body != strings.Join(lines, "\n")+"\n" {
		t.Errorf("got:\n%s\nwant:\n%s", got, strings.Join(lines, "\n"))
	}
}

func TestOlsrdsMessagesAreLearnedAndOursAreTheSame(t *testing.T) {
	var d Directory
	messages, changes := recordedMessages(t), 0
	for _, m := range messages {
		changed, err := d.Learn(&m, 0)
		testenv.Check(t, err)
		if changed {
			changes++
		}
	}
	if len(messages) < 2 || changes != 1 {
		t.Errorf("%d messages made %d changes", len(messages), changes)
	}
	place, err := ParsePosition(" 52.5, 13.4")
	testenv.Check(t, err)
	ours := Encode([]Record{{Host, ip("10.0.0.3"), "node3"}, PositionRecord(place, false, ip("0.0.0.0"))})[0]
	if text := len(ours) - 4; !bytes.Equal(ours[:text], messages[0].Body[:text]) {
		t.Errorf("we send\n%x, olsrd\n%x", ours, messages[0].Body)
	}
	hosts := Snapshot{Directory: &d}.Hosts(".mesh", "")
	wantFile(t, hosts, "127.0.0.1\tlocalhost", "::1\t\tlocalhost", "", "10.0.0.3\tnode3.mesh\t# 10.0.0.3")
}

func TestFiles(t *testing.T) {
	self, near, far := ip("10.0.0.1"), ip("10.0.0.9"), ip("10.0.0.3")
	good := olsr.Quality{LQ: 1, NLQ: 0.5, Cost: 2048}
	mesh := &olsr.Snapshot{
		Main: self,
		Routers: []olsr.Advertisement{
			{Main: self, Edges: []olsr.TimedEdge{{To: near, Quality: good}}},
			{
				Main: far, Aliases: []olsr.Timed[netip.Addr]{{Value: ip("10.0.1.3")}},
				Edges: []olsr.TimedEdge{{To: near, Quality: olsr.Quality{Cost: olsr.Unusable}}},
			},
		},
		Routes: []olsr.Route{
			{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Originator: near, Cost: 1024},
			{Prefix: netip.MustParsePrefix("10.0.0.3/32"), Cost: 4096},
			{Prefix: netip.MustParsePrefix("192.168.9.0/24"), Cost: 1024},
		},
	}
	position := PositionRecord("1.000000,2.000000", false, near)
	own := []Record{{Host, self, "home"}, {Kind: Service, Text: "ssh://home:22|tcp|Shell"}, position}
	v := Snapshot{&Directory{}, []Family{{mesh, own}}}
	_, err := announce(v.Directory, "10.0.0.3", 0,
		Record{Host, far, "old"}, Record{DNSServer, far, ""}, Record{DNSServer, ip("192.0.2.1"), ""})
	testenv.Check(t, err)
	_, err = announce(v.Directory, "10.0.0.3", time.Second,
		Record{Host, far, "roof"}, Record{Kind: Service, Text: "http://roof:80/a|tcp|Dach Süd"})
	testenv.Check(t, err)
	_, err = announce(v.Directory, "10.0.0.9", 0,
		Record{DNSServer, ip("192.168.9.1"), ""}, Record{Position, near, "9,9,0"}, Record{Position, ip("0.0.0.0"), "-3.5,4,1"})
	testenv.Check(t, err)

	if names := v.RouterNames(); len(names) != 2 || names[self] != "home" || names[far] != "roof" {
		t.Errorf("the routers are called %v", names)
	}
	wantFile(t, v.Resolv(), "nameserver 192.168.9.1", "nameserver 10.0.0.3")
	wantFile(t, v.Services(), "ssh://home:22|tcp|Shell\t# my own service", "http://roof:80/a|tcp|Dach Süd\t\t#10.0.0.3")
	wantFile(t, v.LatLon(), "Mid('10.0.0.3','10.0.1.3');",
		"Self('10.0.0.1',1.000000,2.000000,0,'10.0.0.9','home');",
		"Node('10.0.0.9',-3.500000,4.000000,1,'0.0.0.0','');",
		"PLink('10.0.0.9','10.0.0.1',1.000,0.500,2.000,1.000000,2.000000,0,-3.500000,4.000000,1);",
		"Link('10.0.0.9','10.0.0.3',0.000,0.000,INFINITE);")
	v.Expire(time.Minute)
	wantFile(t, v.Hosts(".m", "192.0.2.7 printer"), "127.0.0.1\tlocalhost", "::1\t\tlocalhost", "",
		"192.0.2.7 printer", "", "### olsr names ###", "",
		"10.0.0.1\thome.m\t# myself", "10.0.0.3\troof.m\t# 10.0.0.3", "10.0.1.3\tmid1.roof.m\t# 10.0.0.3 (mid #1)")
}

func TestTextFromTheMeshStaysText(t *testing.T) {
	a := ip("10.0.0.3")
	for _, bad := range []Record{
		{Host, a, "a\n192.0.2.1 bank"}, {Host, a, "a b"}, {Host, a, "a');x('"}, {Host, a, "-rf"}, {Host, a, ""}, {Host, a, "dächer"},
		{Host, a, strings.Repeat("a", 128)}, {Host, a, "LocalHost"}, {Host, ip("127.0.0.1"), "a"}, {DNSServer, ip("0.0.0.0"), ""},
		{Service, a, "http://a:80|tcp|x\ny"}, {Service, a, "http://a:80|tcp|<b>"}, {Service, a, "http://a:80|tcp|\xff"},
		{Service, a, "http://a:|tcp|x"}, {Service, a, "http://a:80|ip|x"},
		{Position, a, "1,2);x(3,0"}, {Position, a, "NaN,1,0"}, {Position, a, "91,1,0"}, {Position, a, ""},
	} {
		var d Directory
		if _, err := announce(&d, "10.0.0.3", 0, bad, Record{Host, a, "good"}); err == nil || len(d.Routers[a]) != 1 {
			t.Errorf("%+v leaves %v, %v", bad, d.Routers, err)
		}
	}
}

func TestLimits(t *testing.T) {
	var many []Record
	for i := range maxRecordsPerRouter + 1 {
		many = append(many, Record{Host, ip("10.9.9.9"), fmt.Sprint("host", i)})
	}
	var d Directory
	for i := range maxRecords/maxRecordsPerRouter + 1 {
		if _, err := announce(&d, fmt.Sprint("10.0.0.", i+1), 0, many...); err == nil {
			t.Fatal("one too many is taken")
		}
	}
	if len(d.Routers) != maxRecords/maxRecordsPerRouter || len(d.Routers[ip("10.0.0.1")]) != maxRecordsPerRouter {
		t.Errorf("%d routers are known", len(d.Routers))
	}
	d.Expire(time.Hour)
	if changed, err := announce(&d, "10.0.1.1", time.Hour, many[0]); !changed || err != nil {
		t.Errorf("expiry makes no room: %v", err)
	}
}

func TestSavedVersion1(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, os.CopyFS(dir, os.DirFS("testdata")))
	d := statefile.Open[Directory](statefile.NewStore(filepath.Join(dir, "version1"), slog.Default()), ".json").Load()
	v := Snapshot{Directory: &d}
	wantFile(t, v.Services(), "http://roof:80|tcp|Camera\t\t#10.0.0.3")
	d.Expire(2 * time.Minute)
	if v.RouterNames()[ip("10.0.0.3")] != "roof" || v.Services() != heading {
		t.Errorf("after two minutes: %v", d.Routers)
	}
}

func FuzzLearn(f *testing.F) {
	body := recordedMessages(f)[0].Body
	for size := range len(body) + 1 {
		f.Add(body[:size])
	}
	tidy := regexp.MustCompile(`^([0-9.]+\t[\w.-]+\t# 10\.0\.0\.3\n)*$`)
	f.Fuzz(func(t *testing.T, body []byte) {
		v := Snapshot{Directory: &Directory{}}
		fixedPart := v.Hosts("", "")
		_, _ = v.Learn(&wire.Message{Originator: ip("10.0.0.3"), Body: body}, 0) // any answer will do
		if lines := strings.TrimPrefix(v.Hosts("", ""), fixedPart); !tidy.MatchString(lines) {
			t.Errorf("the hosts file gets %q", lines)
		}
	})
}
