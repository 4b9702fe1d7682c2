package rest

import (
	"bufio"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/go-cmp/cmp"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/audit"
	"meshflow/controller/internal/core"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/fakemesh"
	"meshflow/controller/internal/roster"
	"meshflow/controller/internal/store"
	"meshflow/internal/testenv"
)

const token = "0123456789abcdef"

// A client holds every answer against openapi.yaml.
type client struct {
	*testing.T
	handler http.Handler
	spec    *openapi3.T
}

func newClient(t *testing.T, mesh Mesh, settings Settings) client {
	spec, err := openapi3.NewLoader().LoadFromData(openAPI)
	testenv.Check(t, err)
	dir, err := datadir.Open(t.TempDir())
	testenv.Check(t, err)
	security, _ := mesh.(Security)
	return client{t, Handler(Config{
		Mesh: mesh, Settings: settings, Security: security, Roster: roster.New(), Dir: dir, Changes: &audit.Log{Path: dir.Path("changes")},
		Token: token, ID: 0xab, Version: "v1.2", Log: slog.Default(),
	}), spec}
}

// withCore has the real core and store, but no routers.
func withCore(t *testing.T) client {
	mesh := core.New(core.Config{Log: slog.Default()})
	go mesh.Run(t.Context())
	stored, err := store.Open(t.Context(), t.TempDir())
	testenv.Check(t, err)
	t.Cleanup(stored.Close)
	return newClient(t, mesh, store.NewSettings(stored, mesh, slog.Default()))
}

func triangle() *fakemesh.Mesh {
	mesh := fakemesh.New(3)
	mesh.Join(1, 2, 1)
	mesh.Join(2, 3, 1.5)
	mesh.Join(1, 3, 4)
	mesh.Add(netip.MustParseAddr("2001:db8::1"), "<b>roof</b>")
	return mesh
}

// request makes one from this machine, with the token. line is a method and a path.
func request(line, body string) *http.Request {
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, "http://127.0.0.1:8080"+path, strings.NewReader(body))
	r.RemoteAddr = "127.0.0.1:40000"
	r.Header.Set("Authorization", "Bearer "+token)
	return r
}

func (c client) want(r *http.Request, status int, parts ...string) *httptest.ResponseRecorder {
	c.Helper()
	w := httptest.NewRecorder()
	c.handler.ServeHTTP(w, r)
	body := w.Body.String()
	if w.Code != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(body, part) }) {
		c.Errorf("%s %s: got %d %s, want %d with %q", r.Method, r.URL.Path, w.Code, body, status, parts)
	}
	if path := c.spec.Paths.Value(r.Pattern); path != nil && path.GetOperation(r.Method) != nil && w.Body.Len() > 0 {
		responses := path.GetOperation(r.Method).Responses
		described := responses.Status(w.Code)
		if described == nil {
			described = responses.Default()
		}
		content := described.Value.Content.Get(w.Header().Get("Content-Type"))
		if content == nil {
			c.Fatalf("%s: openapi.yaml lacks the type %s", r.Pattern, w.Header().Get("Content-Type"))
		}
		var answer any
		if json.Unmarshal(w.Body.Bytes(), &answer) == nil {
			testenv.Check(c, content.Schema.Value.VisitJSON(answer))
			c.wantDescribed(r.Pattern, answer, content.Schema.Value)
		}
	}
	return w
}

// wantDescribed finds fields that a schema allows only because it is open to additions.
func (c client) wantDescribed(where string, value any, schema *openapi3.Schema) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			c.wantDescribed(where, item, schema.Items.Value)
		}
	case object:
		fields := openapi3.Schemas{}
		for _, part := range append(openapi3.SchemaRefs{{Value: schema}}, schema.AllOf...) {
			maps.Copy(fields, part.Value.Properties)
		}
		for name, field := range value {
			if fields[name] != nil {
				c.wantDescribed(where+"."+name, field, fields[name].Value)
			} else if schema.AdditionalProperties.Schema == nil {
				c.Errorf("openapi.yaml lacks %s.%s", where, name)
			}
		}
	}
}

