// Package sim runs the real OLSR and Babel state machines for a whole mesh in simulated
// time. The same graph and seed always give the same run.
package sim

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/internal/pqueue"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

const radioName = "radio0"

// Sim is a mesh of OLSR routers with one interface each.
type Sim struct {
	Graph   *topology.Graph // links may be changed between runs
	Routers []*olsr.Router  // nil for one that is off
	// Errors collects the errors that routers returned for each other's packets.
	Errors error
	// OnChange, if set, is called when a router's links or routes have changed.
	OnChange func(node int)

	config     olsr.Config
	identities map[int]identity // of nodes that do not have their usual address
	rand       *rand.Rand
	now        time.Time
	timers     pqueue.Queue[timer]
	due        []time.Time
	weights    []float64 // of each link, in a Weighted mesh
}

// Address returns the address of a node.
func Address(node int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 1, byte(node >> 8), byte(node)})
}

func nodeOf(a netip.Addr) int { return int(a.As4()[2])<<8 | int(a.As4()[3]) }

// New starts all routers at once.
func New(g *topology.Graph, config olsr.Config, seed uint64) *Sim {
	s := &Sim{
		Graph: g, Routers: make([]*olsr.Router, len(g.Names)), due: make([]time.Time, len(g.Names)),
		config: config, identities: map[int]identity{}, rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(0, 0),
	}
	for node := range s.Routers {
		s.Start(node)
	}
	return s
}

// Start starts a router, or restarts it as after a crash: with no state, and without notice to its neighbours.
func (s *Sim) Start(node int) {
	id := s.identity(node)
	s.Routers[node] = olsr.New(s.config, id.main, s.rand.Uint64(), s.now)
	s.Routers[node].SetInterfaces([]olsr.Interface{{Name: radioName, Addr: id.radio, MTU: 1500}}, s.now)
	s.due[node] = time.Time{}
	s.schedule(node)
}

// An identity is a router's main address, and that of its interface.
type identity struct{ main, radio netip.Addr }

func (s *Sim) identity(node int) identity {
	if id, ok := s.identities[node]; ok {
		return id
	}
	return identity{Address(node), Address(node)}
}

type receiver struct {
	node     int
	delivery float64
}

func receiversIn(g *topology.Graph) [][]receiver {
	all := make([][]receiver, len(g.Names))
	for _, l := range g.Links {
		all[l.A] = append(all[l.A], receiver{l.B, l.AtoB})
		all[l.B] = append(all[l.B], receiver{l.A, l.BtoA})
	}
	return all
}

// Run advances the simulated time.
func (s *Sim) Run(d time.Duration) {
	end, receivers := s.now.Add(d), receiversIn(s.Graph)
	for s.timers.Len() > 0 && !s.timers.Items[0].at.After(end) {
		t := s.timers.Pop()
		if t.event != nil {
			s.now = t.at
			t.event(receivers)
			continue
		}
		if s.Routers[t.node] == nil || !t.at.Equal(s.due[t.node]) {
			continue
		}
		s.now = t.at
		s.due[t.node] = time.Time{}
		packets, changed := s.Routers[t.node].Tick(s.now)
		if changed && s.OnChange != nil {
			s.OnChange(t.node)
		}
		s.broadcast(t.node, packets, receivers)
		s.schedule(t.node)
	}
	s.now = end
}

func (s *Sim) broadcast(from int, packets []olsr.Packet, receivers [][]receiver) {
	source := s.identity(from).radio
	for _, p := range packets {
		for _, r := range receivers[from] {
			if s.Routers[r.node] != nil && s.rand.Float64() < r.delivery {
				s.Errors = errors.Join(s.Errors, s.Routers[r.node].Receive(radioName, source, p.Data, s.now))
				s.schedule(r.node)
			}
		}
	}
}

func (s *Sim) schedule(node int) {
	next := s.Routers[node].Next()
	if next.Before(s.now) {
		next = s.now
	}
	if s.due[node].IsZero() || next.Before(s.due[node]) {
		s.due[node] = next
		s.timers.Push(timer{at: next, node: node})
	}
}

// Route returns one router's route to another.
func (s *Sim) Route(from, to int) (olsr.Route, bool) {
	if s.Routers[from] == nil {
		return olsr.Route{}, false
	}
	routes := s.Routers[from].Routes()
	at, ok := slices.BinarySearchFunc(routes, Address(to), func(r olsr.Route, a netip.Addr) int { return r.Prefix.Addr().Compare(a) })
	if !ok {
		return olsr.Route{}, false
	}
	return routes[at], true
}

type timer struct {
	at    time.Time
	node  int
	event func([][]receiver) // if set, it runs in place of the node's Tick
}

func (t timer) Before(other timer) bool { return t.at.Before(other.at) }
