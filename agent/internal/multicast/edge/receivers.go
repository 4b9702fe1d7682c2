package edge

import (
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A router that no controller names is asked this often whether it still wants a group, and given up after that long.
const confirmInterval, confirmTimeout = 10 * time.Second, time.Minute

// A receiverSet is the routers that get a group from this one.
type receiverSet struct {
	of.Delivery
	// kept are those that an earlier plan has named. A plan may lack one only because
	// it or the controller is cut off, so each gets copies until it says no itself.
	kept map[netip.Addr]*confirmation
}

// A confirmation is the state of asking a router whether it still wants a group.
type confirmation struct {
	askedAt  time.Time // first since its last answer
	answered bool
}

func (a *receiverSet) named() []netip.Addr { return slices.Concat(a.OnTree, a.Unicast) }

func (a *receiverSet) list() []Receiver {
	all := []Receiver{}
	for mode, routers := range map[string][]netip.Addr{"tree": a.OnTree, "unicast": a.Unicast, "kept": sortedKeys(a.kept)} {
		for _, router := range routers {
			all = append(all, Receiver{router, mode})
		}
	}
	slices.SortFunc(all, func(a, b Receiver) int { return a.Router.Compare(b.Router) })
	return all
}

// SetPlan takes a controller's plan.
func (e *Edge) SetPlan(rules []of.GroupRule, deliveries []of.Delivery, now time.Time) {
	old, room := e.receivers, of.MaxCopies
	e.rules, e.receivers, e.changed = rules, map[netip.Addr]*receiverSet{}, true
	for _, d := range deliveries {
		e.receivers[d.Group] = &receiverSet{d, map[netip.Addr]*confirmation{}}
	}
	for group, was := range old {
		a := e.receivers[group]
		if a == nil && (e.rate(group) == 0 || len(e.receivers) >= 2*of.MaxSentGroups) {
			continue
		} else if a == nil {
			a = &receiverSet{of.Delivery{Group: group}, map[netip.Addr]*confirmation{}}
		}
		for _, router := range was.named() {
			was.kept[router] = new(confirmation)
		}
		for _, router := range a.named() {
			delete(was.kept, router)
		}
		room -= len(was.kept)
		if room >= 0 {
			a.kept = was.kept
		}
		if len(a.kept) > 0 {
			e.receivers[group] = a
		}
	}
	e.release(now)
}

// LoseController carries on without a controller, and so without trees.
func (e *Edge) LoseController(now time.Time) { e.SetPlan(e.rules, nil, now) }

// Plan returns what the next daemon should give SetPlan, before LoseController.
func (e *Edge) Plan() (rules []of.GroupRule, deliveries []of.Delivery) {
	for _, group := range sortedKeys(e.receivers) {
		a := e.receivers[group]
		deliveries = append(deliveries, of.Delivery{Group: group, Unicast: append(a.named(), sortedKeys(a.kept)...)})
	}
	return e.rules, deliveries
}

func (e *Edge) send(a *receiverSet, p packet, now time.Time) {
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
		if now.Sub(d.askedAt) > confirmTimeout {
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

// kind returns that of the next copy: kindAsking until the router has answered.
func (d *confirmation) kind(now time.Time) byte {
	if d.askedAt.IsZero() || d.answered && now.Sub(d.askedAt) >= confirmInterval {
		*d = confirmation{askedAt: now}
	}
	if d.answered {
		return kindCopy
	}
	return kindAsking
}

func (e *Edge) takeAnswer(router, group netip.Addr, wanted bool) {
	switch a := e.receivers[group]; {
	case a == nil || a.kept[router] == nil:
	case wanted:
		a.kept[router].answered = true
	default:
		delete(a.kept, router)
	}
}
