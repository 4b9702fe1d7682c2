package engineering

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	"meshflow/olsr"
)

// Admit returns a reservation with its time of admission, if the other settings and the mesh have room for it.
func (p *Planner) Admit(r settings.Reservation, now time.Time) (settings.Setting, error) {
	f := p.familyOf(r.Source.Addr())
	if err := f.settings.Admit(r); err != nil {
		return nil, err
	}
	p.mesh.Replan(f.graph)
	demand, err := f.resolve(r)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", api.ErrConflict, err)
	}
	others := slices.DeleteFunc(f.resolveReservations(), func(other traffic.Reservation) bool { return other.ID == r.ID })
	if grant := f.planner.Admit(newModel(f.graph, nil), others, demand); grant.Problem != "" {
		return nil, fmt.Errorf("%w: %s", api.ErrConflict, grant.Problem)
	}
	r.AdmittedAt = now.UTC().Truncate(time.Millisecond)
	if old, replaces := f.settings.Reservations[r.ID]; replaces {
		r.AdmittedAt = old.AdmittedAt
	}
	return r, nil
}

func (p *Planner) familyOf(a netip.Addr) *family { return p.families[p.mesh.GraphOf(a)] }

// ResetReservation forgets whether a reservation was met, after it has been changed or removed.
func (p *Planner) ResetReservation(id string) {
	for _, f := range p.families {
		delete(f.problems, id)
	}
}

// problem says why a reservation is not met, or is empty.
func (f *family) problem(id string) string {
	if problem, planned := f.problems[id]; planned {
		return problem
	}
	return "no router has connected yet"
}

// isReserved is for pairs of hosts, which a reservation covers whole or not at all.
func (f *family) isReserved(pair inet.Pair) bool {
	for _, r := range f.settings.Reservations {
		if r.Pair().Overlaps(pair) {
			return true
		}
	}
	return false
}

// reservations returns those of this family in the order of their admission.
func (f *family) reservations() []settings.Reservation {
	isForeign := func(r settings.Reservation) bool { return r.Source.Addr().Is6() != f.graph.IPv6 }
	all := slices.DeleteFunc(settings.ByID(f.settings.Reservations), isForeign)
	slices.SortStableFunc(all, func(a, b settings.Reservation) int { return a.AdmittedAt.Compare(b.AdmittedAt) })
	return all
}

func (f *family) resolveReservations() (demands []traffic.Reservation) {
	for _, r := range f.reservations() {
		if demand, err := f.resolve(r); err == nil {
			demands = append(demands, demand)
		}
	}
	return demands
}

// resolve finds the routers at a reservation's ends.
func (f *family) resolve(r settings.Reservation) (demand traffic.Reservation, _ error) {
	from, err1 := soleOrigin(f.graph, r.Source)
	to, err2 := soleOrigin(f.graph, r.Destination)
	switch err := cmp.Or(err1, err2); {
	case err != nil:
		return demand, err
	case from == to:
		return demand, fmt.Errorf("both prefixes belong to %v, so their traffic does not cross the mesh", from.Addr)
	case from.Router != nil && !from.TakesFlows():
		return demand, fmt.Errorf("%v, where the traffic enters, cannot meter it: %s", from.Addr, from.Router.Problem())
	case from.Role == routing.Legacy:
		return demand, fmt.Errorf("%v, where the traffic enters, is no programmable router and cannot meter it", from.Addr)
	}
	return traffic.Reservation{
		ID: r.ID, Pair: r.Pair(), From: from.Index, To: to.Index, Kbps: r.BitsPerSecond / 1000, MaxDelayMs: r.MaxDelayMs,
	}, nil
}

// soleOrigin returns the node to which all addresses of a prefix belong.
func soleOrigin(g *topology.Graph, p netip.Prefix) (*topology.Node, error) {
	first, found := g.LookupInside(p.Addr())
	coversAll := func(o topology.Origin) bool {
		return o.Node == first.Node && inet.Covers(o.Prefix, p) && !olsr.IsDefault(o.Prefix)
	}
	if !found || !slices.ContainsFunc(g.Origins, coversAll) {
		return nil, fmt.Errorf("no router of the mesh announces %v", p)
	}
	takesPart := func(o topology.Origin) bool { return o.Node != first.Node && inet.Covers(p, o.Prefix) }
	if first.Anycast || slices.ContainsFunc(g.Origins, takesPart) {
		return nil, fmt.Errorf("%v is not one router's alone", p)
	}
	return first.Node, nil
}

// announceReservations emits an event for each that has begun or ceased to be met.
func (f *family) announceReservations() {
	for _, r := range f.reservations() {
		problem := f.plan.Grants[r.ID].Problem
		if _, err := f.resolve(r); err != nil {
			problem = err.Error()
		}
		switch wasMet := f.problem(r.ID) == ""; {
		case !wasMet && problem == "":
			f.emit(api.Event{Kind: "reservation-met", Reservation: r.ID})
		case wasMet && problem != "":
			f.emit(api.Event{Kind: "reservation-unmet", Reservation: r.ID, Reason: problem})
		}
		f.problems[r.ID] = problem
	}
}
