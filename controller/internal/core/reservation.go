package core

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	"meshflow/olsr"
)

const maxReservations = 64

// A Reservation promises a rate, and perhaps a delay, from one prefix of the mesh to another. It is stored as JSON.
type Reservation struct {
	ID            string       `json:"id"`
	Source        netip.Prefix `json:"source"`
	Destination   netip.Prefix `json:"destination"`
	BitsPerSecond float64      `json:"bits_per_second"` // of Ethernet frames
	MaxDelayMs    float64      `json:"max_delay_ms,omitempty"`
	AdmittedAt    time.Time    `json:"admitted_at"` // when capacity is lost, the earliest keep theirs
}

type reservation struct {
	Reservation
	problem string // as last announced
}

func (r Reservation) pair() traffic.Pair {
	return traffic.Pair{Source: r.Source, Destination: r.Destination}
}

// Key implements Setting.
func (r Reservation) Key() string { return KindReservations + "/" + r.ID }

func (r Reservation) normalised() (Setting, error) {
	r.Source, r.Destination = r.Source.Masked(), r.Destination.Masked()
	switch {
	case !r.Source.IsValid() || !r.Destination.IsValid():
		return nil, errors.New("a reservation has a source and a destination")
	case r.Source.Addr().Is4() != r.Destination.Addr().Is4():
		return nil, errors.New("both ends must be of one address family")
	case !(r.BitsPerSecond >= 1e3 && r.BitsPerSecond <= 1e12):
		return nil, errors.New("bits_per_second is from 1000 to 1e12")
	case !(r.MaxDelayMs >= 0):
		return nil, errors.New("max_delay_ms cannot be negative")
	}
	err := identify(&r.ID)
	return r, err
}

func (r Reservation) admit(c *Core) (Setting, error) {
	for _, other := range c.reservations {
		if other.ID != r.ID && other.pair().Overlaps(r.pair()) {
			return nil, fmt.Errorf("%w: the reservation %s covers some of the same packets", ErrConflict, other.ID)
		}
	}
	if err := roomFor(c.reservations, r.ID, maxReservations, "reservations"); err != nil {
		return nil, err
	}
	g := c.graphOf(r.Source.Addr())
	g.Replan()
	c.fitPrefixes(g)
	demand, err := g.demand(r)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConflict, err)
	}
	others := slices.DeleteFunc(c.demands(g), func(other traffic.Reservation) bool { return other.ID == r.ID })
	if grant := g.planner.Admit(g.trafficMesh(nil), others, demand); grant.Problem != "" {
		return nil, fmt.Errorf("%w: %s", ErrConflict, grant.Problem)
	}
	if r.AdmittedAt = time.Now().UTC().Truncate(time.Millisecond); c.reservations[r.ID] != nil {
		r.AdmittedAt = c.reservations[r.ID].AdmittedAt
	}
	return r, nil
}

func (r Reservation) apply(c *Core) {
	c.reservations[r.ID] = &reservation{r, "no router has connected yet"}
}

// overlapsReservation is for single pairs, which a reservation covers whole or not at all.
func (c *Core) overlapsReservation(pair traffic.Pair) bool {
	for _, r := range c.reservations {
		if r.pair().Overlaps(pair) {
			return true
		}
	}
	return false
}

// demand finds a reservation's routers.
func (g *graph) demand(r Reservation) (traffic.Reservation, error) {
	from, err1 := g.soleOwner(r.Source)
	to, err2 := g.soleOwner(r.Destination)
	switch err := cmp.Or(err1, err2); {
	case err != nil:
		return traffic.Reservation{}, err
	case from == to:
		return traffic.Reservation{}, fmt.Errorf("both prefixes belong to %v, so their traffic does not cross the mesh", from.addr)
	case from.session != nil && !from.takesFlows():
		return traffic.Reservation{}, fmt.Errorf("%v, where the traffic enters, cannot meter it: %s", from.addr, from.session.problem())
	case from.role == routing.Legacy:
		return traffic.Reservation{}, fmt.Errorf("%v, where the traffic enters, is no programmable router and cannot meter it", from.addr)
	}
	return traffic.Reservation{ID: r.ID, Pair: r.pair(), From: from.index, To: to.index, Kbps: r.BitsPerSecond / 1000, MaxDelayMs: r.MaxDelayMs}, nil
}

// soleOwner returns the router that all of a prefix's addresses belong to.
func (g *graph) soleOwner(p netip.Prefix) (*node, error) {
	owner, found := g.announcer(p.Addr())
	if !found || owner.prefix.Bits() > p.Bits() && !slices.ContainsFunc(g.claims, func(c claim) bool {
		return c.by == owner.by && c.prefix.Bits() <= p.Bits() && !olsr.IsDefault(c.prefix) && c.prefix.Contains(p.Addr())
	}) {
		return nil, fmt.Errorf("no router of the mesh announces %v", p)
	}
	if owner.shared || slices.ContainsFunc(g.claims, func(c claim) bool {
		return c.by != owner.by && c.prefix.Bits() >= p.Bits() && p.Contains(c.prefix.Addr())
	}) {
		return nil, fmt.Errorf("%v is not one router's alone", p)
	}
	return owner.by, nil
}

// reservationsIn returns a graph's in the order of their admission.
func (c *Core) reservationsIn(g *graph) []*reservation {
	all := slices.DeleteFunc(slices.Collect(maps.Values(c.reservations)), func(r *reservation) bool { return c.graphOf(r.Source.Addr()) != g })
	slices.SortFunc(all, func(a, b *reservation) int {
		return cmp.Or(a.AdmittedAt.Compare(b.AdmittedAt), cmp.Compare(a.ID, b.ID))
	})
	return all
}

func (c *Core) demands(g *graph) (demands []traffic.Reservation) {
	for _, r := range c.reservationsIn(g) {
		if demand, err := g.demand(r.Reservation); err == nil {
			demands = append(demands, demand)
		}
	}
	return demands
}

// reviewReservations announces those that have begun or ceased to hold.
func (c *Core) reviewReservations(g *graph) {
	for _, r := range c.reservationsIn(g) {
		was := r.problem
		if _, err := g.demand(r.Reservation); err != nil {
			r.problem = err.Error()
		} else {
			r.problem = g.plan.Grants[r.ID].Problem
		}
		if kind := map[bool]string{true: "reservation-met", false: "reservation-unmet"}[r.problem == ""]; (was == "") != (r.problem == "") {
			c.emit(Event{Kind: kind, Reservation: r.ID, Reason: r.problem})
		}
	}
}
