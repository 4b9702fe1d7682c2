// Package scenario holds the lab's experiments. Each prints its figures and fails when it misses a limit.
package scenario

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"meshflow/lab/internal/mesh"
)

// Options are what the command line can choose.
type Options struct {
	Topology string
	Hook     string
	Seed     uint64
	JSON     bool
	Plot     string
	Protocol string // "babel", or else OLSR
	Alone    bool   // without olsrd and babeld

	Queue      string   // of the radio model's stations; empty leaves it to the scenario
	Conditions []string // for links; none means all
	Rows       []string // for speed; none means all

	Etcd bool // clusters use the etcd on PATH

	// For traffic engineering:
	Rounds  int // 0 leaves it to the scenario
	Routers []int
	Crowd   float64 // the share of hybrid's senders that are near one gateway

	// For conformance:
	Cases           string
	Parts, Switches []string
}

// A Scenario is an experiment.
type Scenario struct {
	Name, About string
	run         func(context.Context, *Run) error
}

// All lists the scenarios.
var All = []Scenario{
	{"demo", "a narrated tour: routes form, a controller steers, the controller dies", demo},
	{"reach", "every pair of --topology gets a loop-free route, and traffic crosses it", reach},
	{"field", "clients reach the Internet past NAT, firewalls and a VPN link, with and without the controller", field},
	{"heal", "how long a silent cut stops traffic, beside olsrd and babeld", heal},
	{"links", "delivery and control traffic on full, lossy, fading and moving links, beside olsrd and babeld", links},
	{"start", "how soon a 5x5 grid has every route, beside olsrd and babeld", start},
	{"scale", "what each of 250 routers takes at rest, beside olsrd and babeld", scale},
	{"simulate", "the routers of --topology, in simulated time, find the shortest paths", simulate},
	{"fallback", "killing or freezing the controller under steered traffic loses no packet", fallback},
	{"restart", "killing, upgrading or reloading the only relay loses no packet, beside olsrd and babeld", restart},
	{"babel", "a silent cut, a start, idle bytes and a crash with Babel, beside babeld", babelScenario},
	{"keys", "25 routers turn authentication on, change their key and shut one out, and lose no packet", keys},
	{"move", "25 routers go from olsrd to OLSR and Babel, and then to Babel alone, and lose no packet", move},
	{"discover", "routers among legacy ones find the controller, and it the whole graph", discover},
	{"monitor", "pushed rates against polling, on bursty traffic", monitor},
	{"fleet", "the controller with a simulated router for each node of --topology", fleetScenario},
	{"radio", "the radio model against arithmetic", radioCheck},
	{"balance", "two uplinks behind NAT, with all clients nearer to one", balance},
	{"contention", "a second transfer takes the quieter of two equal relays", contention},
	{"reserve", "a reservation holds under overload, a cut link and a restart", reserve},
	{"gateway-saturation", "open flows leave a full uplink", gatewaySaturation},
	{"relay-saturation", "one of two flows leaves a full relay", relaySaturation},
	{"relay-failure", "the relay that a flow was moved to dies", relayFailure},
	{"controller-failure", "the controller that moved a flow dies, and returns", controllerFailure},
	{"roaming", "a client walks past four routers", roaming},
	{"hybrid", "large, partly programmable meshes under load, beside OLSR alone, olsrd and babeld", hybrid},
	{"failover", "each of three controllers is killed, and frozen, under steered traffic", failover},
	{"partition", "a mesh with three controllers splits and merges, and then all three are killed", partition},
	{"domains", "five controllers share 125 routers, and a reservation crosses three domains", domains},
	{"resize", "one controller becomes three and one again under steered traffic", resize},
	{"multicast", "ten receivers get groups by unicast copies and by trees, and lose nothing in between", multicast},
	{"conformance", "os-ken's OpenFlow 1.3 switch test, on meshflow and on Open vSwitch", conformance},
	{"speed", "the CPU time of a forwarded packet, beside the kernel and Open vSwitch", speed},
	{"tables", "the time and memory that 100,000 flows take, beside Open vSwitch", tables},
	{"churn", "1,000 flow changes a second lose, misroute and miscount no packet", churn},
}

// A Run is a scenario in progress.
type Run struct {
	Options
	out     io.Writer
	figures map[string]any
	misses  []string
	summary string
}

// ErrFailed says that a scenario has failed, and has printed why.
var ErrFailed = errors.New("the scenario failed")

