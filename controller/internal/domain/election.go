// Package domain divides a mesh among controllers: where they should run, and
// which of them is each router's master. It does no I/O and reads no clock.
package domain

import (
	"cmp"
	"slices"
	"time"
)

const (
	// backoff is how long a controller waits for each one that ranks before it.
	backoff = 500 * time.Millisecond
	// claimTimeout is how long a claim may take to reach its router.
	claimTimeout = 2 * time.Second
	// hysteresis is by how much ETX a controller must be nearer to take a router from another.
	hysteresis = 0.5
)

// A Candidate is a live controller, as one router's possible master.
type Candidate struct {
	ID       string
	Active   bool // if not, it is only a last resort
	Pinned   bool // the operator has assigned it the router
	Distance float64
}

// preference is lower for the better candidate, and counts before distance.
func (c Candidate) preference() int {
	switch {
	case !c.Active:
		return 2
	case !c.Pinned:
		return 1
	}
	return 0
}

// A Claim is the store's entry that names a router's master.
type Claim struct {
	Controller string
	Mine       bool // and made under this controller's present lease
	Generation uint64
	Revision   int64
	Seen       time.Time // since when this controller knows it
}

// A Router is one that this controller is connected to.
type Router struct {
	HasMaster  bool // as the router reports, like Generation
	Generation uint64
	OrphanedAt time.Time
	Claim      Claim // zero if there is none
	Candidates []Candidate
}

// A Verdict is what a controller does about a router.
type Verdict int

// Verdicts.
const (
	StandBy Verdict = iota
	Lead            // be its master, by the claim
	Take            // replace the claim, unless another controller is quicker
	Release         // withdraw the claim
)

// Decide also returns the controller's rank among the candidates, from 1, or 0 if it has none.
// The candidates and their states have not changed since stableSince.
func Decide(self string, r Router, stableSince, now time.Time) (_ Verdict, rank int) {
	if r.Claim.Mine {
		switch overtaken := int64(r.Generation-r.Claim.Generation) > 0; {
		case !overtaken:
			return Lead, 0
		case r.HasMaster:
			return Release, 0
		}
		return Take, 0
	}
	ranked := slices.SortedFunc(slices.Values(r.Candidates), func(a, b Candidate) int {
		return cmp.Or(cmp.Compare(a.preference(), b.preference()), cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.ID, b.ID))
	})
	var holder Candidate // none if it is leaving
	if at := slices.IndexFunc(ranked, func(c Candidate) bool { return c.ID == r.Claim.Controller && c.ID != self }); at >= 0 {
		holder = ranked[at]
		ranked = slices.Delete(ranked, at, at+1)
	}
	place := slices.IndexFunc(ranked, func(c Candidate) bool { return c.ID == self })
	if place < 0 {
		return StandBy, 0
	}
	me := ranked[place]
	earliest := r.Claim.Seen.Add(claimTimeout)
	switch {
	case !r.HasMaster:
		earliest = later(earliest, r.OrphanedAt)
	case r.Claim.Controller == "": // its master is no member, or is about to step down
		return StandBy, place + 1
	case holder.ID == "", me.preference() < holder.preference(),
		me.preference() == holder.preference() && me.Distance+hysteresis < holder.Distance:
		earliest = later(earliest, stableSince.Add(backoff))
	default:
		return StandBy, place + 1
	}
	if now.Before(earliest.Add(time.Duration(place) * backoff)) {
		return StandBy, place + 1
	}
	return Take, place + 1
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
