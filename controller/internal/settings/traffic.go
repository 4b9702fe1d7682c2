package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"meshflow/controller/internal/inet"
)

// Metric is what routing minimises. It is stored as plain text.
type Metric string

// Metrics.
const (
	MetricETX   Metric = "etx"
	MetricHops  Metric = "hops"
	MetricDelay Metric = "delay"
)

// Key implements Setting.
func (Metric) Key() string        { return KindMetric }
func (Metric) admit(*Set) error   { return nil }
func (m Metric) putInto(set *Set) { set.Metric = m }

func (m Metric) normalize() (Setting, error) {
	m = Metric(lower(string(m)))
	if m != MetricETX && m != MetricHops && m != MetricDelay {
		return nil, fmt.Errorf("the metric is etx, hops or delay, not %q", m)
	}
	return m, nil
}

// Policies says which traffic engineering policies are on. Reservations always apply.
type Policies struct {
	Relief     bool `json:"relief"`
	Contention bool `json:"contention"`
	Balancing  bool `json:"balancing"`
}

var allPolicies = Policies{Relief: true, Contention: true, Balancing: true}

// Key implements Setting.
func (Policies) Key() string                   { return KindPolicies }
func (p Policies) normalize() (Setting, error) { return p, nil }
func (Policies) admit(*Set) error              { return nil }
func (p Policies) putInto(set *Set)            { set.Policies = p }

const maxReservations = 64

// A Reservation guarantees a rate, and optionally a delay, from one prefix of the mesh to another.
type Reservation struct {
	ID            string       `json:"id"`
	Source        netip.Prefix `json:"source"`
	Destination   netip.Prefix `json:"destination"`
	BitsPerSecond float64      `json:"bits_per_second"` // of Ethernet frames
	MaxDelayMs    float64      `json:"max_delay_ms,omitempty"`
	AdmittedAt    time.Time    `json:"admitted_at"` // when capacity is lost, the earliest reservations keep theirs
}

// Pair returns the packets that it covers.
func (r Reservation) Pair() inet.Pair { return inet.Pair{Source: r.Source, Destination: r.Destination} }

// Key implements Setting.
func (r Reservation) Key() string      { return KindReservations + "/" + r.ID }
func (r Reservation) putInto(set *Set) { set.Reservations[r.ID] = r }

func (r Reservation) normalize() (Setting, error) {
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
	err := normalizeID(&r.ID)
	return r, err
}

func (r Reservation) admit(set *Set) error {
	for _, other := range set.Reservations {
		if other.ID != r.ID && other.Pair().Overlaps(r.Pair()) {
			return conflict("the reservation %s covers some of the same packets", other.ID)
		}
	}
	return checkLimit(set.Reservations, r.ID, maxReservations, "reservations")
}

// maxGatewayRules leaves a router room for the rules that move single flows.
const maxGatewayRules = 60

// Actions of a gateway rule.
const (
	Pin   = "pin"
	Block = "block"
)

// A GatewayRule pins new connections to a gateway, or blocks that gateway for them.
type GatewayRule struct {
	ID          string       `json:"id"`
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	Action      string       `json:"action"`
	Gateway     netip.Addr   `json:"gateway"`
}

// Pair returns the connections that it covers.
func (r GatewayRule) Pair() inet.Pair { return inet.Pair{Source: r.Source, Destination: r.Destination} }

// Key implements Setting.
func (r GatewayRule) Key() string      { return KindGatewayRules + "/" + r.ID }
func (r GatewayRule) putInto(set *Set) { set.GatewayRules[r.ID] = r }

func (r GatewayRule) normalize() (Setting, error) {
	r.Action = lower(r.Action)
	r.Source = cmp.Or(r.Source, inet.Any(r.Gateway)).Masked()
	r.Destination = cmp.Or(r.Destination, inet.Any(r.Gateway)).Masked()
	switch {
	case r.Action != Pin && r.Action != Block:
		return nil, errors.New("the action is pin or block")
	case !r.Gateway.IsValid():
		return nil, errors.New("a rule names a gateway by its main address")
	case r.Source.Addr().Is4() != r.Gateway.Is4() || r.Destination.Addr().Is4() != r.Gateway.Is4():
		return nil, errors.New("the prefixes and the gateway must be of one address family")
	}
	err := normalizeID(&r.ID)
	return r, err
}

func (r GatewayRule) admit(set *Set) error {
	for _, other := range set.GatewayRules {
		switch mine, theirs := r.Pair(), other.Pair(); {
		case other.ID == r.ID || !mine.Overlaps(theirs):
		case !mine.Covers(theirs) && !theirs.Covers(mine):
			return conflict("the rule %s covers some of the same connections, and neither lies within the other", other.ID)
		case mine == theirs && (r.Action == Pin || other.Action == Pin):
			return conflict("the rule %s has the same prefixes, and only blocks add up", other.ID)
		}
	}
	return checkLimit(set.GatewayRules, r.ID, maxGatewayRules, "gateway rules")
}
