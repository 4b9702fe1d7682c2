package scenario

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	multicastInterval  = 5 * time.Millisecond
	multicastRateLimit = 10e6 // bit/s
)

// A multicastGrid is a 5x5 grid with a sender at one corner, and ten receivers.
type multicastGrid struct {
	*Run
	*mesh.Mesh
	name         string     // the prefix of the current case's figures
	source, host *mesh.Node // the sender's router, and the controller's
	controller   *mesh.Process
	programmable []*mesh.Node
	sender       *mesh.Host
	receivers    []*mesh.Host
	offTree      int // receivers that no tree can reach
	lastGroup    byte
}

// The numbers of the routers with receivers.
var receiverRouters = []int{5, 9, 10, 15, 17, 19, 21, 22, 23, 25}

func (r *Run) withMulticastGrid(ctx context.Context, legacy []int, offTree int, f func(*multicastGrid) error) error {
	return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
		t := &multicastGrid{Run: r, Mesh: m, source: m.Nodes[0], host: m.Nodes[12], offTree: offTree}
		if err := startAndConverge(ctx, m, 3*time.Minute, func(n *mesh.Node) error { return t.startRouter(n, legacy) }); err != nil {
			return err
		}
		return f(t)
	})
}

func (t *multicastGrid) startRouter(n *mesh.Node, legacy []int) error {
	number := slices.Index(t.Nodes, n) + 1
	if slices.Contains(legacy, number) {
		return startLegacy(n)
	}
	t.programmable = append(t.programmable, n)
	flags := []string{"--discovery-trust", "any", "--capacity", mesh.Interface + " 60mbit"}
	if n == t.source || slices.Contains(receiverRouters, number) {
		client, err := n.AddClient()
		if err != nil {
			return err
		}
		flags = append(flags, "--multicast", mesh.ClientInterface)
		if n == t.source {
			t.sender = client
		} else {
			t.receivers = append(t.receivers, client)
		}
	}
	return n.StartDaemon("meshflow", flags...)
}

func (t *multicastGrid) startController(ctx context.Context) (err error) {
	t.controller, err = startController(ctx, t.Mesh, t.host, len(t.programmable), 3*time.Minute)
	return err
}

// startCluster starts three controllers. The sender's master is the one to be killed, and another one is queried.
func (t *multicastGrid) startCluster(ctx context.Context) error {
	f := &cluster{Run: t.Run, Mesh: t.Mesh}
	err := f.prepare(1, 13, 17)
	if err == nil {
		err = f.startAll(ctx, f.members...)
	}
	t.controller = f.members[0].controller
	t.host = f.members[1].Node
	return err
}

// multicastState is part of what the controller shows of multicast.
type multicastState struct {
	Groups []struct{ Receivers []netip.Addr }
	Trees  []struct {
		Groups, Routers []netip.Addr
		Links           [][2]netip.Addr
	}
}

func (t *multicastGrid) controllerState() (state multicastState, err error) {
	err = t.host.API(http.MethodGet, "/api/v1/multicast", nil, &state)
	return state, err
}

// A session is some groups that are sent to all receivers.
type session struct {
	*multicastGrid
	groups    []netip.Addr
	senders   []*load.MulticastSender
	listeners []*load.Listener
	size      int
	interval  time.Duration
}

// withSession starts sending to so many groups of each family, and lets the receivers join one by one.
func (t *multicastGrid) withSession(ctx context.Context, mode string, groups, size int, f func(*session) error) error {
	s := &session{multicastGrid: t, size: size, interval: multicastInterval * time.Duration(groups)}
	defer s.close()
	for range groups {
		t.lastGroup++
		s.groups = append(s.groups, mesh.Groups(t.lastGroup)...)
	}
	for _, group := range s.groups {
		sender, err := load.NewMulticastSender(t.sender, group, 8)
		if err != nil {
			return err
		}
		s.senders = append(s.senders, sender)
	}
	if err := cmp.Or(t.host.AllowGroups(mode, multicastRateLimit), s.play(ctx, time.Second)); err != nil {
		return err
	}
	for _, host := range t.receivers {
		if err := forEach(s.senders, func(sender *load.MulticastSender) error { return s.join(ctx, sender, host) }); err != nil {
			return err
		}
	}
	return f(s)
}

