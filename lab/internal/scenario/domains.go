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
	"slices"
	"strings"
	"syscall"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

// The mesh is a long grid. Its top row is too slow for the reservation, which therefore has to be steered.
const (
	domainsColumns, domainsRows = 25, 5
	domainsControllers          = 5
	reservedFrom, reservedTo    = 2, 12
	// The routers of this column are too slow for a reservation as well, but lie beyond reservedTo.
	bottleneckColumn = 17
)

func domains(ctx context.Context, r *Run) error {
	capacity := func(_ *mesh.Mesh, node int) []string {
		slow := node < domainsColumns && node != reservedFrom && node != reservedTo || node%domainsColumns == bottleneckColumn
		return []string{"--capacity", mesh.Interface + either(slow, " 1mbit", " 100mbit")}
	}
	return r.withCluster(ctx, topology.Grid(domainsColumns, domainsRows), capacity, func(c *cluster) error {
		alone, hosts, err := c.runAlone(ctx)
		if err != nil {
			return fmt.Errorf("with one controller: %w", err)
		}
		if err := cmp.Or(c.prepare(hosts...), c.startAll(ctx, c.members...), c.measureIdle(ctx)); err != nil {
			return err
		}
		received, err := c.countMessages(ctx, c.members)
		if err != nil {
			return err
		}
		shares := received.over(slices.Repeat(alone, len(received)))
		r.figure("messages_per_s_one_controller", alone[0])
		r.spread("messages_per_s_each_of_five", received)
		r.spread("messages_against_one_controller", shares)
		largest := slices.Max(shares)
		r.require(largest <= 1./3, "a controller receives %.2f of a single one's messages", largest)
		r.summarize("each of five controllers holds the true graph and receives at most %.2f of a single one's messages; "+
			"a reservation crosses three domains", largest)
		return cmp.Or(c.awaitAssignment(ctx, c.members...), c.reserveAcross(ctx))
	})
}

// runAlone returns the rate of messages that a single controller receives, and the nodes on which its `plan` would put five.
func (c *cluster) runAlone(ctx context.Context) (received samples, hosts []int, err error) {
	s := &member{Node: c.Nodes[len(c.Nodes)/2]}
	s.controller, err = startController(ctx, c.Mesh, s.Node, len(c.Nodes), 3*time.Minute)
	if err != nil {
		return nil, nil, err
	}
	var plan struct {
		Controllers []struct{ Router netip.Addr }
		Worst       float64 `json:"worst_distance"`
	}
	received, err1 := c.countMessages(ctx, []*member{s})
	text, err2 := s.RunController("plan", "--json", "-k", fmt.Sprint(domainsControllers))
	err3 := json.Unmarshal([]byte(text), &plan)
	if err := cmp.Or(err1, err2, err3, s.controller.End(syscall.SIGTERM), os.RemoveAll(s.ControllerDir())); err != nil {
		return nil, nil, err
	}
	for _, planned := range plan.Controllers {
		hosts = append(hosts, nodeIndex(c.Mesh, planned.Router))
	}
	c.figure("planned_worst_distance_etx", plan.Worst)
	return received, hosts, nil
}

// countMessages returns what each controller receives a second, while links fail and return all over the mesh.
func (c *cluster) countMessages(ctx context.Context, members []*member) (rates samples, err error) {
	const faults, outage = 5, 3 * time.Second
	totals := func() (all samples) {
		for _, s := range members {
			stats, statsErr := s.ControllerStats()
			all = append(all, float64(stats.MessagesReceived))
			err = cmp.Or(err, statsErr)
		}
		return all
	}
	before := totals()
	began := time.Now()
	for i := range faults {
		at := len(c.Nodes) - domainsColumns + i*domainsColumns/faults
		a, b := c.Nodes[at], c.Nodes[at+1]
		err = cmp.Or(err, c.SetCut(a, b, true), mesh.Pause(ctx, outage), c.SetCut(a, b, false), mesh.Pause(ctx, outage))
	}
	for i, total := range totals() {
		rates = append(rates, (total-before[i])/time.Since(began).Seconds())
	}
	return rates, err
}

const storeCounter = `table inet store {
	counter sent {}
	chain out {
		type filter hook output priority 0;
		oifname != lo tcp dport %[1]s counter name sent
		oifname != lo tcp sport %[1]s counter name sent
	}
}`

