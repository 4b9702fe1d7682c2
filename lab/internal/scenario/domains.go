package scenario

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

// The mesh is a valley. Its top row is too slow for the reservation, which therefore has to be steered.
const (
	valleyLength, valleyWidth = 25, 5
	valleyControllers         = 5
	reservedFrom, reservedTo  = 2, 12
	// The routers of this column are too slow for a reservation as well, but lie beyond the first one's end.
	narrows = 17
)

func domains(ctx context.Context, r *Run) error {
	capacity := func(_ *mesh.Mesh, node int) []string {
		rate := "100mbit"
		if node < valleyLength && node != reservedFrom && node != reservedTo || node%valleyLength == narrows {
			rate = "1mbit"
		}
		return []string{"--capacity", mesh.Interface + " " + rate}
	}
	return r.withFederation(ctx, topology.Grid(valleyLength, valleyWidth), capacity, func(f *federation) error {
		alone, sites, err := f.runAlone(ctx)
		if err != nil {
			return fmt.Errorf("with one controller: %w", err)
		}
		if err := cmp.Or(f.prepare(sites...), f.startAll(ctx), f.measureIdle(ctx)); err != nil {
			return err
		}
		received, err := f.countMessages(ctx, f.seats)
		if err != nil {
			return err
		}
		shares := received.over(slices.Repeat(alone, len(received)))
		r.figure("messages_per_s_one_controller", alone[0])
		r.spread("messages_per_s_each_of_five", received)
		r.spread("messages_against_one_controller", shares)
		r.require(slices.Max(shares) <= 1./3, "a controller receives %.2f of a single one's messages", slices.Max(shares))
		r.summary = fmt.Sprintf("each of five controllers holds the true graph and receives at most %.2f of a single one's messages; a reservation crosses three domains", slices.Max(shares))
		return cmp.Or(f.awaitOrder(ctx, f.seats...), f.reserveAcross(ctx))
	})
}

// runAlone returns the messages that a single controller receives, and where its `plan` would put five.
func (f *federation) runAlone(ctx context.Context) (received samples, sites []int, err error) {
	s := &seat{Node: f.Nodes[len(f.Nodes)/2]}
	if s.controller, err = s.StartController(); err != nil {
		return nil, nil, err
	}
	if err := f.Await(ctx, 3*time.Minute, func() error { return cmp.Or(s.Controls(len(f.Nodes)), SeesTrueGraph(s.Node, f.Mesh)) }); err != nil {
		return nil, nil, err
	}
	var plan struct {
		Controllers []struct{ Router netip.Addr }
		Worst       float64 `json:"worst_distance"`
	}
	received, err1 := f.countMessages(ctx, []*seat{s})
	text, err2 := s.RunController("plan", "--json", "-k", fmt.Sprint(valleyControllers))
	if err := cmp.Or(err1, err2, json.Unmarshal([]byte(text), &plan), s.controller.End(syscall.SIGTERM), os.RemoveAll(s.ControllerDir())); err != nil {
		return nil, nil, err
	}
	for _, site := range plan.Controllers {
		sites = append(sites, slices.IndexFunc(f.Nodes, func(n *mesh.Node) bool { return n.IPv4 == site.Router }))
	}
	f.figure("planned_worst_distance_etx", plan.Worst)
	return received, sites, nil
}

// countMessages returns what each controller receives a second, while links fail and return all over the mesh.
func (f *federation) countMessages(ctx context.Context, seats []*seat) (rates samples, err error) {
	const faults, outage = 5, 3 * time.Second
	totals := func() (all samples) {
		for _, s := range seats {
			stats, statsErr := s.ControllerStats()
			all, err = append(all, float64(stats.MessagesReceived)), cmp.Or(err, statsErr)
		}
		return all
	}
	before, began := totals(), time.Now()
	for i := range faults {
		at := len(f.Nodes) - valleyLength + i*valleyLength/faults
		err = cmp.Or(err, f.SetCut(f.Nodes[at], f.Nodes[at+1], true), mesh.Pause(ctx, outage), f.SetCut(f.Nodes[at], f.Nodes[at+1], false), mesh.Pause(ctx, outage))
	}
	for i, total := range totals() {
		rates = append(rates, (total-before[i])/time.Since(began).Seconds())
	}
	return rates, err
}

var counterPattern = regexp.MustCompile(`bytes (\d+)`)

