package scenario

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	castInterval = 5 * time.Millisecond
	castLimit    = 10e6 // bit/s
)

// A theatre is a 5x5 grid with a sender at one corner, and ten receivers.
type theatre struct {
	*Run
	*mesh.Mesh
	name         string     // begins the figures
	source, host *mesh.Node // the sender's router, and the controller's
	controller   *mesh.Process
	programmable []*mesh.Node
	sender       *mesh.Host
	receivers    []*mesh.Host
	cutOff       int // receivers that no tree can reach
	lastGroup    byte
}

// The numbers of the routers with receivers.
var audience = []int{5, 9, 10, 15, 17, 19, 21, 22, 23, 25}

func (r *Run) withTheatre(ctx context.Context, legacy []int, cutOff int, f func(*theatre) error) error {
	return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
		t := &theatre{Run: r, Mesh: m, source: m.Nodes[0], host: m.Nodes[12], cutOff: cutOff}
		for i := range m.Nodes {
			if err := t.startRouter(i+1, slices.Contains(legacy, i+1)); err != nil {
				return err
			}
		}
		if err := m.Await(ctx, 3*time.Minute, m.Converged); err != nil {
			return err
		}
		return f(t)
	})
}

func (t *theatre) startRouter(number int, legacy bool) error {
	n := t.Nodes[number-1]
	if _, missing := exec.LookPath("olsrd"); legacy && missing == nil {
		return n.StartDaemon("olsrd")
	} else if legacy {
		return n.StartDaemon("meshflow", "--discovery-trust", "none", "--hook", "off")
	}
	flags := []string{"--discovery-trust", "any", "--capacity", mesh.Interface + " 60mbit"}
	if t.programmable = append(t.programmable, n); n == t.source || slices.Contains(audience, number) {
		client, err := n.AddClient()
		if err != nil {
			return err
		}
		if flags = append(flags, "--multicast", mesh.ClientInterface); n == t.source {
			t.sender = client
		} else {
			t.receivers = append(t.receivers, client)
		}
	}
	return n.StartDaemon("meshflow", flags...)
}

func (t *theatre) startController(ctx context.Context) (err error) {
	if t.controller, err = t.host.StartController(); err != nil {
		return err
	}
	return t.Await(ctx, 3*time.Minute, func() error { return cmp.Or(t.host.Controls(len(t.programmable)), SeesTrueGraph(t.host, t.Mesh)) })
}

// startCluster makes the sender's master the controller, and another one the host that is asked.
func (t *theatre) startCluster(ctx context.Context) error {
	f := &federation{Run: t.Run, Mesh: t.Mesh}
	err := f.prepare(1, 13, 17)
	if err == nil {
		err = f.startAll(ctx)
	}
	t.controller, t.host = f.seats[0].controller, f.seats[1].Node
	return err
}

// A show is some groups that play to all receivers.
type show struct {
	*theatre
	groups    []netip.Addr
	casts     []*load.Cast
	listeners []*load.Listener
	size      int
	interval  time.Duration
}

// withShow has the receivers join one by one, once so many groups of each family play.
func (t *theatre) withShow(ctx context.Context, mode string, groups, size int, f func(*show) error) error {
	s := &show{theatre: t, size: size, interval: castInterval * time.Duration(groups)}
	defer s.close()
	for range groups {
		t.lastGroup++
		s.groups = append(s.groups, mesh.Groups(t.lastGroup)...)
	}
	for _, group := range s.groups {
		cast, err := load.NewCast(t.sender, group, 8)
		if err != nil {
			return err
		}
		s.casts = append(s.casts, cast)
	}
	if err := cmp.Or(t.host.AllowGroups(mode, castLimit), s.play(ctx, time.Second)); err != nil {
		return err
	}
	for _, host := range t.receivers {
		for _, cast := range s.casts {
			if err := s.join(ctx, cast, host); err != nil {
				return err
			}
		}
	}
	return f(s)
}

