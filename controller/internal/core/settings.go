package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"meshflow/controller/internal/traffic"
)

// A Setting is something that an operator decides. Its key and its encoding are a stored format.
type Setting interface {
	// Key is its kind, followed by a slash and its id if there can be several.
	Key() string
	// normalised checks what needs no knowledge of the mesh, and fills in defaults.
	normalised() (Setting, error)
	// admit checks it against the others and the mesh.
	admit(*Core) (Setting, error)
	apply(*Core)
}

// Kinds of setting.
const (
	KindMetric         = "metric"
	KindPolicies       = "policies"
	KindWatches        = "watches"
	KindReservations   = "reservations"
	KindGatewayRules   = "gateway-rules"
	KindSlices         = "slices"
	KindMulticastRules = "multicast-rules"
	KindDuties         = "duties"
	KindAssignments    = "assignments"
)

var kinds = map[string]struct {
	decode func([]byte) (Setting, error)
	remove func(c *Core, id string)
}{
	KindMetric:         {func(text []byte) (Setting, error) { return Metric(text), nil }, func(c *Core, _ string) { MetricETX.apply(c) }},
	KindPolicies:       {decodeJSON[Policies], func(c *Core, _ string) { allPolicies.apply(c) }},
	KindWatches:        {decodeJSON[Watch], (*Core).removeWatch},
	KindReservations:   {decodeJSON[Reservation], func(c *Core, id string) { delete(c.reservations, id) }},
	KindGatewayRules:   {decodeJSON[GatewayRule], func(c *Core, id string) { delete(c.gatewayRules, id) }},
	KindSlices:         {decodeJSON[Slice], (*Core).removeSlice},
	KindMulticastRules: {decodeJSON[MulticastRule], (*Core).removeMulticastRule},
	KindDuties:         {decodeJSON[Duty], func(c *Core, id string) { delete(c.duties, id) }},
	KindAssignments:    {decodeJSON[Assignment], (*Core).removeAssignment},
}

func decodeJSON[T Setting](text []byte) (Setting, error) {
	var s T
	err := json.Unmarshal(text, &s)
	return s, err
}

// IsSetting reports whether a key is of a kind that this version knows.
func IsSetting(key string) bool {
	kind, _, _ := strings.Cut(key, "/")
	return kinds[kind].decode != nil
}

// Decode is the inverse of Encode.
func Decode(key string, value []byte) (Setting, error) {
	if kind, _, _ := strings.Cut(key, "/"); IsSetting(key) {
		return kinds[kind].decode(value)
	}
	return nil, fmt.Errorf("%w: %q is no kind of setting", ErrInvalid, key)
}

// Encode returns a setting as it is stored.
func Encode(s Setting) []byte {
	if metric, ok := s.(Metric); ok {
		return []byte(metric)
	}
	text, _ := json.Marshal(s) // no setting holds what JSON lacks
	return text
}

// Check returns a setting as it would take effect, or why it cannot. It changes nothing.
func (c *Core) Check(ctx context.Context, s Setting) (Setting, error) {
	s, err := s.normalised()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return ask(ctx, c, func() (Setting, error) { return s.admit(c) })
}

// Apply makes or replaces a setting that has once passed Check.
func (c *Core) Apply(ctx context.Context, s Setting) error {
	s, err := s.normalised()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return c.do(ctx, func() error {
		s.apply(c)
		c.engineering.stale = true
		return nil
	})
}

// Remove takes a setting back, if there is one.
func (c *Core) Remove(ctx context.Context, key string) error {
	return c.do(ctx, func() error {
		if kind, id, _ := strings.Cut(key, "/"); IsSetting(key) {
			kinds[kind].remove(c, id)
			c.engineering.stale = true
		}
		return nil
	})
}

var idPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// identify makes an id if there is none.
func identify(id *string) error {
	if *id = cmp.Or(*id, strings.ToLower(rand.Text()[:12])); !idPattern.MatchString(*id) {
		return errors.New("an id is up to 64 letters, digits, dots, - and _")
	}
	return nil
}

// roomFor fails if a new id would take a collection past its limit.
func roomFor[K comparable, T any](all map[K]T, id K, limit int, what string) error {
	if _, replaces := all[id]; !replaces && len(all) >= limit {
		return fmt.Errorf("%w: %d %s", ErrLimit, limit, what)
	}
	return nil
}

func lower(word string) string { return strings.ToLower(strings.TrimSpace(word)) }

// Key implements Setting.
func (Metric) Key() string { return KindMetric }

func (m Metric) normalised() (Setting, error) {
	if m = Metric(lower(string(m))); m != MetricETX && m != MetricHops && m != MetricDelay {
		return nil, fmt.Errorf("the metric is etx, hops or delay, not %q", m)
	}
	return m, nil
}

func (m Metric) admit(*Core) (Setting, error) { return m, nil }

func (m Metric) apply(c *Core) {
	c.metric = m
	for _, g := range c.graphs {
		g.SetPassive(m == MetricETX) // OLSR's own metric
		for _, n := range g.nodes {
			c.refresh(n)
		}
	}
}

// Policies says which ways of traffic engineering are at work.
type Policies traffic.Policies

var allPolicies = Policies{Relief: true, Contention: true, Balancing: true}

// Key implements Setting.
func (Policies) Key() string                    { return KindPolicies }
func (p Policies) normalised() (Setting, error) { return p, nil }
func (p Policies) admit(*Core) (Setting, error) { return p, nil }
func (p Policies) apply(c *Core)                { c.policies = p }
