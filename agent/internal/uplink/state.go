package uplink

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/rib"
)

// A State says whether this router offers its default route to the mesh.
type State string

// States. They are stored in the file NAME.gateway.
const (
	Waiting   State = "waiting" // for the first answer
	Announced State = "announced"
	Withdrawn State = "withdrawn"
	Refused   State = "refused" // by the mesh's policy, whatever the uplink does
)

// States has an entry, "ipv4" or "ipv6", for each family whose default route is among the networks to announce.
type States map[string]State

// Of returns the state in the family of an address, or "".
func (s States) Of(family netip.Addr) State { return s[kernel.Family(family)] }

// Filter returns the networks without the default routes that must not be announced at present.
func (s States) Filter(networks []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(networks), func(p netip.Prefix) bool { return rib.IsDefault(p) && s.Of(p.Addr()) != Announced })
}

// hysteresis keeps a shaky uplink from making the whole mesh change gateways to and fro.
type hysteresis struct {
	failures, successes int // rounds in a row that change the state

	state    State
	since    time.Time
	contrary int // rounds in a row that speak against the state
}

// record takes the outcome of a round, and reports whether the state has changed.
func (h *hysteresis) record(answered bool, now time.Time) (changed bool) {
	if answered == (h.state == Announced) {
		h.contrary = 0
		return false
	}
	next, needed := Announced, h.successes
	switch h.state {
	case Announced:
		next, needed = Withdrawn, h.failures
	case Waiting:
		needed = 1
	}
	h.contrary++
	if h.contrary < needed {
		return false
	}
	h.state, h.since, h.contrary = next, now, 0
	return true
}
