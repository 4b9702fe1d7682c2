package multicast

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

func routerAt(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
func groupAt(n int) netip.Addr  { return netip.AddrFrom4([4]byte{239, 1, 0, byte(n)}) }

// A simulation has routers that do as they are told, and report it.
type simulation struct {
	*testing.T
	mesh
	timers   holdDowns
	rule     settings.MulticastRule
	now      time.Time
	last     plan
	messages map[netip.Addr]*of.MeshMulticastPlan
}

// newSimulation is a square grid of links of 10 Mbit/s, numbered row by row from 1.
func newSimulation(t *testing.T, side int, mode string) *simulation {
	rule := settings.MulticastRule{ID: "all", Groups: netip.MustParsePrefix("239.0.0.0/8"), Mode: mode, Threshold: 0.25}
	w := &simulation{T: t, rule: rule, now: time.Unix(1, 0), messages: map[netip.Addr]*of.MeshMulticastPlan{}}
	w.routers, w.path = map[netip.Addr]*router{}, w.shortest
	for n := 1; n <= side*side; n++ {
		w.routers[routerAt(n)] = &router{MeshMulticast: of.MeshMulticast{Room: of.MaxTrees}, links: map[netip.Addr]link{}}
		for _, other := range []int{n - 1, n - side} {
			if other > 0 && (other == n-side || other%side != 0) {
				w.routers[routerAt(n)].links[routerAt(other)] = link{port: uint16(1000 + other), etx: 1, capacityKbps: 10_000}
				w.routers[routerAt(other)].links[routerAt(n)] = link{port: uint16(1000 + n), etx: 1, capacityKbps: 10_000}
			}
		}
	}
	return w
}

func (w *simulation) shortest(from, to netip.Addr) []netip.Addr {
	paths := map[netip.Addr][]netip.Addr{from: {from}}
	for queue := []netip.Addr{from}; len(queue) > 0; queue = queue[1:] {
		for _, next := range sortedKeys(w.routers[queue[0]].links) {
			if paths[next] == nil {
				paths[next] = append(slices.Clone(paths[queue[0]]), next)
				queue = append(queue, next)
			}
		}
	}
	return paths[to]
}

func (w *simulation) send(at, group int, kbps uint32) {
	r := w.routers[routerAt(at)]
	if i := slices.IndexFunc(r.Sent, func(g of.SentGroup) bool { return g.Group == groupAt(group) }); i >= 0 {
		r.Sent[i].Kbps = kbps
	} else {
		r.Sent = append(r.Sent, of.SentGroup{Group: groupAt(group), Senders: 1, Kbps: kbps})
	}
}

func (w *simulation) set(group int, left bool, routers ...int) {
	for _, at := range routers {
		r := w.routers[routerAt(at)]
		r.Joined = slices.DeleteFunc(r.Joined, func(g of.JoinedGroup) bool { return g.Group == groupAt(group) })
		r.Joined = append(r.Joined, of.JoinedGroup{Group: groupAt(group), Left: left})
	}
}

func (w *simulation) join(group int, routers ...int) { w.set(group, false, routers...) }

// step plans, and has the routers that get their message follow it.
func (w *simulation) step(receives func() bool) {
	w.now = w.now.Add(holdDown / 2)
	w.last = w.plan([]settings.MulticastRule{w.rule}, &w.timers, w.now)
	for _, at := range sortedKeys(w.routers) {
		r := w.routers[at]
		if !receives() {
			continue
		}
		messages := w.last.messages[r]
		if messages == nil {
			messages = new(of.MeshMulticastPlan)
		}
		w.messages[at], r.Branches = messages, messages.Branches
		for i := range r.Sent {
			r.Sent[i].Tree = w.delivery(at, r.Sent[i].Group).Tree
		}
	}
}

func (w *simulation) settle() {
	for range 8 {
		w.step(func() bool { return true })
	}
}

func (w *simulation) delivery(at, group netip.Addr) of.Delivery {
	if messages := w.messages[at]; messages != nil {
		if i := slices.IndexFunc(messages.Deliveries, func(d of.Delivery) bool { return d.Group == group }); i >= 0 {
			return messages.Deliveries[i]
		}
	}
	return of.Delivery{}
}

// flood follows a packet through the routers' own branches, and returns who delivers it. It fails if a router gets it twice.
func (w *simulation) flood(tree, at, from netip.Addr, seen map[netip.Addr]bool) (delivered []netip.Addr) {
	if seen[at] {
		w.Fatalf("%v gets a packet of %v twice", at, tree)
	}
	seen[at] = true
	for _, b := range w.routers[at].Branches {
		if b.Tree != tree {
			continue
		}
		if b.Delivers && from.IsValid() {
			delivered = append(delivered, at)
		}
		for _, port := range b.Ports {
			if next := routerAt(int(port - 1000)); next != from && w.routers[at].links[next].port != 0 {
				delivered = append(delivered, w.flood(tree, next, at, seen)...)
			}
		}
	}
	return delivered
}

func (w *simulation) want(sender, group int, onTree, unicast []int) netip.Addr {
	w.Helper()
	w.settle()
	d := w.delivery(routerAt(sender), groupAt(group))
	numbers := func(routers []netip.Addr) (all []int) {
		for _, a := range routers {
			all = append(all, int(a.As4()[3]))
		}
		return all
	}
	if !slices.Equal(numbers(d.OnTree), onTree) || !slices.Equal(numbers(d.Unicast), unicast) {
		w.Fatalf("%d sends %+v, want %v on the tree and %v by unicast", sender, d, onTree, unicast)
	}
	delivered := w.flood(d.Tree, routerAt(sender), netip.Addr{}, map[netip.Addr]bool{})
	if slices.ContainsFunc(d.OnTree, func(a netip.Addr) bool { return !slices.Contains(delivered, a) }) {
		w.Fatalf("the tree reaches %v, not all of %v", delivered, d.OnTree)
	}
	return d.Tree
}

func (w *simulation) flows() (count int) {
	for _, r := range w.routers {
		count += len(r.Branches)
	}
	return count
}

func TestOnlyReceiversBehindAFullLinkMoveOntoATree(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeAdaptive)
	w.join(1, 2, 3, 7) // the link from 1 to 2 carries two copies
	for _, step := range []struct {
		kbps            uint32
		onTree, unicast []int
	}{
		{1200, nil, []int{2, 3, 7}},
		{1300, []int{2, 3}, []int{7}},
		{700, []int{2, 3}, []int{7}},
		{600, nil, []int{2, 3, 7}},
	} {
		w.send(1, 1, step.kbps)
		w.want(1, 1, step.onTree, step.unicast)
	}
	if w.flows() > 0 {
		t.Errorf("%d flows are left", w.flows())
	}
	w.routers[routerAt(1)].links[routerAt(2)] = link{port: 1002, etx: 1, capacityKbps: 10_000, sentKbps: 5000}
	w.want(1, 1, []int{2, 3}, []int{7})
}

