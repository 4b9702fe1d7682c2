// Package settings defines what an operator can set, validates it, and holds the settings in force. It does no I/O.
//
// The keys and the JSON of these types are the format of the store and of backups, so they must not change.
// The REST API shows them through types of its own, in the package api.
package settings

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"meshflow/controller/internal/api"
)

// A Setting is one value that an operator has set.
type Setting interface {
	// Key is its kind, followed by a slash and its id if there can be several.
	Key() string
	normalize() (Setting, error)
	admit(*Set) error
	putInto(*Set)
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
	KindAdminStates    = "duties"
	KindAssignments    = "assignments"
	KindAnnouncements  = "announcements"
	KindTokens         = "tokens"
	KindRevocations    = "revocations"
	KindRenewal        = "renewal"
	KindMeshKey        = "mesh-key"
)

var kinds = map[string]struct {
	decode func([]byte) (Setting, error)
	remove func(s *Set, id string)
}{
	KindMetric:         {decodeMetric, func(s *Set, _ string) { s.Metric = MetricETX }},
	KindPolicies:       {decodeJSON[Policies], func(s *Set, _ string) { s.Policies = allPolicies }},
	KindWatches:        {decodeJSON[Watch], func(s *Set, id string) { delete(s.Watches, id) }},
	KindReservations:   {decodeJSON[Reservation], func(s *Set, id string) { delete(s.Reservations, id) }},
	KindGatewayRules:   {decodeJSON[GatewayRule], func(s *Set, id string) { delete(s.GatewayRules, id) }},
	KindSlices:         {decodeJSON[Slice], func(s *Set, id string) { delete(s.Slices, id) }},
	KindMulticastRules: {decodeJSON[MulticastRule], func(s *Set, id string) { delete(s.MulticastRules, id) }},
	KindAdminStates:    {decodeJSON[AdminState], func(s *Set, id string) { delete(s.AdminStates, id) }},
	KindAssignments:    {decodeJSON[Assignment], func(s *Set, id string) { delete(s.Assignments, id) }},
	KindAnnouncements:  {decodeJSON[Announcements], func(s *Set, _ string) { s.Announcements = nil }},
	KindTokens:         {decodeJSON[Token], func(s *Set, id string) { delete(s.Tokens, id) }},
	KindRevocations:    {decodeJSON[Revocation], func(s *Set, id string) { delete(s.Revocations, id) }},
	KindRenewal:        {decodeJSON[Renewal], func(s *Set, _ string) { s.Renewal = Renewal{} }},
	KindMeshKey:        {decodeJSON[MeshKey], func(*Set, string) {}},
}

func decodeMetric(text []byte) (Setting, error) { return Metric(text), nil }

func decodeJSON[T Setting](text []byte) (Setting, error) {
	var s T
	err := json.Unmarshal(text, &s)
	return s, err
}

// IsKnown reports whether a key is of a kind that this version knows.
func IsKnown(key string) bool {
	kind, _, _ := strings.Cut(key, "/")
	return kinds[kind].decode != nil
}

// Decode is the inverse of Encode.
func Decode(key string, value []byte) (Setting, error) {
	if kind, _, _ := strings.Cut(key, "/"); IsKnown(key) {
		return kinds[kind].decode(value)
	}
	return nil, fmt.Errorf("%w: %q is no kind of setting", api.ErrInvalid, key)
}

// Encode returns a setting as it is stored.
func Encode(s Setting) []byte {
	if metric, ok := s.(Metric); ok {
		return []byte(metric)
	}
	text, _ := json.Marshal(s) // every field of a valid setting can be encoded
	return text
}

// Normalize validates a setting by itself, and returns it in canonical form with its defaults filled in.
func Normalize(s Setting) (Setting, error) {
	s, err := s.normalize()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", api.ErrInvalid, err)
	}
	return s, nil
}

// A Set holds the settings in force, each collection by id. Its methods take normalised settings.
type Set struct {
	Metric         Metric
	Policies       Policies
	Watches        map[string]Watch
	Reservations   map[string]Reservation
	GatewayRules   map[string]GatewayRule
	Slices         map[string]Slice
	MulticastRules map[string]MulticastRule
	AdminStates    map[string]AdminState
	Assignments    map[string]Assignment
	Announcements  *Announcements // nil until it is first set
	Tokens         map[string]Token
	Revocations    map[string]Revocation
	Renewal        Renewal
}

// NewSet returns the defaults.
func NewSet() *Set {
	return &Set{
		Metric: MetricETX, Policies: allPolicies, Watches: map[string]Watch{}, Reservations: map[string]Reservation{},
		GatewayRules: map[string]GatewayRule{}, Slices: map[string]Slice{}, MulticastRules: map[string]MulticastRule{},
		AdminStates: map[string]AdminState{}, Assignments: map[string]Assignment{},
		Tokens: map[string]Token{}, Revocations: map[string]Revocation{},
	}
}

// Admit fails if a setting conflicts with another, or would exceed the limit of its kind.
func (s *Set) Admit(setting Setting) error { return setting.admit(s) }

// Put adds or replaces a setting.
func (s *Set) Put(setting Setting) { setting.putInto(s) }

// Remove deletes a setting or restores its default. It ignores an unknown key.
func (s *Set) Remove(key string) {
	if kind, id, _ := strings.Cut(key, "/"); IsKnown(key) {
		kinds[kind].remove(s, id)
	}
}

// ByID returns a collection in the order of its ids.
func ByID[T any](collection map[string]T) (sorted []T) {
	for _, id := range slices.Sorted(maps.Keys(collection)) {
		sorted = append(sorted, collection[id])
	}
	return sorted
}

var idPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// normalizeID validates an id, and replaces an empty one by a random one.
func normalizeID(id *string) error {
	*id = cmp.Or(*id, strings.ToLower(rand.Text()[:12]))
	if !idPattern.MatchString(*id) {
		return errors.New("an id is up to 64 letters, digits, dots, - and _")
	}
	return nil
}

// checkLimit fails if a new id would take a collection past its limit.
func checkLimit[T any](collection map[string]T, id string, limit int, what string) error {
	if _, replaces := collection[id]; !replaces && len(collection) >= limit {
		return fmt.Errorf("%w: %d %s", api.ErrLimit, limit, what)
	}
	return nil
}

func conflict(format string, args ...any) error {
	return fmt.Errorf("%w: %s", api.ErrConflict, fmt.Sprintf(format, args...))
}

func lower(word string) string { return strings.ToLower(strings.TrimSpace(word)) }