func (s *session) join(ctx context.Context, sender *load.MulticastSender, host *mesh.Host) error {
	l, err := sender.Join(host)
	if err != nil {
		return err
	}
	s.listeners = append(s.listeners, l)
	return s.Await(ctx, 10*time.Second, func() error {
		return expect(l.ReceiveStats().Received > 0, "%v gets nothing of %v", host.IPv4, sender.Group)
	})
}

func (s *session) close() {
	for _, c := range s.senders {
		c.Close()
	}
	for _, l := range s.listeners {
		l.Leave()
	}
}

// play starts sending to the groups, and returns after a while.
func (s *session) play(ctx context.Context, while time.Duration) error {
	for _, c := range s.senders {
		c.Start(s.size, s.interval)
	}
	return mesh.Pause(ctx, while)
}

// pause stops sending, and lets the last packets arrive.
func (s *session) pause(ctx context.Context) error {
	for _, c := range s.senders {
		c.Pause()
	}
	return mesh.Pause(ctx, 300*time.Millisecond)
}

// await returns when the sender's router serves every receiver that a tree can reach by a tree, or all by unicast.
func (s *session) await(ctx context.Context, onTree bool) error {
	want := map[string]int{"unicast": len(s.receivers)}
	if onTree {
		want = map[string]int{"tree": len(s.receivers) - s.offTree, "unicast": s.offTree}
	}
	return s.Await(ctx, 30*time.Second, func() error { return s.source.Serves(want, s.groups...) })
}

// treeFlows waits until the routers hold only the trees that are in use, and counts their flows.
func (s *session) treeFlows(ctx context.Context) (flows, trees int, _ error) {
	err := s.Await(ctx, 2*time.Minute, func() (err error) {
		flows, err = mesh.TreeFlows(s.programmable...)
		view, viewErr := s.controllerState()
		trees = len(view.Trees)
		ours := 0
		for _, t := range view.Trees {
			if slices.ContainsFunc(s.groups, func(g netip.Addr) bool { return slices.Contains(t.Groups, g) }) {
				ours += len(t.Routers)
			}
		}
		return cmp.Or(err, viewErr, expect(flows == ours, "the routers have %d flows for trees with %d routers", flows, ours))
	})
	return flows, trees, err
}

// copies returns how often each link from a programmable router carries a packet of one
// group. It goes by bytes, which the links' probes and OLSR hardly add to.
func (s *session) copies(ctx context.Context, sender *load.MulticastSender) (perLink []int, _ error) {
	sample := func() (bytes map[[2]netip.Addr]uint64, packets int, err error) {
		err = s.pause(ctx)
		bytes = map[[2]netip.Addr]uint64{}
		for _, n := range s.programmable {
			var answer struct{ Ports []mesh.Port }
			err = cmp.Or(err, n.Query(&answer, "ports"))
			for _, p := range answer.Ports {
				bytes[[2]netip.Addr{n.IPv4, p.Neighbor}] = p.TxBytes
			}
		}
		return bytes, sender.Sent(), err
	}
	before, first, err1 := sample()
	sender.Start(s.size, s.interval/2) // the load is that of both families
	err2 := mesh.Pause(ctx, time.Second)
	after, last, err3 := sample()
	const ethernet, udp, own = 14, 8, 8
	frame := ethernet + 2*(either(sender.Group.Is4(), 20, 40)+udp) + own + s.size
	for link, bytes := range after {
		perLink = append(perLink, int(math.Round(float64(bytes-before[link])/float64((last-first)*frame))))
	}
	return perLink, cmp.Or(err1, err2, err3, s.play(ctx, time.Second))
}
