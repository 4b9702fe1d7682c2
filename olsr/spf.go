package olsr

import (
	"cmp"
	"net/netip"
	"sync"

	"meshflow/internal/pqueue"
)

// A path leads from this router to another.
type path struct {
	first *link // nil if there is none
	cost  Cost
	hops  int32
}

func (p path) better(than path) bool {
	switch {
	case than.first == nil:
		return true
	case p.cost != than.cost:
		return p.cost < than.cost
	}
	return cmp.Or(cmp.Compare(p.hops, than.hops), p.first.remote.Compare(than.first.remote)) < 0
}

// paths are the best path to a router, and the best that starts on another link.
type paths struct{ best, second path }

// hasCheaper reports whether a new path with that first link and cost would be worse than the one it competes with.
func (p *paths) hasCheaper(first *link, cost uint64) bool {
	current := &p.second
	if first == p.best.first {
		current = &p.best
	}
	return current.first != nil && uint64(current.cost) < cost
}

type candidate struct {
	to *routerRecord
	path
}

func (c candidate) Before(other candidate) bool { return c.cost < other.cost }

// An spf is one run of Dijkstra's shortest path first algorithm. It settles each router twice,
// which finds the alternates without a further run from every neighbour.
type spf struct {
	*Router
	candidates   pqueue.Queue[candidate]
	reached      []*routerRecord
	unadvertised map[netip.Addr]*routerRecord // reachable, but no flooded message of theirs has come
	origins      []origin
	table        []Route
}

// spfPool reuses working memory, which would otherwise be most of a router's garbage.
var spfPool = sync.Pool{New: func() any { return new(spf) }}

func (r *Router) runSPF() *spf {
	for other := range r.allRouters() {
		other.paths = paths{}
	}
	s := spfPool.Get().(*spf)
	s.Router = r
	s.reached, s.origins, s.table = s.reached[:0], s.origins[:0], s.table[:0]
	s.unadvertised = map[netip.Addr]*routerRecord{}
	for _, l := range r.links {
		if l.cost != Unusable {
			s.start(l)
		}
	}
	for s.candidates.Len() > 0 {
		c := s.candidates.Pop()
		if c.path == c.to.best {
			s.reached = append(s.reached, c.to)
		}
		if c.path == c.to.best || c.path == c.to.second {
			s.expand(c)
		}
	}
	return s
}

// start adds the path that is just one link.
func (s *spf) start(l *link) {
	direct := path{l, l.cost, 1}
	var records []*routerRecord
	if len(s.extraRecords[l.neighbor.main]) > 0 {
		records = s.recordsOnLink(l)
	}
	for _, record := range records {
		s.relax(record, direct)
	}
	if len(records) == 0 {
		s.relax(s.node(l.neighbor.main), direct)
	}
}

// extendToConflict follows an edge to a main address that is in conflict, and reports whether it was one.
func (s *spf) extendToConflict(from candidate, main netip.Addr, cost Cost) bool {
	if len(s.extraRecords[main]) == 0 {
		return false
	}
	for _, record := range s.recordsLinkedTo(main, from.to.main) {
		s.extend(from, record, cost)
	}
	return true
}

func (s *spf) node(addr netip.Addr) *routerRecord {
	if known := s.routers[addr]; known != nil {
		return known
	}
	if s.unadvertised[addr] == nil {
		s.unadvertised[addr] = &routerRecord{main: addr}
	}
	return s.unadvertised[addr]
}

func (s *spf) relax(to *routerRecord, p path) {
	switch {
	case p.better(to.best):
		if p.first != to.best.first {
			to.second = to.best
		}
		to.best = p
	case p.first != to.best.first && p.better(to.second):
		to.second = p
	default:
		return
	}
	s.candidates.Push(candidate{to, p})
}

func (s *spf) extend(from candidate, to *routerRecord, cost Cost) {
	if cost < Unusable-from.cost {
		s.relax(to, path{from.first, from.cost + cost, from.hops + 1})
	}
}

// expand follows a router's edges. With link qualities, both ends must
// advertise an edge: olsrd insists on that, and differing views make loops.
func (s *spf) expand(from candidate) {
	if s.config.Metric == MetricHops {
		s.expandRFC(from)
		return
	}
	if len(from.to.edges) == 1 && from.hops > 1 { // a leaf: its one edge leads back
		return
	}
	for i := range from.to.edges {
		e := &from.to.edges[i]
		to, cost := s.routers[e.key], s.config.Metric.cost(e.quality)
		if s.extendToConflict(from, e.key, cost) {
			continue
		}
		// hasCheaper only saves time: it is quicker than linksTo.
		if to != nil && !to.hasCheaper(from.first, uint64(from.cost)+uint64(cost)) && to.linksTo(from.to.main) {
			s.extend(from, to, cost)
		}
	}
}

// expandRFC follows RFC 3626, section 10, where routers need only advertise their MPR selectors.
func (s *spf) expandRFC(from candidate) {
	if n := s.neighbors[from.to.main]; n != nil && from.hops == 1 {
		if n.willingness == WillNever {
			return
		}
		for addr := range s.twoHopCosts(n) {
			if !s.extendToConflict(from, addr, perfectCost) {
				s.extend(from, s.node(addr), perfectCost)
			}
		}
	}
	for _, e := range from.to.edges {
		if !s.extendToConflict(from, e.key, perfectCost) && !s.isLocal(e.key) {
			s.extend(from, s.node(e.key), perfectCost)
		}
	}
}

// alternate returns the first link of the second path, if it is a loop-free alternate: that neighbour's
// own path is shorter than one back through this router. Costs are taken to be symmetric. A link in doubt is no alternate.
func (s *spf) alternate(to *routerRecord) *link {
	l := to.second.first
	if l == nil || l.silent || l.failed || l.missed > 1 {
		return nil
	}
	// The neighbour's costs may differ a little from ours, so a near tie does not count.
	if uint64(to.second.cost-l.cost/2) >= uint64(s.node(l.neighbor.main).best.cost)+uint64(to.best.cost) {
		return nil
	}
	return l
}
