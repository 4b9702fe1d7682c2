package status

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/internal/testenv"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

type fixed struct {
	report   *Report
	readings *Readings
	err      error
}

func (f fixed) Report(context.Context, bool) (*Report, error) { return f.report, f.err }
func (f fixed) Readings(context.Context) (*Readings, error)   { return f.readings, f.err }

var quiet = slog.New(slog.DiscardHandler)

func listen(t *testing.T) *net.TCPListener {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testenv.Check(t, err)
	return listener
}

func background(t *testing.T, run func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { run(t.Context()) })
	t.Cleanup(running.Wait)
}

func serve(t *testing.T, dialect *Dialect, source Source) (address string) {
	listener := listen(t)
	background(t, func(ctx context.Context) { NewServer(source, nil, quiet).serve(ctx, dialect, listener) })
	return listener.Addr().String()
}

// ask keeps its side open, as nc does.
func ask(t *testing.T, address, request string) string {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	testenv.Check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, request)
	answer, readErr := io.ReadAll(conn)
	testenv.Check(t, errors.Join(err, readErr))
	return string(answer)
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func TestWaysToAsk(t *testing.T) {
	source := fixed{report: replay(t, "lq-ipv4", olsr.MetricETX)}
	at := map[*Dialect]string{JSONInfo: serve(t, JSONInfo, source), TxtInfo: serve(t, TxtInfo, source), NetJSON: serve(t, NetJSON, source)}
	for _, c := range []struct {
		dialect             *Dialect
		request, start, has string
	}{
		{JSONInfo, "/links", `{"pid": 7,`, `"linkCost": 1.000000,`},
		{JSONInfo, " //mid//hna/ \r\n", `{"pid": 7,`, `}],"mid": [`},
		{JSONInfo, "/neighbours\n", "{", `}],"links": [`},
		{JSONInfo, "\n", "{", `"mainIp": "10.0.0.1"`},
		{JSONInfo, "get /version?_=1 http/1.0\n\n", "HTTP/1.1 200 OK\r\n", `"version": "meshflow 1.0"`},
		{JSONInfo, "/http/interfaces\n", "HTTP/1.1 200 OK\r\n", `"ipv4Netmask": "255.255.255.0"`},
		{JSONInfo, "GET /plain/startup HTTP/1.1\r\n\r\n", "{", `"plugins": []`},
		{JSONInfo, "/links/nonsense\n", `{"error": "404 Not Found"}`, ""},
		{JSONInfo, "POST /links HTTP/1.1\r\n\r\n", "HTTP/1.1 501 ", ""},
		{JSONInfo, "GET /" + strings.Repeat("a", 5000), "HTTP/1.1 413 ", ""},
		{JSONInfo, "\x16\x03\x01\xff\n", `{"error"`, ""},
		{TxtInfo, "/links\n", "error: 404 Not Found\n", ""},
		{TxtInfo, "/all\n", "Table: Neighbors\n", "\n\nVersion: meshflow 1.0\n\n"},
		{NetJSON, "/NetworkCollection\n", `{"type": "NetworkCollection"`, `]},{"type": "NetworkGraph"`},
		{NetJSON, "/NetworkGraph/NetworkRoutes\n", `{"error"`, ""},
	} {
		got := ask(t, at[c.dialect], c.request)
		if !strings.HasPrefix(got, c.start) || !strings.Contains(got, c.has) || got[0] == '{' && !json.Valid([]byte(got)) {
			t.Errorf("%s answers %.40q with:\n%s", c.dialect.name, c.request, got)
		}
	}

	request, err := http.NewRequestWithContext(t.Context(), "GET", "http://"+at[JSONInfo]+"/all", nil)
	testenv.Check(t, err)
	request.Header.Set("Cookie", strings.Repeat("a", 8000))
	response, err := http.DefaultClient.Do(request)
	testenv.Check(t, err)
	defer response.Body.Close()
	var all map[string]any
	if err := json.NewDecoder(response.Body).Decode(&all); err != nil || len(all) != 4+len(tables) {
		t.Errorf("an HTTP client gets %d keys, %v", len(all), err)
	}
}

func TestAFamilyWithoutAnAddressHasEmptyTables(t *testing.T) {
	devices := func() []Device { return []Device{{Interface: olsr.Interface{Name: `a"b`}}} }
	empty := &Report{Snapshot: &olsr.Snapshot{Main: netip.IPv6Unspecified()}, Devices: devices}
	got := ask(t, serve(t, JSONInfo, fixed{report: empty}), "/all\n")
	wantAll(t, got, `"links": []`, `"name": "a\"b"`, `{"up": false}`)
	if !json.Valid([]byte(got)) {
		t.Errorf("no JSON: %s", got)
	}
}

func TestSilentClientsAreSentAwayAndOthersServed(t *testing.T) {
	t.Parallel()
	address := serve(t, TxtInfo, fixed{err: context.DeadlineExceeded})
	var silent net.Conn
	for range maxClients {
		conn, err := net.Dial("tcp", address)
		testenv.Check(t, err)
		defer conn.Close()
		silent = conn
	}
	wantAll(t, ask(t, address, "/lin\n"), "error: 503")
	answer, _ := io.ReadAll(silent)
	wantAll(t, string(answer), "HTTP/1.1 408")
}