func TestOpenAPIListsTheRoutes(t *testing.T) {
	c := newClient(t, triangle(), nil)
	testenv.Check(t, c.spec.Validate(t.Context()))
	described, served := map[string][]string{}, map[string][]string{}
	for path, item := range c.spec.Paths.Map() {
		described[path] = slices.Sorted(maps.Keys(item.Operations()))
	}
	for path, methods := range (&server{Config: Config{Mesh: triangle()}}).resources() {
		served[path] = slices.Sorted(maps.Keys(methods))
	}
	if diff := cmp.Diff(described, served); diff != "" {
		t.Errorf("-described +served:\n%s", diff)
	}
	c.want(request("GET /api/v1/openapi.yaml", ""), 200, string(openAPI))
}

func TestReading(t *testing.T) {
	c := newClient(t, triangle(), nil)
	for _, step := range []struct {
		path   string
		status int
		part   string
	}{
		{"status", 200, `"ipv4":{"routers":3,"programmable":1,"gateways":1,"links":6}`},
		{"status", 200, `"stats":{"connections":0,"messages_sent":7`},
		{"topology", 200, `{"source":"10.0.0.3","target":"10.0.0.2","cost":1.5,`},
		{"topology", 200, `{"id":"2001:db8::1","label":"\u003cb\u003eroof`},
		{"topology?family=IPv6", 200, `"nodes":[{"id":"2001:db8::1"`},
		{"topology?family=ipv6", 200, `"links":[]`},
		{"topology?family=5", 400, "not ipv4 or ipv6"},
		{"routers?family=ipv6", 200, `{"routers":[{"address":"2001:db8::1"`},
		{"routers/10.0.0.1", 200, `"mprs":["10.0.0.2","10.0.0.3"]`},
		{"routers/2001:DB8:0::1", 200, `"address":"2001:db8::1"`},
		{"routers/10.0.0.9", 404, "no router"},
		{"routers/roof", 400, "not an IP address"},
		{"links/10.0.0.1/10.0.0.3/history", 200, `"etx":4,"loss":0.5,"delay_ms"`},
		{"links/10.0.0.1/x/history", 400, "target"},
		{"paths/10.0.0.1/10.0.0.3", 200, `"olsr":{"routers":["10.0.0.1","10.0.0.2","10.0.0.3"]`},
		{"paths/10.0.0.1/10.0.0.1", 200, `"steps":[]`},
		{"metric", 200, `{"metric":"hops"}`},
		{"watches", 200, `{"watches":[{"id":"uplink"`},
		{"watches/uplink", 200, `"bits_per_second":8000000`},
		{"watches/other", 404, "there is no"},
		{"traffic", 200, `"policy":"relief","reason":"The air around`},
		{"gateways", 200, `"shares":[{"gateway":"10.0.0.1","part":0.5}`},
		{"reservations/camera", 200, `"delay_ms":12`},
		{"gateway-rules", 200, `{"gateway_rules":[{"id":"office"`},
		{"multicast", 200, `{"router":"10.0.0.7","mode":"tree"}`},
		{"multicast-rules/video", 200, `"groups":"239.1.0.0/16"`},
		{"nothing", 404, "openapi.yaml"},
	} {
		c.want(request("GET /api/v1/"+step.path, ""), step.status, step.part)
	}
	c.want(request("POST /api/v1/metric", ""), 405, "GET, PUT")
	c.want(request("GET /metrics", ""), 200,
		`meshflow_routers{family="ipv4",kind="legacy"} 2`,
		`meshflow_link_etx{source="10.0.0.3",target="10.0.0.1"} 4`,
		`meshflow_link_delay_seconds{source="10.0.0.1",target="10.0.0.2"} 0.001`,
		`meshflow_watch_bytes_per_second{watch="uplink"} 1e+06`,
		`meshflow_controller_messages_total{direction="sent"} 7`,
		`meshflow_reservation_met{reservation="camera"} 1`, "process_resident_memory_bytes")
}

