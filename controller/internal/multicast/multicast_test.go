package multicast

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	of "meshflow/openflow"
)

func router(n int) netip.Addr  { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
func groupAt(n int) netip.Addr { return netip.AddrFrom4([4]byte{239, 1, 0, byte(n)}) }

// A world has routers that do as they are told, and report it.
type world struct {
	*testing.T
	Mesh
	Planner
	rule   Rule
	now    time.Time
	plan   Plan
	orders map[netip.Addr]*of.MeshMulticastPlan
}

// newWorld is a square grid of links of 10 Mbit/s, numbered row by row from 1.
func newWorld(t *testing.T, side int, mode Mode) *world {
	w := &world{T: t, rule: Rule{"all", netip.MustParsePrefix("239.0.0.0/8"), mode, 0.25}, now: time.Unix(1, 0), orders: map[netip.Addr]*of.MeshMulticastPlan{}}
	w.Routers, w.Path = map[netip.Addr]*Router{}, w.shortest
	for n := 1; n <= side*side; n++ {
		w.Routers[router(n)] = &Router{MeshMulticast: of.MeshMulticast{Room: of.MaxTrees}, Links: map[netip.Addr]Link{}}
		for _, other := range []int{n - 1, n - side} {
			if other > 0 && (other == n-side || other%side != 0) {
				w.Routers[router(n)].Links[router(other)] = Link{Port: uint16(1000 + other), ETX: 1, CapacityKbps: 10_000}
				w.Routers[router(other)].Links[router(n)] = Link{Port: uint16(1000 + n), ETX: 1, CapacityKbps: 10_000}
			}
		}
	}
	return w
}

func (w *world) shortest(from, to netip.Addr) []netip.Addr {
	paths := map[netip.Addr][]netip.Addr{from: {from}}
	for queue := []netip.Addr{from}; len(queue) > 0; queue = queue[1:] {
		for _, next := range inOrder(w.Routers[queue[0]].Links) {
			if paths[next] == nil {
				paths[next], queue = append(slices.Clone(paths[queue[0]]), next), append(queue, next)
			}
		}
	}
	return paths[to]
}

func (w *world) send(at, group int, kbps uint32) {
	r := w.Routers[router(at)]
	if i := slices.IndexFunc(r.Sent, func(g of.SentGroup) bool { return g.Group == groupAt(group) }); i >= 0 {
		r.Sent[i].Kbps = kbps
	} else {
		r.Sent = append(r.Sent, of.SentGroup{Group: groupAt(group), Senders: 1, Kbps: kbps})
	}
}

func (w *world) set(group int, left bool, routers ...int) {
	for _, at := range routers {
		r := w.Routers[router(at)]
		r.Joined = append(slices.DeleteFunc(r.Joined, func(g of.JoinedGroup) bool { return g.Group == groupAt(group) }), of.JoinedGroup{Group: groupAt(group), Left: left})
	}
}

func (w *world) join(group int, routers ...int) { w.set(group, false, routers...) }

// step plans, and has the routers that hear take their orders.
func (w *world) step(hears func() bool) {
	w.now = w.now.Add(settling / 2)
	w.plan = w.Plan(&w.Mesh, []Rule{w.rule}, w.now)
	for _, at := range inOrder(w.Routers) {
		r := w.Routers[at]
		if !hears() {
			continue
		}
		orders := w.plan.Orders[r]
		if orders == nil {
			orders = new(of.MeshMulticastPlan)
		}
		w.orders[at], r.Branches = orders, orders.Branches
		for i := range r.Sent {
			r.Sent[i].Tree = w.delivery(at, r.Sent[i].Group).Tree
		}
	}
}

func (w *world) settle() {
	for range 8 {
		w.step(func() bool { return true })
	}
}

func (w *world) delivery(at, group netip.Addr) of.Delivery {
	if orders := w.orders[at]; orders != nil {
		if i := slices.IndexFunc(orders.Deliveries, func(d of.Delivery) bool { return d.Group == group }); i >= 0 {
			return orders.Deliveries[i]
		}
	}
	return of.Delivery{}
}

// flood follows a packet through the routers' own branches, and returns who delivers it. It fails if a router gets it twice.
func (w *world) flood(tree, at, from netip.Addr, seen map[netip.Addr]bool) (delivered []netip.Addr) {
	if seen[at] {
		w.Fatalf("%v gets a packet of %v twice", at, tree)
	}
	seen[at] = true
	for _, b := range w.Routers[at].Branches {
		if b.Tree != tree {
			continue
		}
		if b.Delivers && from.IsValid() {
			delivered = append(delivered, at)
		}
		for _, port := range b.Ports {
			if next := router(int(port - 1000)); next != from && w.Routers[at].Links[next].Port != 0 {
				delivered = append(delivered, w.flood(tree, next, at, seen)...)
			}
		}
	}
	return delivered
}

func (w *world) want(sender, group int, onTree, unicast []int) netip.Addr {
	w.Helper()
	w.settle()
	d, numbers := w.delivery(router(sender), groupAt(group)), func(routers []netip.Addr) (all []int) {
		for _, a := range routers {
			all = append(all, int(a.As4()[3]))
		}
		return all
	}
	if !slices.Equal(numbers(d.OnTree), onTree) || !slices.Equal(numbers(d.Unicast), unicast) {
		w.Fatalf("%d sends %+v, want %v on the tree and %v by unicast", sender, d, onTree, unicast)
	}
	delivered := w.flood(d.Tree, router(sender), netip.Addr{}, map[netip.Addr]bool{})
	if slices.ContainsFunc(d.OnTree, func(a netip.Addr) bool { return !slices.Contains(delivered, a) }) {
		w.Fatalf("the tree reaches %v, not all of %v", delivered, d.OnTree)
	}
	return d.Tree
}

func (w *world) flows() (count int) {
	for _, r := range w.Routers {
		count += len(r.Branches)
	}
	return count
}

func TestOnlyReceiversBehindAFullLinkMoveOntoATree(t *testing.T) {
	w := newWorld(t, 3, Adaptive)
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
	w.Routers[router(1)].Links[router(2)] = Link{Port: 1002, ETX: 1, CapacityKbps: 10_000, SentKbps: 5000}
	w.want(1, 1, []int{2, 3}, []int{7})
}

func TestANewReceiverGetsACopyBeforeAnyTreeChanges(t *testing.T) {
	w := newWorld(t, 3, OnTree)
	w.send(1, 1, 100)
	w.join(1, 3, 6)
	tree := w.want(1, 1, []int{3, 6}, nil)
	w.join(1, 7)
	w.step(func() bool { return true })
	if d := w.delivery(router(1), groupAt(1)); d.Tree != tree || len(d.OnTree) != 2 || !slices.Equal(d.Unicast, []netip.Addr{router(7)}) || w.flows() != 4 {
		t.Errorf("%+v, with %d flows", d, w.flows())
	}
	w.want(1, 1, []int{3, 6, 7}, nil)
}

func TestAReturningReceiverFindsItsBranch(t *testing.T) {
	w := newWorld(t, 3, Adaptive)
	w.send(1, 1, 2000)
	w.join(1, 2, 3)
	tree := w.want(1, 1, []int{2, 3}, nil)
	w.set(1, true, 3)
	w.want(1, 1, []int{2}, nil)
	w.join(1, 3)
	w.step(func() bool { return true })
	if d := w.delivery(router(1), groupAt(1)); d.Tree != tree || len(d.OnTree) != 2 {
		t.Errorf("%+v", d)
	}
}

func TestGroupsAndSendersWithTheSameReceiversShareATree(t *testing.T) {
	w := newWorld(t, 4, OnTree)
	for group := range 10 {
		w.send(1+12*(group%2), group, 100)
		w.join(group, 4, 13, 16)
	}
	if first, second := w.want(1, 0, []int{4, 13, 16}, nil), w.want(13, 9, []int{4, 16}, nil); first != second || w.flows() != 10 {
		t.Errorf("the trees are %v and %v, with %d flows", first, second, w.flows())
	}
}

func TestATreeAvoidsFullTablesAndBrokenLinks(t *testing.T) {
	w := newWorld(t, 3, OnTree)
	w.send(1, 1, 100)
	w.join(1, 3, 9)
	w.want(1, 1, []int{3, 9}, nil)
	w.Routers[router(2)].Room = 0
	if w.want(1, 1, []int{3, 9}, nil); len(w.Routers[router(2)].Branches) > 0 {
		t.Error("the full router keeps its branch")
	}
	delete(w.Routers[router(3)].Links, router(6))
	delete(w.Routers[router(6)].Links, router(3))
	w.want(1, 1, []int{9}, []int{3})
	w.Routers[router(1)].Room = 0
	w.want(1, 1, nil, []int{3, 9})
}

func TestTheNextPlanSendsCopiesPastARouterThatCannotReplicate(t *testing.T) {
	for name, c := range map[string]struct {
		failed          int
		onTree, unicast []netip.Addr
	}{
		"a relay":    {2, []netip.Addr{router(7)}, []netip.Addr{router(3)}},
		"a receiver": {7, []netip.Addr{router(3)}, []netip.Addr{router(7)}},
		"the sender": {1, nil, []netip.Addr{router(3), router(7)}},
	} {
		w := newWorld(t, 3, OnTree)
		w.send(1, 1, 100)
		w.join(1, 3, 7)
		w.want(1, 1, []int{3, 7}, nil)
		failed := w.Routers[router(c.failed)]
		failed.Room, failed.Branches = 0, nil
		w.step(func() bool { return true })
		d := w.delivery(router(1), groupAt(1))
		if !slices.Equal(d.OnTree, c.onTree) || !slices.Equal(d.Unicast, c.unicast) || len(failed.Branches) > 0 {
			t.Errorf("without %s, the sender is told %+v, and that router %+v", name, d, failed.Branches)
		}
	}
}

func TestTheLastRoomStaysWithTheTreeThatHasIt(t *testing.T) {
	w := newWorld(t, 3, OnTree)
	w.Routers[router(1)].Room = 1
	w.send(1, 2, 100)
	w.join(2, 3)
	w.settle()
	w.send(1, 1, 100)
	w.join(1, 7)
	w.want(1, 1, nil, []int{7})
	w.want(1, 2, []int{3}, nil)
}

func TestANewPlannerAndAnotherMasterKeepTheTree(t *testing.T) {
	w := newWorld(t, 3, OnTree)
	w.send(1, 1, 100)
	w.join(1, 9)
	tree := w.want(1, 1, []int{9}, nil)
	w.Planner, w.Routers[router(1)].Links[router(2)] = Planner{}, Link{Port: 1002, ETX: 1.5}
	if now := w.want(1, 1, []int{9}, nil); now != tree {
		t.Errorf("%v has replaced %v", now, tree)
	}
	w.Routers[router(1)].Foreign, w.Routers[router(1)].Decided = true, w.plan.Decided[router(1)]
	w.Routers[router(1)].Links[router(2)] = Link{Port: 1002, ETX: 9}
	if now := w.want(1, 1, []int{9}, nil); now != tree {
		t.Errorf("%v has replaced the other master's %v", now, tree)
	}
}

func TestNoOrderOfMessagesLeavesAReceiverOut(t *testing.T) {
	for seed := range uint64(40) {
		random, w := rand.New(rand.NewPCG(seed, 0)), newWorld(t, 4, Adaptive)
		anyRouter := func() int { return 1 + random.IntN(16) }
		for range 150 {
			switch group := random.IntN(3); random.IntN(12) {
			case 0:
				w.send(1+5*random.IntN(3), group, random.Uint32N(3000))
			case 1:
				w.set(group, random.IntN(3) == 0, anyRouter())
			case 2:
				w.rule.Mode = []Mode{Adaptive, Unicast, OnTree}[random.IntN(3)]
			case 3:
				w.Routers[router(anyRouter())].Room = uint8(random.IntN(4))
			}
			before := map[netip.Addr]*Router{}
			for at, r := range w.Routers {
				before[at] = new(*r)
			}
			w.step(func() bool { return random.IntN(2) == 0 })
			// Routers keep a branch for a while after it is withdrawn, so what counts is what stood when the plan was made.
			past := &world{T: t, Mesh: Mesh{Routers: before}}
			for _, g := range w.plan.Groups {
				for _, s := range g.Senders {
					delivered := past.flood(s.Tree, s.Router, netip.Addr{}, map[netip.Addr]bool{})
					served := map[netip.Addr]bool{s.Router: true}
					for _, r := range s.Receivers {
						served[r.Router] = r.Mode == Unicast || slices.Contains(delivered, r.Router)
					}
					if slices.ContainsFunc(g.Receivers, func(a netip.Addr) bool { return !served[a] }) {
						t.Fatalf("seed %d: %+v reaches %v of %v", seed, s, delivered, g.Receivers)
					}
				}
			}
		}
		w.settle()
		w.settle()
		settled := maps.Clone(w.orders)
		w.step(func() bool { return true })
		for at, orders := range w.orders {
			if !slices.EqualFunc(orders.Branches, settled[at].Branches, func(a, b of.MeshBranch) bool { return a.Tree == b.Tree }) || len(orders.Branches) > int(w.Routers[at].Room) {
				t.Fatalf("seed %d: %v does not come to rest within its room of %d: %v", seed, at, w.Routers[at].Room, orders.Branches)
			}
		}
	}
}