// measureIdle counts the IP bytes that each controller's machine sends to the others for the store.
func (c *cluster) measureIdle(ctx context.Context) error {
	const settling, period = 15 * time.Second, 20 * time.Second
	ports := fmt.Sprintf("{ 6657, 6658, %d, %d }", mesh.EtcdClientPort, mesh.EtcdPeerPort)
	err := mesh.Pause(ctx, settling)
	for _, s := range c.members {
		_, nftErr := s.Run("nft", fmt.Sprintf(storeCounter, ports))
		err = cmp.Or(err, nftErr)
	}
	if err := cmp.Or(err, mesh.Pause(ctx, period)); err != nil {
		return err
	}
	var sent, memory samples
	for _, s := range c.members {
		counter, err := readCounter(s.Node, "store", "sent")
		if err != nil {
			return err
		}
		resident, _ := bench.Memory(s.controller.Pid)
		sent = append(sent, float64(counter.Bytes)/period.Seconds())
		memory = append(memory, float64(resident)/mebibyte)
	}
	c.spread("idle_bytes_per_s_to_other_controllers", sent)
	c.figure("idle_bytes_per_s_in_all", sent.mean()*float64(len(sent)))
	c.spread("controller_mib", memory)
	return nil
}

// reserveAcross makes a reservation at a controller that is master of no router on its path.
func (c *cluster) reserveAcross(ctx context.Context) error {
	from, to, beyond := c.Nodes[reservedFrom], c.Nodes[reservedTo], c.Nodes[domainsColumns-1]
	asked := c.members[slices.IndexFunc(c.members, func(s *member) bool { return slices.Contains(c.domain(s), beyond) })]
	reserve := func(id string, to *mesh.Node) error {
		reservation := map[string]any{"source": from.IPv4, "destination": to.IPv4, "bits_per_second": 5e6}
		return asked.api(http.MethodPut, "reservations/"+id, reservation, nil)
	}
	refusal := reserve("too-far", beyond)
	c.require(strings.Contains(fmt.Sprint(refusal), "409"),
		"a reservation that the fourth domain cannot carry was not refused: %v", refusal)
	if err := reserve("video", to); err != nil {
		return err
	}
	stream, err := from.Stream(to, to.IPv4, 5*time.Millisecond)
	if err != nil {
		return err
	}
	defer stream.Stop()
	masters := map[string]bool{}
	if err := c.Await(ctx, time.Minute, func() error { return c.checkReservation(asked, from, to, masters) }); err != nil {
		return err
	}
	stats := stream.Stop()
	c.figure("domains_that_steer_the_reservation", len(masters))
	c.figure("reserved_packets_lost", stats.Lost)
	c.require(len(masters) >= 3 && stats.Lost == 0,
		"the reservation is steered in %d domains, and lost %d packets", len(masters), stats.Lost)
	return cmp.Or(asked.api(http.MethodDelete, "reservations/video", nil, nil), c.Await(ctx, time.Minute, func() error {
		return forEach(c.Nodes, func(n *mesh.Node) error {
			reserved, err1 := flowsOf(n, to)
			refused, err2 := flowsOf(n, beyond)
			return cmp.Or(err1, err2, expect(len(reserved)+len(refused) == 0, "%s still has flows for a reservation", n.Name))
		})
	}))
}

// checkReservation fails unless packets take the reservation's meter and all its flows. It collects those routers' masters.
func (c *cluster) checkReservation(asked *member, from, to *mesh.Node, masters map[string]bool) error {
	var state struct {
		Routers []netip.Addr
		Problem string
	}
	if err := asked.api(http.MethodGet, "reservations/video", nil, &state); err != nil || state.Problem != "" {
		return cmp.Or(err, errors.New(state.Problem))
	}
	clear(masters)
	for _, n := range c.Nodes {
		if !slices.Contains(state.Routers, n.IPv4) {
			continue
		}
		flows, err1 := flowsOf(n, to)
		master, _, err2 := masterOf(n)
		unused := slices.ContainsFunc(flows, func(flow of.FlowStats) bool { return flow.Packets < 100 })
		if err := cmp.Or(err1, err2); err != nil || n == from && len(flows) != 2 || unused {
			return cmp.Or(err, fmt.Errorf("%s has the flows %+v", n.Name, flows))
		}
		if len(flows) > 0 {
			masters[master] = true
		}
	}
	return nil
}
