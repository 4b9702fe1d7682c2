package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

// A radioLayout describes a small mesh on one radio channel. Its strings name routers, separated by spaces.
type radioLayout struct {
	links      string // such as "A-B B-C"
	kbps       float64
	controller string
	legacy     string // these do not connect to the controller
	clients    string // each has a host behind it
	gateways   string
	uplinkKbps float64
	nat        bool
	babel      bool // in place of OLSR; the legacy routers then run babeld
}

const (
	linkDelay = 200 * time.Microsecond
	radioHook = "tc" // no Wi-Fi driver has XDP
)

// linkThroughput returns the kbit/s of steady flows that a radio link carries, if it has the channel to itself.
func linkThroughput(kbps float64) float64 {
	return 8 * load.FrameBytes / radio.Airtime(load.FrameBytes, kbps).Seconds() / 1000
}

// A trial is one run of a radioLayout.
type trial struct {
	*mesh.Mesh
	radioLayout
	router   map[string]*mesh.Node
	client   map[string]*mesh.Host
	uplink   map[string]*mesh.Uplink
	internet *mesh.Host
	process  *mesh.Process // the controller's, while it runs
	results  results
}

// record adds a result, under a name that says whether the controller was running.
func (t *trial) record(name string, value float64) {
	t.results.add(name+either(t.process == nil, "_olsr", "_controller"), value)
}

// gain divides a result with the controller by that on OLSR alone, round by round.
func (r results) gain(name string) samples { return r[name+"_controller"].over(r[name+"_olsr"]) }

// compare measures a layout on OLSR alone and then with the controller. Each round numbers the routers in another order.
func (r *Run) compare(ctx context.Context, s radioLayout, usualRounds int, measure func(*trial) error) (results, error) {
	s.babel = r.ours() == allBabel
	all := results{}
	rounds := r.rounds(usualRounds)
	for round := range rounds {
		r.say("round %d of %d", round+1, rounds)
		for _, controlled := range []bool{false, true} {
			if err := s.run(ctx, r.Seed+uint64(round), r.fairQueues(), func(t *trial) error {
				t.results = all
				if controlled {
					if err := t.startController(ctx); err != nil {
						return err
					}
				}
				return measure(t)
			}); err != nil {
				return nil, err
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		r.spread(name, all[name])
	}
	return all, nil
}

// withFlows sends steady flows for as long as f runs.
func withFlows(flows []load.Flow, f func(*load.Steady) error) error {
	steady, err := load.Start(flows...)
	if err != nil {
		return err
	}
	defer steady.Stop()
	return f(steady)
}

func (s radioLayout) run(ctx context.Context, seed uint64, fairQueues bool, f func(*trial) error) error {
	names := slices.Compact(slices.Sorted(strings.FieldsSeq(strings.ReplaceAll(s.links, "-", " "))))
	shuffle(newRandom(seed), names)
	links := make([][]radio.Link, len(names))
	for link := range strings.FieldsSeq(s.links) {
		first, second, _ := strings.Cut(link, "-")
		a, b := slices.Index(names, first), slices.Index(names, second)
		links[a] = append(links[a], radio.Link{To: b, Kbps: s.kbps, Delivery: 1, Delay: linkDelay})
		links[b] = append(links[b], radio.Link{To: a, Kbps: s.kbps, Delivery: 1, Delay: linkDelay})
	}
	m, err := mesh.NewOnAir(ctx, links, radioHook, seed, fairQueues)
	if err != nil {
		return err
	}
	t := &trial{Mesh: m, radioLayout: s}
	t.router, t.client, t.uplink = map[string]*mesh.Node{}, map[string]*mesh.Host{}, map[string]*mesh.Uplink{}
	if err := t.start(ctx, names); err != nil {
		return errors.Join(err, m.Close())
	}
	return errors.Join(f(t), m.Close())
}

func has(names, name string) bool { return slices.Contains(strings.Fields(names), name) }

// radioFlags tell a router what a Wi-Fi driver would, and whether it is programmable.
func radioFlags(kbps float64, programmable bool) []string {
	trust := either(programmable, "any", "none")
	return []string{"--capacity", fmt.Sprintf("%s %.0fkbit radio", mesh.Interface, linkThroughput(kbps)), "--discovery-trust", trust}
}

func (t *trial) start(ctx context.Context, names []string) (err error) {
	t.internet, err = t.AddInternet()
	if err != nil {
		return err
	}
	for i, name := range names {
		if err := t.startRouter(t.Nodes[i], name); err != nil {
			return err
		}
	}
	runsBabeld := func(n *mesh.Node) bool { return t.babel && has(t.legacy, names[slices.Index(t.Nodes, n)]) }
	if err := awaitDatapath(ctx, t.Mesh, slices.DeleteFunc(slices.Clone(t.Nodes), runsBabeld)...); err != nil {
		return err
	}
	return t.Await(ctx, time.Minute, t.Converged)
}

func (t *trial) startRouter(n *mesh.Node, name string) (err error) {
	t.router[name] = n
	flags := radioFlags(t.kbps, !has(t.legacy, name))
	if has(t.clients, name) {
		t.client[name], err = n.AddClient()
		if err != nil {
			return err
		}
		flags = append(flags, t.client[name].Announce()...)
	}
	if has(t.gateways, name) {
		t.uplink[name], err = n.AddUplink(t.internet, t.nat)
		if err != nil {
			return err
		}
		err = t.uplink[name].Shape(t.uplinkKbps)
		flags = append(flags, "--announce", "0.0.0.0/0", fmt.Sprint("--gateway-routed=", !t.nat))
	}
	daemon := "meshflow"
	if t.babel {
		daemon = either(has(t.legacy, name), "babeld", mesh.MeshflowBabel)
	}
	return cmp.Or(err, n.StartDaemon(daemon, flags...))
}

func (t *trial) startController(ctx context.Context) (err error) {
	programmable := len(t.Nodes) - len(strings.Fields(t.legacy))
	t.process, err = startController(ctx, t.Mesh, t.router[t.controller], programmable, time.Minute)
	return err
}

func (t *trial) api(method, path string, body, answer any) error {
	return t.router[t.controller].API(method, "/api/v1/"+path, body, answer)
}

type plannedFlow struct {
	Routers []netip.Addr
	Reason  string
	MovedAt time.Time `json:"moved_at"`
}

// moved returns the flows that the controller has taken off OLSR's paths.
func (t *trial) moved() ([]plannedFlow, error) {
	var answer struct{ Flows []plannedFlow }
	err := t.api(http.MethodGet, "traffic", nil, &answer)
	return slices.DeleteFunc(answer.Flows, func(f plannedFlow) bool { return f.Reason == "" }), err
}

// awaitRate returns after how many seconds a counter of bytes first grows at some rate, or else the timeout.
func awaitRate(ctx context.Context, counter func() (uint64, error), kbps float64, timeout time.Duration) (float64, error) {
	const step, steps = 50 * time.Millisecond, 5
	began := time.Now()
	for counts := []uint64{}; time.Since(began) < timeout; {
		count, err := counter()
		counts = append(counts, count)
		if len(counts) > steps && float64(count-counts[len(counts)-1-steps])*8/1000 >= kbps*(steps*step).Seconds() {
			return time.Since(began).Seconds(), err
		}
		if err := cmp.Or(err, mesh.Pause(ctx, step)); err != nil {
			return 0, err
		}
	}
	return timeout.Seconds(), nil
}