func TestLargeAnswersAreCompressed(t *testing.T) {
	r, w := request("GET /api/v1/routers", ""), httptest.NewRecorder()
	r.Header.Set("Accept-Encoding", "br, gzip")
	newClient(t, fakemesh.New(100), nil).handler.ServeHTTP(w, r)
	plain, err := gzip.NewReader(w.Body)
	testenv.Check(t, err)
	var answer struct{ Routers []api.Router }
	testenv.Check(t, json.NewDecoder(plain).Decode(&answer))
	if len(answer.Routers) != 100 || w.Header().Get("Content-Encoding") != "gzip" {
		t.Errorf("got %d routers with %v", len(answer.Routers), w.Header())
	}
}

func TestChanging(t *testing.T) {
	c := withCore(t)
	for _, step := range []struct {
		line, body string
		status     int
		part       string
	}{
		{"GET topology", "", 200, `"nodes":[],"links":[]`},
		{"GET watches", "", 200, `{"watches":[]}`},
		{"PUT metric", "\ufeff{\"Metric\": \" Hops\"}\r\n", 200, `{"metric":"hops"}`},
		{"PUT metric", `{"metric":"speed"}`, 400, "etx, hops or delay"},
		{"GET metric", "", 200, "hops"},
		{"POST watches", `{"kind":"router","router":"10.0.0.1"}`, 201, `"mode":"push"`},
		{"POST watches", `{"id":"a","kind":"Flow","source":"10.0.0.1","destination":"10.1.2.3/16"}`, 201,
			`"source":"10.0.0.1/32","destination":"10.1.0.0/16"`},
		{"POST watches", `{"id":"a","kind":"router","router":"10.0.0.1"}`, 409, "exists"},
		{"PUT watches/b", `{"kind":"flow","source":"10.0.0.1","destination":"10.1.0.1"}`, 409, "same packets"},
		{"PUT watches/b", `{"kind":"prefix","destination":"10.1.0.1"}`, 201, `"id":"b"`},
		{"PUT watches/b", `{"kind":"prefix","destination":"10.1.0.1","interval_seconds":2}`, 200, `"mode":"fixed"`},
		{"PUT watches/b", `{"id":"c","kind":"prefix","destination":"10.1.0.1"}`, 400, "the path"},
		{"DELETE watches/b", "", 204, ""},
		{"DELETE watches/b", "", 404, "watches/b"},
		{"PUT policies", `{"relief":false}`, 200, `{"relief":false,"contention":true,"balancing":true}`},
		{"POST reservations", `{"source":"10.1.0.0/24","destination":"10.2.0.1","bits_per_second":1e6}`, 409,
			"no router of the mesh announces 10.1.0.0/24"},
		{"POST reservations", `{"source":"10.1.0.0/24","destination":"2001:db8::1","bits_per_second":1e6}`, 400,
			"one address family"},
		{"POST reservations", `{"source":"10.1.0.0/24","destination":"10.2.0.1"}`, 400, "bits_per_second"},
		{"PUT gateway-rules/a", `{"source":"10.1.0.0/16","action":"Pin","gateway":"10.0.0.1"}`, 201,
			`"destination":"0.0.0.0/0","action":"pin"`},
		{"PUT gateway-rules/b", `{"source":"10.1.0.0/16","action":"block","gateway":"10.0.0.2"}`, 409, "only blocks add up"},
		{"PUT gateway-rules/b", `{"destination":"192.0.2.0/24","action":"block","gateway":"10.0.0.2"}`, 409, "neither lies within"},
		{"GET gateway-rules/a", "", 200, "is no gateway's main address"},
		{"GET multicast", "", 200, `{"groups":[],"trees":[]}`},
		{"PUT multicast-rules/a", `{"groups":"FF15::1/16","bits_per_second":2e6}`, 201,
			`"groups":"ff15::/16","bits_per_second":2000000,"mode":"adaptive","threshold":0.25`},
		{"PUT multicast-rules/b", `{"groups":"ff15::/16","bits_per_second":2e6}`, 409, "the rule a"},
		{"PUT multicast-rules/b", `{"groups":"224.0.0.0/3","bits_per_second":2e6}`, 400, "a multicast address or prefix"},
		{"PUT multicast-rules/b", `{"groups":"239.1.1.1"}`, 400, "bits_per_second"},
		{"PUT multicast-rules/b", `{"groups":"239.1.1.1","bits_per_second":2e6,"mode":"flood"}`, 400, "adaptive, unicast or tree"},
		{"POST watches", `{"kind":"prefix","destination":"10.1.0.0/33"}`, 400, `destination \"10.1.0.0/33\" is not`},
		{"POST watches", `{"kind":"flow","port":70000}`, 400, "port cannot be the number 70000"},
		{"POST watches", `{"kind":"link","neighbour":"10.0.0.2"}`, 400, `unknown field \"neighbour\"`},
		{"POST watches", `{"kind":`, 400, "as JSON"},
		{"POST watches", `{} {}`, 400, "goes on"},
		{"POST watches", `[]`, 400, "must be a JSON object"},
		{"POST watches", "", 400, "must be a JSON object"},
		{"POST watches", "{\x00}\x00", 400, "UTF-16"},
		{"POST watches", strings.Repeat(" ", maxBodyBytes+1), 413, "limit"},
	} {
		c.want(request(strings.Replace(step.line, " ", " /api/v1/", 1), step.body), step.status, step.part)
	}
	shown := c.want(request("GET /api/v1/watches/a", ""), 200, `"problem"`)
	c.want(request("PUT /api/v1/watches/a", shown.Body.String()), 200)
	created := c.want(request("POST /api/v1/watches", `{"kind":"router","router":"10.0.0.7"}`), 201)
	c.want(request("GET "+created.Header().Get("Location"), ""), 200, "10.0.0.7")
}

