package multicast

import (
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

const (
	// A router that no controller names is asked this often whether it still wants a group, and given up after that long.
	askInterval, askPatience = 10 * time.Second, time.Minute
)

// An audience is the routers that get a group from this one.
type audience struct {
	of.Delivery
	// kept are those that an earlier plan has named. A plan may lack one only because
	// it or the controller is cut off, so each gets copies until it says no itself.
	kept map[netip.Addr]*doubt
}

type doubt struct {
	askedAt  time.Time // first since its last answer
	answered bool
}

func (a *audience) named() []netip.Addr { return slices.Concat(a.OnTree, a.Unicast) }

func (a *audience) receivers() (all []Receiver) {
	for mode, routers := range map[string][]netip.Addr{"tree": a.OnTree, "unicast": a.Unicast, "kept": inOrder(a.kept)} {
		for _, router := range routers {
			all = append(all, Receiver{router, mode})
		}
	}
	slices.SortFunc(all, func(a, b Receiver) int { return a.Router.Compare(b.Router) })
	return append([]Receiver{}, all...)
}

// Follow takes a controller's plan.
func (e *Edge) Follow(rules []of.GroupRule, deliveries []of.Delivery, now time.Time) {
	old, room := e.audiences, of.MaxCopies
	e.rules, e.audiences, e.changed = rules, map[netip.Addr]*audience{}, true
	for _, d := range deliveries {
		e.audiences[d.Group] = &audience{d, map[netip.Addr]*doubt{}}
	}
	for group, was := range old {
		a := e.audiences[group]
		if a == nil && (e.rate(group) == 0 || len(e.audiences) >= 2*of.MaxSentGroups) {
			continue
		} else if a == nil {
			a = &audience{of.Delivery{Group: group}, map[netip.Addr]*doubt{}}
		}
		for _, router := range was.named() {
			was.kept[router] = new(doubt)
		}
		for _, router := range a.named() {
			delete(was.kept, router)
		}
		if room -= len(was.kept); room >= 0 {
			a.kept = was.kept
		}
		if len(a.kept) > 0 {
			e.audiences[group] = a
		}
	}
	e.release(now)
}

// Orphan carries on without a controller, and so without trees.
func (e *Edge) Orphan(now time.Time) { e.Follow(e.rules, nil, now) }

// Plan returns what a successor should Follow, before it is orphaned.
func (e *Edge) Plan() (rules []of.GroupRule, deliveries []of.Delivery) {
	for _, group := range inOrder(e.audiences) {
		a := e.audiences[group]
		deliveries = append(deliveries, of.Delivery{Group: group, Unicast: append(a.named(), inOrder(a.kept)...)})
	}
	return e.rules, deliveries
}

func (e *Edge) send(a *audience, p packet, now time.Time) {
	e.number++
	byInterface := map[string][][]byte{}
	copiesFor := func(out string) [][]byte {
		if _, known := byInterface[out]; !known {
			byInterface[out] = e.copies(p, out)
		}
		return byInterface[out]
	}
	if len(a.OnTree) > 0 {
		for _, datagram := range copiesForAll(e.out.TreeInterfaces(a.Tree), copiesFor) {
			e.sent(e.out.ToTree(a.Tree, p.TOS, datagram))
		}
	}
	for _, router := range a.Unicast {
		for _, datagram := range copiesFor(e.out.RouterInterface(router)) {
			e.sent(e.out.ToRouter(router, p.TOS, datagram))
		}
	}
	for router, d := range a.kept {
		kind := d.kind(now)
		if now.Sub(d.askedAt) > askPatience {
			delete(a.kept, router)
			continue
		}
		for _, datagram := range copiesFor(e.out.RouterInterface(router)) {
			datagram[0] = kind
			e.sent(e.out.ToRouter(router, p.TOS, datagram))
		}
	}
}

// copies returns the datagrams that carry a packet out of a mesh interface.
func (e *Edge) copies(p packet, out string) [][]byte {
	if out == "" {
		e.Counters.Unsent++
		return nil
	}
	data := e.filter(p, out)
	if data == nil {
		return nil
	}
	datagrams := split(kindCopy, e.number, data, e.MTU-overhead(p.Destination))
	if datagrams == nil {
		e.Counters.Unsent++
	}
	return datagrams
}

// copiesForAll serves a tree, whose branches all get the same: the firewall must let the packet out by each.
func copiesForAll(interfaces []string, copiesFor func(string) [][]byte) (datagrams [][]byte) {
	if len(interfaces) == 0 {
		return copiesFor("")
	}
	for _, out := range interfaces {
		datagrams = copiesFor(out)
		if datagrams == nil {
			break
		}
	}
	return datagrams
}

// kind says whether the next copy asks.
func (d *doubt) kind(now time.Time) byte {
	if d.askedAt.IsZero() || d.answered && now.Sub(d.askedAt) >= askInterval {
		*d = doubt{askedAt: now}
	}
	if d.answered {
		return kindCopy
	}
	return kindAsking
}

func (e *Edge) takeAnswer(router, group netip.Addr, wanted bool) {
	switch a := e.audiences[group]; {
	case a == nil || a.kept[router] == nil:
	case wanted:
		a.kept[router].answered = true
	default:
		delete(a.kept, router)
	}
}
