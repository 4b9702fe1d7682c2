package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

// A site is a small mesh on the air. Its fields name routers, separated by spaces.
type site struct {
	links      string // such as "A-B B-C"
	kbps       float64
	controller string
	legacy     string
	clients    string // each has a host behind it
	gateways   string
	uplinkKbps float64
	nat        bool
}

const (
	linkDelay = 200 * time.Microsecond
	radioHook = "tc" // no Wi-Fi driver has XDP
)

// carries returns what a radio link carries of steady flows, if it has the air to itself.
func carries(kbps float64) float64 {
	return 8 * load.FrameBytes / radio.Airtime(load.FrameBytes, kbps).Seconds() / 1000
}

// A trial is a site that runs.
type trial struct {
	*mesh.Mesh
	site
	router   map[string]*mesh.Node
	client   map[string]*mesh.Host
	uplink   map[string]*mesh.Uplink
	internet *mesh.Host
	process  *mesh.Process // the controller's, while it runs
	results  results
}

// results has a sample for each round.
type results map[string]samples

// note adds a result, under a name that says whether the controller was at work.
func (t *trial) note(name string, value float64) {
	name += map[bool]string{true: "_olsr", false: "_controller"}[t.process == nil]
	t.results[name] = append(t.results[name], value)
}

// gain compares a result round by round.
func (r results) gain(name string) samples { return r[name+"_controller"].over(r[name+"_olsr"]) }

// compare measures a site on OLSR alone and then with the controller. Each round numbers the routers in another order.
func (r *Run) compare(ctx context.Context, s site, rounds int, measure func(*trial) error) (results, error) {
	all, rounds := results{}, cmp.Or(max(r.Rounds, 0), rounds)
	for round := range rounds {
		r.say("round %d of %d", round+1, rounds)
		for _, controlled := range []bool{false, true} {
			if err := s.run(ctx, r.Seed+uint64(round), func(t *trial) error {
				if t.results = all; controlled {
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

// always requires each round's result to lie in a range.
func (r *Run) always(all results, name string, least, most float64) {
	r.require(slices.Min(all[name]) >= least, "%s was once %.3g, below %.4g", name, slices.Min(all[name]), least)
	r.require(slices.Max(all[name]) <= most, "%s was once %.3g, above %.4g", name, slices.Max(all[name]), most)
}

func (s site) run(ctx context.Context, seed uint64, f func(*trial) error) error {
	names := slices.Compact(slices.Sorted(strings.FieldsSeq(strings.ReplaceAll(s.links, "-", " "))))
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	links := make([][]radio.Link, len(names))
	for link := range strings.FieldsSeq(s.links) {
		first, second, _ := strings.Cut(link, "-")
		a, b := slices.Index(names, first), slices.Index(names, second)
		links[a] = append(links[a], radio.Link{To: b, Kbps: s.kbps, Delivery: 1, Delay: linkDelay})
		links[b] = append(links[b], radio.Link{To: a, Kbps: s.kbps, Delivery: 1, Delay: linkDelay})
	}
	m, err := mesh.NewOnAir(ctx, links, radioHook, seed)
	if err != nil {
		return err
	}
	t := &trial{Mesh: m, site: s, router: map[string]*mesh.Node{}, client: map[string]*mesh.Host{}, uplink: map[string]*mesh.Uplink{}}
	if err = t.start(ctx, names); err == nil {
		err = f(t)
	}
	return errors.Join(err, m.Close())
}

func has(names, name string) bool { return slices.Contains(strings.Fields(names), name) }

// radioFlags tell a router what a Wi-Fi driver would, and whether it is programmable.
func radioFlags(kbps float64, programmable bool) []string {
	trust := map[bool]string{true: "any", false: "none"}[programmable]
	return []string{"--capacity", fmt.Sprintf("%s %.0fkbit radio", mesh.Interface, carries(kbps)), "--discovery-trust", trust}
}

func (t *trial) start(ctx context.Context, names []string) (err error) {
	if t.internet, err = t.AddInternet(); err != nil {
		return err
	}
	for i, name := range names {
		n, flags := t.Nodes[i], radioFlags(t.kbps, !has(t.legacy, name))
		if t.router[name] = n; has(t.clients, name) {
			if t.client[name], err = n.AddClient(); err != nil {
				return err
			}
			flags = append(flags, t.client[name].Announce()...)
		}
		if has(t.gateways, name) {
			if t.uplink[name], err = n.AddUplink(t.internet, t.nat); err != nil {
				return err
			}
			err, flags = t.uplink[name].Shape(t.uplinkKbps), append(flags, "--announce", "0.0.0.0/0", fmt.Sprint("--gateway-routed=", !t.nat))
		}
		if err := cmp.Or(err, n.StartDaemon("meshflow", flags...)); err != nil {
			return err
		}
	}
	for _, n := range t.Nodes {
		if err := awaitDatapath(ctx, t.Mesh, n); err != nil {
			return err
		}
	}
	return t.Await(ctx, time.Minute, t.Converged)
}

func (t *trial) startController(ctx context.Context) (err error) {
	host := t.router[t.controller]
	if t.process, err = host.StartController(); err != nil {
		return err
	}
	return t.Await(ctx, time.Minute, func() error {
		return cmp.Or(host.Controls(len(t.Nodes)-len(strings.Fields(t.legacy))), SeesTrueGraph(host, t.Mesh))
	})
}

func (t *trial) api(method, path string, body, answer any) error {
	return t.router[t.controller].API(method, "/api/v1/"+path, body, answer)
}

type plannedFlow struct {
	Source  netip.Addr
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

// node returns the router with an address.
func (t *trial) node(address netip.Addr) *mesh.Node {
	return t.Nodes[slices.IndexFunc(t.Nodes, func(n *mesh.Node) bool { return n.IPv4 == address })]
}

// rises returns after how many seconds a counter of bytes first grows at some rate, or else the patience.
func rises(ctx context.Context, counter func() (uint64, error), kbps float64, patience time.Duration) (float64, error) {
	const step, steps = 50 * time.Millisecond, 5
	began := time.Now()
	for counts := []uint64{}; time.Since(began) < patience; {
		count, err := counter()
		if counts = append(counts, count); len(counts) > steps && float64(count-counts[len(counts)-1-steps])*8/1000 >= kbps*(steps*step).Seconds() {
			return time.Since(began).Seconds(), err
		}
		if err := cmp.Or(err, mesh.Pause(ctx, step)); err != nil {
			return 0, err
		}
	}
	return patience.Seconds(), nil
}