func TestANewReceiverGetsACopyBeforeAnyTreeChanges(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeTree)
	w.send(1, 1, 100)
	w.join(1, 3, 6)
	tree := w.want(1, 1, []int{3, 6}, nil)
	w.join(1, 7)
	w.step(func() bool { return true })
	d := w.delivery(routerAt(1), groupAt(1))
	if d.Tree != tree || len(d.OnTree) != 2 || !slices.Equal(d.Unicast, []netip.Addr{routerAt(7)}) || w.flows() != 4 {
		t.Errorf("%+v, with %d flows", d, w.flows())
	}
	w.want(1, 1, []int{3, 6, 7}, nil)
}

func TestAReturningReceiverFindsItsBranch(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeAdaptive)
	w.send(1, 1, 2000)
	w.join(1, 2, 3)
	tree := w.want(1, 1, []int{2, 3}, nil)
	w.set(1, true, 3)
	w.want(1, 1, []int{2}, nil)
	w.join(1, 3)
	w.step(func() bool { return true })
	if d := w.delivery(routerAt(1), groupAt(1)); d.Tree != tree || len(d.OnTree) != 2 {
		t.Errorf("%+v", d)
	}
}

func TestGroupsAndSendersWithTheSameReceiversShareATree(t *testing.T) {
	w := newSimulation(t, 4, settings.ModeTree)
	for group := range 10 {
		w.send(1+12*(group%2), group, 100)
		w.join(group, 4, 13, 16)
	}
	first := w.want(1, 0, []int{4, 13, 16}, nil)
	second := w.want(13, 9, []int{4, 16}, nil)
	if first != second || w.flows() != 10 {
		t.Errorf("the trees are %v and %v, with %d flows", first, second, w.flows())
	}
}

func TestATreeAvoidsFullTablesAndBrokenLinks(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeTree)
	w.send(1, 1, 100)
	w.join(1, 3, 9)
	w.want(1, 1, []int{3, 9}, nil)
	w.routers[routerAt(2)].Room = 0
	w.want(1, 1, []int{3, 9}, nil)
	if len(w.routers[routerAt(2)].Branches) > 0 {
		t.Error("the full router keeps its branch")
	}
	delete(w.routers[routerAt(3)].links, routerAt(6))
	delete(w.routers[routerAt(6)].links, routerAt(3))
	w.want(1, 1, []int{9}, []int{3})
	w.routers[routerAt(1)].Room = 0
	w.want(1, 1, nil, []int{3, 9})
}