func TestATakenPortIsWaitedFor(t *testing.T) {
	occupant := listen(t)
	at := occupant.Addr().(*net.TCPAddr).AddrPort()
	logged, log := io.Pipe()
	defer logged.Close()
	server := NewServer(fixed{err: unavailable}, nil, slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelError})))
	background(t, func(ctx context.Context) { server.Run(ctx, TxtInfo, at) })
	line := make([]byte, 1000)
	n, _ := logged.Read(line)
	wantAll(t, string(line[:n]), "address already in use")
	testenv.Check(t, occupant.Close())
	testenv.Eventually(t, func() error {
		conn, err := net.Dial("tcp", at.String())
		if err != nil {
			return err
		}
		return conn.Close()
	})
	wantAll(t, ask(t, at.String(), "/nonsense\n"), "404")
}

func TestSmartGateways(t *testing.T) {
	report, heard := replay(t, "lq-ipv4", olsr.MetricETX), SmartGateways{}
	shown := func(from string, mask ...byte) (text string) {
		body := append(make([]byte, 4), mask...)
		hna := wire.Message{Type: wire.TypeHNA, Validity: wire.TimeOf(20 * time.Second), Originator: netip.MustParseAddr(from), Body: body}
		heard.Hear(&hna, report.Time)
		r := *report
		r.SmartGateways = heard.In(r.Snapshot, r.Time)
		txtinfo := strings.Fields(ask(t, serve(t, TxtInfo, fixed{report: &r}), "/gat\n"))
		return ask(t, serve(t, JSONInfo, fixed{report: &r}), "/gateways\n") + strings.Join(txtinfo, " ")
	}
	const none = `{"ipv4": [],"ipv6": []}`
	wantAll(t, shown("10.0.0.5", 0, 7, 0x61, 0x03), none) // which has no default route
	wantAll(t, shown("10.0.0.8", 0, 7, 0x61, 0x03), `"selected": true,"selectable": true,"originator": "10.0.0.8"`,
		`"uplink": 130,"downlink": 1000`, `"IPv4-NAT": true,"IPv6": false,"expireTime": 20000`,
		`"pathcost": 3.000000,"hops": 3}],"ipv6": []`, "s- 10.0.0.8 3.000 3 130 1000 ipv4(n) - -")
	if late := heard.In(report.Snapshot, report.Time.Add(time.Minute)); len(late) > 0 {
		t.Errorf("%v outlive their validity", late)
	}
	wantAll(t, shown("10.0.0.8", 0, 7, 0, 0), none)
	wantAll(t, shown("10.0.0.8", 0, 3, 0xff, 0xff), `"uplink": 320000000`)
	wantAll(t, shown("10.0.0.8", 0, 0, 0, 0), none)

	main := netip.MustParseAddr("2001:db8::8")
	body := []byte{0x20, 16: 0xe0, 0, 1 | 8 | 16, 3, 4, 48, 0x20, 1, 0xd, 0xb8, 0, 8, 31: 0}
	heard.Hear(&wire.Message{Type: wire.TypeHNA, Originator: main, Body: body}, report.Time)
	if g := heard[main]; g.prefix.String() != "2001:db8:8::/48" || g.downlink != 10000 || !g.has(offersIPv6) {
		t.Errorf("an IPv6 gateway reads as %+v", g)
	}
}

func TestMetrics(t *testing.T) {
	ip := netip.MustParseAddr
	got := ask(t, serve(t, Metrics, fixed{readings: &Readings{
		Status: api.Status{OLSR: []api.OLSRStatus{{Family: "ipv4", Routes: 5}, {Family: "ipv6", Routes: 6}}},
		Links: []api.Neighbor{
			{
				Interface: "w\"0\x01", Address: ip("10.0.0.2"), LinkAddress: ip("10.0.1.2"), ETX: new(1.5),
				Radio: &kernel.Radio{SignalDBm: -60, CapacityKbps: 500},
			},
			{Interface: "w1", Address: ip("10.0.0.3"), LinkAddress: ip("10.0.0.3")},
		},
		Ports: []api.Port{{Number: 1, Interface: "eth0", TxBytes: 1 << 60}},
	}}), "GET /metrics HTTP/1.1\r\n\r\n")
	const link = `{interface="w\"0?",neighbor="10.0.0.2",address="10.0.1.2"} `
	wantAll(t, got, "version=0.0.4", "\nmeshflow_datapath_up 0\n",
		"# TYPE meshflow_olsr_routes gauge\nmeshflow_olsr_routes{family=\"ipv4\"} 5\nmeshflow_olsr_routes{family=\"ipv6\"} 6\n#",
		"meshflow_link_etx"+link+"1.5\n#", "meshflow_radio_signal_dbm"+link+"-60\n#",
		"meshflow_radio_capacity_bits_per_second"+link+"500000\n",
		"counter\nmeshflow_port_sent_bytes_total{port=\"1\",interface=\"eth0\",neighbor=\"\"} 1152921504606846976\n")
	if strings.Contains(got, "transmit_bits") {
		t.Errorf("an unknown bitrate is shown:\n%s", got)
	}
}
