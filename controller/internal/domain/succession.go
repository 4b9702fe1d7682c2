// Package domain divides a mesh among controllers: where they should stand, and
// which of them masters each router. It does no I/O and reads no clock.
package domain

import (
	"cmp"
	"slices"
	"time"
)

const (
	// turn is how long each controller leaves a router to those that are before it in line.
	turn = 500 * time.Millisecond
	// claimPatience is how long a claim may take to reach its router.
	claimPatience = 2 * time.Second
	// clearlyNearer is by how much ETX a controller must be nearer to take a router from another.
	clearlyNearer = 0.5
)

// A Candidate is a live controller, as one router's possible master.
type Candidate struct {
	ID       string
	Active   bool // if not, it is only a last resort
	Pinned   bool // the operator has given it the router
	Distance float64
}

func (c Candidate) class() int {
	switch {
	case !c.Active:
		return 2
	case !c.Pinned:
		return 1
	}
	return 0
}

// A Claim is the store's word on who masters a router.
type Claim struct {
	Controller string
	Mine       bool // and made under this controller's present lease
	Generation uint64
	Revision   int64
	Seen       time.Time // since when this controller knows it
}

// A Router is one that this controller is connected to.
type Router struct {
	HasMaster  bool // as it says itself, like the generation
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

// Decide also returns the controller's place in line, from 1, or 0 if it has none.
// The candidates and their duties have been the same since steady.
func Decide(self string, r Router, steady, now time.Time) (_ Verdict, rank int) {
	if r.Claim.Mine {
		switch overtaken := int64(r.Generation-r.Claim.Generation) > 0; {
		case !overtaken:
			return Lead, 0
		case r.HasMaster:
			return Release, 0
		}
		return Take, 0
	}
	line := slices.SortedFunc(slices.Values(r.Candidates), func(a, b Candidate) int {
		return cmp.Or(cmp.Compare(a.class(), b.class()), cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.ID, b.ID))
	})
	var holder Candidate // none if it is leaving
	if at := slices.IndexFunc(line, func(c Candidate) bool { return c.ID == r.Claim.Controller && c.ID != self }); at >= 0 {
		holder = line[at]
		line = slices.Delete(line, at, at+1)
	}
	place := slices.IndexFunc(line, func(c Candidate) bool { return c.ID == self })
	if place < 0 {
		return StandBy, 0
	}
	from, me := r.Claim.Seen.Add(claimPatience), line[place]
	switch {
	case !r.HasMaster:
		from = later(from, r.OrphanedAt)
	case r.Claim.Controller == "": // its master is no member, or is about to step down
		return StandBy, place + 1
	case holder.ID == "" || me.class() < holder.class() || me.class() == holder.class() && me.Distance+clearlyNearer < holder.Distance:
		from = later(from, steady.Add(turn))
	default:
		return StandBy, place + 1
	}
	if now.Before(from.Add(time.Duration(place) * turn)) {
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