func TestSlicesAndTheCluster(t *testing.T) {
	c := withCore(t)
	const tenant = `{"controller":" TCP:10.0.0.9:6633","routers":["10.0.0.1"],`
	for _, step := range []struct {
		line, body string
		status     int
		part       string
	}{
		{"PUT /api/v1/slices/red", tenant + `"prefixes":["10.1.0.9/16"]}`, 201,
			`"tcp:10.0.0.9:6633","routers":["10.0.0.1"],"prefixes":["10.1.0.0/16"],"max_flows":256`},
		{"PUT /api/v1/slices/blue", tenant + `"prefixes":["10.1.5.0/24"]}`, 409, "the slice red"},
		{"PUT /api/v1/slices/blue", tenant + `"prefixes":["10.2.0.0/16"],"vlan":5}`, 400, "either prefixes or a vlan"},
		{"PUT /api/v1/slices/blue", tenant + `"prefixes":["roof"]}`, 400, "prefixes"},
		{"PUT /api/v1/slices/blue", `{"controller":"10.0.0.9","routers":["10.0.0.1"],"vlan":5}`, 400, "tcp:HOST:PORT"},
		{"GET /api/v1/slices", "", 200, "no programmable router"},
		{"GET /api/v1/settings", "", 200, `"slices/red"`},
		{"DELETE /api/v1/slices/red", "", 204, ""},
		{"GET /api/v1/cluster", "", 200, `"clustered":false`},
		{"PUT /api/v1/cluster/controllers/00000000000000ab", `{"duty":"standby"}`, 409, "in no cluster"},
		{"PUT /api/v1/cluster/controllers/roof", `{"duty":"standby"}`, 400, "16 hexadecimal"},
		{"DELETE /api/v1/cluster/routers/10.0.0.1", "", 404, "assignments/10.0.0.1"},
	} {
		c.want(request(step.line, step.body), step.status, step.part)
	}
	newClient(t, triangle(), nil).want(request("GET /api/v1/cluster", ""), 200, `"store":"voter"`)
}