// measureIdle counts the IP bytes that each controller's machine sends to the others for the store.
func (f *federation) measureIdle(ctx context.Context) error {
	const settling, period = 15 * time.Second, 20 * time.Second
	ports := fmt.Sprintf("{ 6657, 6658, %d, %d }", mesh.EtcdClientPort, mesh.EtcdPeerPort)
	err := mesh.Pause(ctx, settling)
	for _, s := range f.seats {
		_, nftErr := s.Run("nft", "add table inet store; add counter inet store sent; add chain inet store out { type filter hook output priority 0; }; "+
			"add rule inet store out oifname != lo tcp dport "+ports+" counter name sent; add rule inet store out oifname != lo tcp sport "+ports+" counter name sent")
		err = cmp.Or(err, nftErr)
	}
	if err := cmp.Or(err, mesh.Pause(ctx, period)); err != nil {
		return err
	}
	var sent, memory samples
	for _, s := range f.seats {
		text, err := s.Run("nft", "list counter inet store sent")
		resident, _ := bench.Memory(s.controller.Pid)
		count := counterPattern.FindStringSubmatch(text)
		if err != nil || count == nil {
			return cmp.Or(err, errors.New("nft shows no counter"))
		}
		bytes, _ := strconv.ParseFloat(count[1], 64) // it is digits
		sent, memory = append(sent, bytes/period.Seconds()), append(memory, float64(resident)/mebibyte)
	}
	f.spread("idle_bytes_per_s_to_other_controllers", sent)
	f.figure("idle_bytes_per_s_in_all", sent.mean()*float64(len(sent)))
	f.spread("controller_mib", memory)
	return nil
}

// reserveAcross asks a controller that has no router on the path.
func (f *federation) reserveAcross(ctx context.Context) error {
	from, to, beyond := f.Nodes[reservedFrom], f.Nodes[reservedTo], f.Nodes[valleyLength-1]
	asked := f.seats[slices.IndexFunc(f.seats, func(s *seat) bool { return slices.Contains(f.domain(s), beyond) })]
	reserve := func(id string, to *mesh.Node) error {
		return asked.api(http.MethodPut, "reservations/"+id, map[string]any{"source": from.IPv4, "destination": to.IPv4, "bits_per_second": 5e6}, nil)
	}
	refusal := reserve("too-far", beyond)
	f.require(strings.Contains(fmt.Sprint(refusal), "409"), "a reservation that the fourth domain cannot carry was not refused: %v", refusal)
	if err := reserve("video", to); err != nil {
		return err
	}
	stream, err := from.Stream(to, to.IPv4, 5*time.Millisecond)
	if err != nil {
		return err
	}
	defer stream.Stop()
	masters := map[string]bool{}
	if err := f.Await(ctx, time.Minute, func() error { return f.carries(asked, from, to, masters) }); err != nil {
		return err
	}
	tally := stream.Stop()
	f.figure("domains_that_steer_the_reservation", len(masters))
	f.figure("reserved_packets_lost", tally.Lost)
	f.require(len(masters) >= 3 && tally.Lost == 0, "the reservation is steered in %d domains, and lost %d packets", len(masters), tally.Lost)
	return cmp.Or(asked.api(http.MethodDelete, "reservations/video", nil, nil), f.Await(ctx, time.Minute, func() error {
		for _, n := range f.Nodes {
			reserved, err1 := flowsOf(n, to)
			refused, err2 := flowsOf(n, beyond)
			if err := cmp.Or(err1, err2); err != nil || len(reserved)+len(refused) > 0 {
				return cmp.Or(err, fmt.Errorf("%s still has flows for a reservation", n.Name))
			}
		}
		return nil
	}))
}

// carries fails unless packets take the reservation's meter and all its flows. It notes the masters of those.
func (f *federation) carries(asked *seat, from, to *mesh.Node, masters map[string]bool) error {
	var state struct {
		Routers []netip.Addr
		Problem string
	}
	if err := asked.api(http.MethodGet, "reservations/video", nil, &state); err != nil || state.Problem != "" {
		return cmp.Or(err, errors.New(state.Problem))
	}
	clear(masters)
	for _, n := range f.Nodes {
		if !slices.Contains(state.Routers, n.IPv4) {
			continue
		}
		flows, err1 := flowsOf(n, to)
		master, _, err2 := masterOf(n)
		if err := cmp.Or(err1, err2); err != nil || n == from && len(flows) != 2 || slices.ContainsFunc(flows, func(f of.FlowStats) bool { return f.Packets < 100 }) {
			return cmp.Or(err, fmt.Errorf("%s has the flows %+v", n.Name, flows))
		} else if len(flows) > 0 {
			masters[master] = true
		}
	}
	return nil
}
