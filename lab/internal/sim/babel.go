package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshflow/babel"
	"meshflow/internal/pqueue"
	"meshflow/lab/internal/topology"
)

// Babel is a mesh of Babel routers with one radio each. Each announces its Address.
type Babel struct {
	Graph   *topology.Graph // links may be changed between runs
	Routers []*babel.Router // nil for one that is off
	// Errors collects the errors that routers returned for each other's packets.
	Errors error
	// OnEvent, if set, is called after a router has taken a packet or run its timers.
	OnEvent func(node int)

	rand   *rand.Rand
	now    time.Time
	timers pqueue.Queue[timer]
	due    []time.Time
}

// NewBabel starts all routers at once.
func NewBabel(g *topology.Graph, seed uint64) *Babel {
	s := &Babel{
		Graph: g, Routers: make([]*babel.Router, len(g.Names)), due: make([]time.Time, len(g.Names)),
		rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(0, 0),
	}
	for node := range s.Routers {
		s.Start(node)
	}
	return s
}

// BabelHop returns the link to a node, as its neighbours name it.
func BabelHop(node int) babel.Hop {
	return babel.Hop{Interface: radioName, Neighbor: netip.AddrFrom16([16]byte{0xfe, 0x80, 13: 1, byte(node >> 8), byte(node)})}
}

// Start starts a router, or restarts it as after a reboot: with no state and a new router-id.
func (s *Babel) Start(node int) {
	var id babel.RouterID
	for i := range id {
		id[i] = byte(s.rand.Uint32())
	}
	s.start(node, id)
}

// Resume restarts a router as after a crash, from a state that it has saved some time ago.
func (s *Babel) Resume(node int, id babel.RouterID, state []byte, age time.Duration) error {
	s.start(node, id)
	return s.Routers[node].Resume(state, age, s.now)
}

func (s *Babel) start(node int, id babel.RouterID) {
	r := babel.New(id, s.rand.Uint64(), s.now)
	radio := babel.NewInterface(radioName, babel.Wireless)
	radio.LinkLocal, radio.IPv4, radio.MTU = BabelHop(node).Neighbor, Address(node), 1500
	r.SetInterfaces([]babel.Interface{radio}, s.now)
	r.SetOrigins([]babel.Origin{{Destination: babel.Destination{Prefix: netip.PrefixFrom(Address(node), 32)}}}, s.now)
	s.Routers[node], s.due[node] = r, time.Time{}
}

// Now returns the simulated time, for calls to a router between runs.
func (s *Babel) Now() time.Time { return s.now }

// Run advances the simulated time.
func (s *Babel) Run(d time.Duration) {
	end, receivers := s.now.Add(d), receiversIn(s.Graph)
	for node := range s.Routers {
		s.afterEvent(node)
	}
	for s.timers.Len() > 0 && !s.timers.Items[0].at.After(end) {
		t := s.timers.Pop()
		s.now = t.at
		if t.event != nil {
			t.event(receivers)
		} else if s.Routers[t.node] != nil && t.at.Equal(s.due[t.node]) {
			s.tick(t.node)
		}
	}
	s.now = end
}

func (s *Babel) tick(node int) {
	const airDelay = 2 * time.Millisecond
	s.due[node] = time.Time{}
	packets, _ := s.Routers[node].Tick(s.now)
	if len(packets) > 0 {
		s.timers.Push(timer{at: s.now.Add(airDelay), event: func(receivers [][]receiver) { s.deliver(node, packets, receivers[node]) }})
	}
	s.afterEvent(node)
}

func (s *Babel) deliver(from int, packets []babel.Packet, receivers []receiver) {
	const unicastTries = 4 // a radio repeats what is not acknowledged
	for _, p := range packets {
		for _, r := range receivers {
			tries := 1
			if p.To == BabelHop(r.node).Neighbor {
				tries = unicastTries
			} else if p.To.IsValid() {
				continue
			}
			for s.Routers[r.node] != nil && tries > 0 {
				tries--
				if s.rand.Float64() < r.delivery {
					s.Errors = errors.Join(s.Errors, s.Routers[r.node].Receive(radioName, BabelHop(from).Neighbor, p.Data, s.now))
					s.afterEvent(r.node)
					break
				}
			}
		}
	}
}

func (s *Babel) afterEvent(node int) {
	if s.Routers[node] == nil {
		return
	}
	next := s.Routers[node].Next()
	if next.Before(s.now) {
		next = s.now
	}
	if s.due[node].IsZero() || next.Before(s.due[node]) {
		s.due[node] = next
		s.timers.Push(timer{at: next, node: node})
	}
	if s.OnEvent != nil {
		s.OnEvent(node)
	}
}

// NextHops returns a router's next hop to each node, or -1.
func (s *Babel) NextHops(node int) []int {
	hops := make([]int, len(s.Routers))
	for i := range hops {
		hops[i] = -1
	}
	if s.Routers[node] == nil {
		return hops
	}
	for _, route := range s.Routers[node].Routes() {
		if route.Metric < babel.Infinity && route.Prefix.IsSingleIP() {
			hops[nodeOf(route.Prefix.Addr())] = nodeOf(route.NextHop)
		}
	}
	return hops
}

// Paths follows the routes between all pairs that usable links join. It returns how many
// there are and how many hops their routes take, and an error for each pair that has none.
func (s *Babel) Paths() (pairs, hops int, faults []error) {
	var next [][]int
	for node := range s.Routers {
		next = append(next, s.NextHops(node))
	}
	for to := range s.Routers {
		for from, distance := range s.Graph.Hops(to) {
			if distance <= 0 {
				continue
			}
			at, taken := from, 0
			for ; at >= 0 && at != to && taken <= len(next); taken++ {
				at = next[at][to]
			}
			pairs, hops = pairs+1, hops+taken
			if at != to {
				faults = append(faults, fmt.Errorf("the way from %s to %s ends or loops after %d hops",
					s.Graph.Names[from], s.Graph.Names[to], taken))
			}
		}
	}
	return pairs, hops, faults
}