func (s *show) join(ctx context.Context, cast *load.Cast, host *mesh.Host) error {
	l, err := cast.Join(host)
	if err != nil {
		return err
	}
	s.listeners = append(s.listeners, l)
	return s.Await(ctx, 10*time.Second, func() error {
		if l.Heard().Received == 0 {
			return fmt.Errorf("%v gets nothing of %v", host.IPv4, cast.Group)
		}
		return nil
	})
}

func (s *show) close() {
	for _, c := range s.casts {
		c.Close()
	}
	for _, l := range s.listeners {
		l.Leave()
	}
}

// play starts the groups, and returns after a while.
func (s *show) play(ctx context.Context, while time.Duration) error {
	for _, c := range s.casts {
		c.Play(s.size, s.interval)
	}
	return mesh.Pause(ctx, while)
}

// pause lets the last packets arrive.
func (s *show) pause(ctx context.Context) error {
	for _, c := range s.casts {
		c.Pause()
	}
	return mesh.Pause(ctx, 300*time.Millisecond)
}

// await returns when the sender's router has all receivers on a tree that can be, or none.
func (s *show) await(ctx context.Context, onTree bool) error {
	want := map[string]int{"unicast": len(s.receivers)}
	if onTree {
		want = map[string]int{"tree": len(s.receivers) - s.cutOff, "unicast": s.cutOff}
	}
	return s.Await(ctx, 30*time.Second, func() error { return s.source.Serves(want, s.groups...) })
}

// treeFlows waits until the routers hold only the trees that are in use, and counts their flows.
func (s *show) treeFlows(ctx context.Context) (flows, trees int, _ error) {
	err := s.Await(ctx, 2*time.Minute, func() (err error) {
		var view struct {
			Trees []struct{ Groups, Routers []netip.Addr }
		}
		flows, err = mesh.TreeFlows(s.programmable...)
		err = cmp.Or(err, s.host.API(http.MethodGet, "/api/v1/multicast", nil, &view))
		ours := 0
		for _, t := range view.Trees {
			if slices.ContainsFunc(s.groups, func(g netip.Addr) bool { return slices.Contains(t.Groups, g) }) {
				ours += len(t.Routers)
			}
		}
		if trees = len(view.Trees); err == nil && flows != ours {
			return fmt.Errorf("the routers have %d flows for trees with %d routers", flows, ours)
		}
		return err
	})
	return flows, trees, err
}

// copies returns how often each link from a programmable router carries a packet of one
// group. It goes by bytes, which the links' probes and OLSR hardly add to.
func (s *show) copies(ctx context.Context, cast *load.Cast) (perLink []int, _ error) {
	sample := func() (bytes map[[2]netip.Addr]uint64, packets int, err error) {
		bytes, err = map[[2]netip.Addr]uint64{}, s.pause(ctx)
		for _, n := range s.programmable {
			var answer struct{ Ports []mesh.Port }
			err = cmp.Or(err, n.Query(&answer, "ports"))
			for _, p := range answer.Ports {
				bytes[[2]netip.Addr{n.IPv4, p.Neighbor}] = p.TxBytes
			}
		}
		return bytes, cast.Sent(), err
	}
	before, first, err1 := sample()
	cast.Play(s.size, s.interval/2) // the load is that of both families
	err2 := mesh.Pause(ctx, time.Second)
	after, last, err3 := sample()
	const ethernet, udp, own = 14, 8, 8
	frame := ethernet + 2*(map[bool]int{true: 20, false: 40}[cast.Group.Is4()]+udp) + own + s.size
	for link, bytes := range after {
		perLink = append(perLink, int(math.Round(float64(bytes-before[link])/float64((last-first)*frame))))
	}
	return perLink, cmp.Or(err1, err2, err3, s.play(ctx, time.Second))
}

// tally pauses the show, and sums what its receivers have got.
func (s *show) tally(ctx context.Context) (sum load.Heard, _ error) {
	err := s.pause(ctx)
	for _, l := range s.listeners {
		h := l.Heard()
		sum.Received, sum.Missing, sum.Duplicates = sum.Received+h.Received, sum.Missing+h.Missing, sum.Duplicates+h.Duplicates
	}
	return sum, err
}