// Run prints figures to out as they come, and the summary last. With
// Options.JSON, those go to progress, and out gets one object at the end.
func (s Scenario) Run(ctx context.Context, options Options, out, progress io.Writer) error {
	if !slices.Contains([]string{"", "fifo", "fair"}, options.Queue) {
		return fmt.Errorf("--queue is fifo or fair, not %q", options.Queue)
	}
	if !slices.Contains([]string{"", "olsr", "babel"}, options.Protocol) {
		return fmt.Errorf("--protocol is olsr or babel, not %q", options.Protocol)
	}
	if _, err := os.Stat(filepath.Dir(options.Plot)); err != nil { // now, and not after a long run
		return fmt.Errorf("--plot: %w", err)
	}
	r := &Run{Options: options, out: out, figures: map[string]any{}, misses: []string{}}
	if options.JSON {
		r.out = progress
	}
	if err := s.run(ctx, r); ctx.Err() != nil {
		r.misses = append(r.misses, "interrupted")
	} else if err != nil {
		r.misses = append(r.misses, err.Error())
	}
	passed := len(r.misses) == 0
	if passed {
		r.say("PASS %s: %s", s.Name, r.summary)
	} else {
		r.summary = strings.Join(r.misses, "; ")
		r.say("FAIL %s: %s", s.Name, r.summary)
	}
	if options.JSON {
		report := map[string]any{"scenario": s.Name, "passed": passed, "figures": r.figures, "misses": r.misses, "summary": r.summary}
		if err := json.NewEncoder(out).Encode(report); err != nil {
			return err
		}
	}
	if !passed {
		return ErrFailed
	}
	return nil
}

func (r *Run) say(format string, args ...any) { fmt.Fprintf(r.out, format+"\n", args...) }

// summarize sets the line that is printed if the scenario passes.
func (r *Run) summarize(format string, args ...any) { r.summary = fmt.Sprintf(format, args...) }

func (r *Run) fairQueues() bool { return r.Queue == "fair" }

// rounds returns --rounds, or else the scenario's own number.
func (r *Run) rounds(usual int) int { return cmp.Or(max(r.Rounds, 0), usual) }

// figure prints a result and keeps it for the JSON. A duration becomes seconds, and its name gets "_s".
func (r *Run) figure(name string, value any) {
	if d, ok := value.(time.Duration); ok {
		name, value = name+"_s", d.Seconds()
	}
	if f, ok := value.(float64); ok {
		value = math.Round(100*f) / 100
	}
	r.figures[name] = value
	r.say("%-44s %v", name, value)
}

// require records a missed limit. The scenario goes on, and fails at its end.
func (r *Run) require(holds bool, format string, args ...any) {
	if !holds {
		r.misses = append(r.misses, fmt.Sprintf(format, args...))
	}
}

func (r *Run) requireLossless(stats mesh.Stats) {
	r.figure("packets_sent", stats.Sent)
	r.figure("packets_lost", stats.Lost)
	r.require(stats.Lost+stats.Duplicated == 0, "%d packets lost, %d duplicated", stats.Lost, stats.Duplicated)
}

// timePhase runs one phase of a scenario, and reports its duration as a figure.
func (r *Run) timePhase(figure string, run func() error) error {
	began := time.Now()
	err := run()
	if err == nil {
		r.figure(figure, time.Since(began))
	}
	return wrap(figure, err)
}

// forEach stops at the first error.
func forEach[T any](items []T, do func(T) error) error {
	for _, item := range items {
		if err := do(item); err != nil {
			return err
		}
	}
	return nil
}

// wrap puts a prefix before an error, unless that is nil.
func wrap(prefix string, err error) error {
	return either(err == nil, nil, fmt.Errorf("%s: %w", prefix, err))
}

// expect returns an error unless a condition holds.
func expect(holds bool, format string, args ...any) error {
	return either(holds, nil, fmt.Errorf(format, args...))
}

func either[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}

func countFunc[T any](items []T, counts func(T) bool) int {
	return len(items) - len(slices.DeleteFunc(slices.Clone(items), counts))
}

func without[T comparable](all []T, some ...T) []T {
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool { return slices.Contains(some, item) })
}

func newRandom(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func shuffle[T any](random *rand.Rand, items []T) {
	random.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
}

// nodeIndex returns the index of the node with an address, or -1.
func nodeIndex(m *mesh.Mesh, address netip.Addr) int {
	return slices.IndexFunc(m.Nodes, func(n *mesh.Node) bool { return slices.Contains(n.Addresses(), address) })
}