func TestWhoNeedsTheToken(t *testing.T) {
	c := withCore(t)
	for _, from := range []struct {
		peer, host, proxied string
		readsFreely         bool
	}{
		{"127.0.0.1:1", "127.0.0.1:8080", "", true},
		{"127.0.0.1:1", "LocalHost", "", true},
		{"[::1]:1", "[::1]:8080", "", true},
		{"127.0.0.1:1", "rebound.example:8080", "", false},
		{"127.0.0.1:1", "localhost.example", "", false},
		{"127.0.0.1:1", "localhost", "192.0.2.1", false},
		{"192.0.2.1:1", "localhost", "", false},
	} {
		try := func(line, authorization string, allowed bool) {
			t.Helper()
			r := request(line, `{"metric":"hops"}`)
			r.RemoteAddr, r.Host, r.Header["Authorization"] = from.peer, from.host, []string{authorization}
			if from.proxied != "" {
				r.Header.Set("X-Forwarded-For", from.proxied)
			}
			w := c.want(r, map[bool]int{true: 200, false: 401}[allowed])
			if !strings.Contains(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
				t.Errorf("%s has no policy", line)
			}
		}
		try("GET /", "", true)
		for _, wrong := range []string{"", "Bearer ", "Bearer " + token[1:], "Basic " + token} {
			try("GET /api/v1/topology", wrong, from.readsFreely)
			try("GET /metrics", wrong, from.readsFreely)
			try("PUT /api/v1/metric", wrong, false)
		}
		try("GET /api/v1/topology", "Bearer "+token, true)
		try("PUT /api/v1/metric", "bearer  "+token, true)
	}
}

func subscribe(ctx context.Context, url string) (*http.Response, error) {
	r, _ := http.NewRequestWithContext(ctx, http.MethodGet, url+"/api/v1/events", nil)
	return http.DefaultClient.Do(r)
}

func TestEventsArriveAsTheyHappen(t *testing.T) {
	mesh := triangle()
	server := httptest.NewServer(newClient(t, mesh, nil).handler)
	defer server.Close()
	stream, err := subscribe(t.Context(), server.URL)
	testenv.Check(t, err)
	defer stream.Body.Close()
	lines := bufio.NewScanner(stream.Body)
	next := func() string {
		for lines.Scan() {
			if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
				return data
			}
		}
		return ""
	}
	mesh.Feed <- api.Event{Kind: "rate", Watch: "two\nlines"}
	if got := next(); !strings.HasSuffix(got, `"kind":"rate","watch":"two\nlines"}`) {
		t.Errorf("got %q", got)
	}
	close(mesh.Feed)
	if got := next(); got != "" || lines.Err() != nil {
		t.Errorf("the stream goes on with %q, %v", got, lines.Err())
	}
}

func TestStreamsAreLimitedAndGivenBack(t *testing.T) {
	server := httptest.NewServer(withCore(t).handler)
	defer server.Close()
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	for open := 0; ; open++ {
		stream, err := subscribe(ctx, server.URL)
		testenv.Check(t, err)
		defer stream.Body.Close()
		if stream.StatusCode == http.StatusTooManyRequests {
			break
		} else if open > MaxConnections/2 {
			t.Fatal("streams can take the connections that requests need")
		}
	}
	hangUp()
	testenv.Eventually(t, func() error {
		stream, err := subscribe(t.Context(), server.URL)
		testenv.Check(t, err)
		stream.Body.Close()
		if stream.StatusCode != http.StatusOK {
			return fmt.Errorf("a new stream gets %s", stream.Status)
		}
		return nil
	})
}
