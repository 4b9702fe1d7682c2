package olsr

import (
	"cmp"
	"container/heap"
	"net/netip"
	"sync"
)

// A path is a way to a router.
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

// paths are the best way to a router, and the best that starts on another link.
type paths struct{ best, detour path }

// beats reports whether a path that starts on a link is of no use at that cost.
func (p *paths) beats(first *link, cost uint64) bool {
	rival := &p.detour
	if first == p.best.first {
		rival = &p.best
	}
	return rival.first != nil && uint64(rival.cost) < cost
}

type candidate struct {
	to *router
	path
}

// A frontier is a heap. It grows and shrinks by add and take, which unlike Push and Pop allocate nothing.
type frontier []candidate

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].cost < f[j].cost }
func (f frontier) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(any)          { *f = append(*f, candidate{}) }

func (f *frontier) Pop() any {
	*f = (*f)[:len(*f)-1]
	return nil
}

func (f *frontier) add(c candidate) {
	*f = append(*f, c)
	heap.Fix(f, len(*f)-1)
}

func (f *frontier) take() candidate {
	cheapest := (*f)[0]
	heap.Pop(f)
	return cheapest
}

// A search is one run of Dijkstra's algorithm. It settles each router twice,
// which finds the alternates without a further run from every neighbour.
type search struct {
	*Router
	frontier frontier
	reached  []*router
	silent   map[netip.Addr]*router // reachable, but no flooded message of theirs has come
	claims   []claim
	table    []Route
}

// searches lends out working memory, which would otherwise be most of a router's garbage.
var searches = sync.Pool{New: func() any { return new(search) }}

func (r *Router) search() *search {
	for other := range r.allRouters() {
		other.paths = paths{}
	}
	s := searches.Get().(*search)
	*s = search{r, s.frontier[:0], s.reached[:0], map[netip.Addr]*router{}, s.claims[:0], s.table[:0]}
	for _, l := range r.links {
		if l.cost != Unusable {
			s.start(l)
		}
	}
	for len(s.frontier) > 0 {
		c := s.frontier.take()
		if c.path == c.to.best {
			s.reached = append(s.reached, c.to)
		}
		if c.path == c.to.best || c.path == c.to.detour {
			s.expand(c)
		}
	}
	return s
}

// start offers the path of one link.
func (s *search) start(l *link) {
	direct := path{l, l.cost, 1}
	var twins []*router
	if len(s.twins[l.neighbor.main]) > 0 {
		twins = s.twinsOn(l)
	}
	for _, twin := range twins {
		s.offer(twin, direct)
	}
	if len(twins) == 0 {
		s.offer(s.node(l.neighbor.main), direct)
	}
}

// extendToTwins follows an edge to a main address that is in conflict, and reports whether it was one.
func (s *search) extendToTwins(from candidate, main netip.Addr, cost Cost) bool {
	if len(s.twins[main]) == 0 {
		return false
	}
	for _, twin := range s.twinsLinkedTo(main, from.to.main) {
		s.extend(from, twin, cost)
	}
	return true
}

func (s *search) node(addr netip.Addr) *router {
	if known := s.routers[addr]; known != nil {
		return known
	}
	if s.silent[addr] == nil {
		s.silent[addr] = &router{main: addr}
	}
	return s.silent[addr]
}

func (s *search) offer(to *router, p path) {
	switch {
	case p.better(to.best):
		if p.first != to.best.first {
			to.detour = to.best
		}
		to.best = p
	case p.first != to.best.first && p.better(to.detour):
		to.detour = p
	default:
		return
	}
	s.frontier.add(candidate{to, p})
}

func (s *search) extend(from candidate, to *router, cost Cost) {
	if cost < Unusable-from.cost {
		s.offer(to, path{from.first, from.cost + cost, from.hops + 1})
	}
}

// expand follows a router's edges. With link qualities, both ends must
// advertise an edge: olsrd insists on that, and differing views make loops.
func (s *search) expand(from candidate) {
	if s.config.Metric == MetricHops {
		s.expandRFC(from)
		return
	}
	if len(from.to.edges) == 1 && from.hops > 1 { // it leads only back
		return
	}
	for i := range from.to.edges {
		e := &from.to.edges[i]
		to, cost := s.routers[e.about], s.config.Metric.cost(e.quality)
		if s.extendToTwins(from, e.about, cost) {
			continue
		}
		if to == nil || to.beats(from.first, uint64(from.cost)+uint64(cost)) { // cheaper than the search below
			continue
		}
		if back, ok := find(to.edges, from.to.main); ok && to.edges[back].quality.usable() {
			s.extend(from, to, cost)
		}
	}
}

// expandRFC follows section 10, where routers need only advertise those that chose them as relay.
func (s *search) expandRFC(from candidate) {
	if n := s.neighbors[from.to.main]; n != nil && from.hops == 1 {
		if n.willingness == WillNever {
			return
		}
		for addr := range s.reach(n) {
			if !s.extendToTwins(from, addr, perfectCost) {
				s.extend(from, s.node(addr), perfectCost)
			}
		}
	}
	for _, e := range from.to.edges {
		if !s.extendToTwins(from, e.about, perfectCost) && !s.isLocal(e.about) {
			s.extend(from, s.node(e.about), perfectCost)
		}
	}
}

// alternate returns the detour's first link, if that neighbour has a shorter
// way than back through this router. Costs are taken to be the same both ways.
func (s *search) alternate(to *router) *link {
	l := to.detour.first
	if l == nil || uint64(to.detour.cost-l.cost) >= uint64(s.node(l.neighbor.main).best.cost)+uint64(to.best.cost) {
		return nil
	}
	return l
}