func TestTheNextPlanSendsCopiesPastARouterThatCannotReplicate(t *testing.T) {
	for name, c := range map[string]struct {
		failed          int
		onTree, unicast []netip.Addr
	}{
		"a relay":    {2, []netip.Addr{routerAt(7)}, []netip.Addr{routerAt(3)}},
		"a receiver": {7, []netip.Addr{routerAt(3)}, []netip.Addr{routerAt(7)}},
		"the sender": {1, nil, []netip.Addr{routerAt(3), routerAt(7)}},
	} {
		w := newSimulation(t, 3, settings.ModeTree)
		w.send(1, 1, 100)
		w.join(1, 3, 7)
		w.want(1, 1, []int{3, 7}, nil)
		failed := w.routers[routerAt(c.failed)]
		failed.Room, failed.Branches = 0, nil
		w.step(func() bool { return true })
		d := w.delivery(routerAt(1), groupAt(1))
		if !slices.Equal(d.OnTree, c.onTree) || !slices.Equal(d.Unicast, c.unicast) || len(failed.Branches) > 0 {
			t.Errorf("without %s, the sender is told %+v, and that router %+v", name, d, failed.Branches)
		}
	}
}

func TestTheLastRoomStaysWithTheTreeThatHasIt(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeTree)
	w.routers[routerAt(1)].Room = 1
	w.send(1, 2, 100)
	w.join(2, 3)
	w.settle()
	w.send(1, 1, 100)
	w.join(1, 7)
	w.want(1, 1, nil, []int{7})
	w.want(1, 2, []int{3}, nil)
}

func TestANewPlannerAndAnotherMasterKeepTheTree(t *testing.T) {
	w := newSimulation(t, 3, settings.ModeTree)
	w.send(1, 1, 100)
	w.join(1, 9)
	tree := w.want(1, 1, []int{9}, nil)
	w.timers = nil
	w.routers[routerAt(1)].links[routerAt(2)] = link{port: 1002, etx: 1.5}
	if now := w.want(1, 1, []int{9}, nil); now != tree {
		t.Errorf("%v has replaced %v", now, tree)
	}
	w.routers[routerAt(1)].remote, w.routers[routerAt(1)].decided = true, w.last.decided[routerAt(1)]
	w.routers[routerAt(1)].links[routerAt(2)] = link{port: 1002, etx: 9}
	if now := w.want(1, 1, []int{9}, nil); now != tree {
		t.Errorf("%v has replaced the other master's %v", now, tree)
	}
}

func TestNoOrderOfMessagesLeavesAReceiverOut(t *testing.T) {
	for seed := range uint64(40) {
		random, w := rand.New(rand.NewPCG(seed, 0)), newSimulation(t, 4, settings.ModeAdaptive)
		anyRouter := func() int { return 1 + random.IntN(16) }
		for range 150 {
			switch group := random.IntN(3); random.IntN(12) {
			case 0:
				w.send(1+5*random.IntN(3), group, random.Uint32N(3000))
			case 1:
				w.set(group, random.IntN(3) == 0, anyRouter())
			case 2:
				w.rule.Mode = []string{settings.ModeAdaptive, settings.ModeUnicast, settings.ModeTree}[random.IntN(3)]
			case 3:
				w.routers[routerAt(anyRouter())].Room = uint8(random.IntN(4))
			}
			before := map[netip.Addr]*router{}
			for at, r := range w.routers {
				before[at] = new(*r)
			}
			w.step(func() bool { return random.IntN(2) == 0 })
			// routers keep a branch for a while after it is withdrawn, so what counts is what stood when the plan was made.
			past := &simulation{T: t, mesh: mesh{routers: before}}
			for _, g := range w.last.groups {
				for _, s := range g.Senders {
					delivered := past.flood(s.Tree, s.Router, netip.Addr{}, map[netip.Addr]bool{})
					served := map[netip.Addr]bool{s.Router: true}
					for _, r := range s.Receivers {
						served[r.Router] = r.Mode == settings.ModeUnicast || slices.Contains(delivered, r.Router)
					}
					if slices.ContainsFunc(g.Receivers, func(a netip.Addr) bool { return !served[a] }) {
						t.Fatalf("seed %d: %+v reaches %v of %v", seed, s, delivered, g.Receivers)
					}
				}
			}
		}
		w.settle()
		w.settle()
		settled := maps.Clone(w.messages)
		w.step(func() bool { return true })
		for at, messages := range w.messages {
			sameTree := func(a, b of.MeshBranch) bool { return a.Tree == b.Tree }
			if !slices.EqualFunc(messages.Branches, settled[at].Branches, sameTree) || len(messages.Branches) > int(w.routers[at].Room) {
				t.Fatalf("seed %d: %v does not come to rest within its room of %d: %v", seed, at, w.routers[at].Room, messages.Branches)
			}
		}
	}
}
