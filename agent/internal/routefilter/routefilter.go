// Package routefilter has the rules that filter Babel's routes, and import routes into either protocol.
// Their words are those of babeld.conf. It does no I/O.
package routefilter

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"meshflow/babel"
	"meshflow/internal/ifname"
)

// A Kind says where a route comes from, or in a filter which way it goes.
type Kind string

// Kinds.
const (
	Kernel Kind = ""
	Local  Kind = "local" // an address of this router
	OLSR   Kind = "olsr"
	Babel  Kind = "babel"
	In     Kind = "in"
	Out    Kind = "out"
)

// A Route is what a rule is tested against.
type Route struct {
	Kind           Kind
	Prefix, Source netip.Prefix
	Interface      string
	Neighbor       netip.Addr
	RouterID       babel.RouterID
	Protocol       int // of a kernel route
	Table          int
}

// A Rule selects routes, and says what becomes of them. Its zero fields select all.
type Rule struct {
	Kind           Kind
	Prefix, Source PrefixRange
	Interface      string // or a pattern
	Neighbor       netip.Addr
	RouterID       babel.RouterID
	Protocol       int
	Table          int

	Metric    int          // babel.Infinity denies
	SetSource netip.Prefix // makes an imported route source-specific

	text string
}

// A PrefixRange selects the prefixes that lie within one, and have some lengths.
type PrefixRange struct {
	Within            netip.Prefix
	Shortest, Longest int
}

func (r PrefixRange) contains(p netip.Prefix) bool {
	isWithin := !r.Within.IsValid() || p.Bits() >= r.Within.Bits() && r.Within.Contains(p.Addr())
	return isWithin && r.Shortest <= p.Bits() && p.Bits() <= r.Longest
}

func (r Rule) String() string { return r.text }

// bootProtocol marks the routes of `ip route add` and of many DHCP clients. As in babeld, a rule must name it.
const bootProtocol = 3

func (r *Rule) matches(route Route, usualTables []int) bool {
	if !route.Source.IsValid() {
		route.Source = netip.PrefixFrom(route.Prefix.Addr(), 0).Masked()
	}
	switch {
	case r.Kind != route.Kind, !r.Prefix.contains(route.Prefix), !r.Source.contains(route.Source):
	case r.Interface != "" && !ifname.Match(r.Interface, route.Interface):
	case r.Neighbor.IsValid() && r.Neighbor != route.Neighbor:
	case r.RouterID != babel.RouterID{} && r.RouterID != route.RouterID:
	case r.SetSource.IsValid() && route.Prefix.Addr().Is4():
	case r.Kind == Kernel:
		inTable := r.Table == route.Table || r.Table == 0 && slices.Contains(usualTables, route.Table)
		return inTable && (r.Protocol == route.Protocol || r.Protocol == 0 && route.Protocol != bootProtocol)
	default:
		return true
	}
	return false
}

// Rules are tried in order.
type Rules []Rule

// First returns the first rule that selects a route, or nil. The tables are those of rules that name none.
func (rules Rules) First(route Route, usualTables []int) *Rule {
	for i := range rules {
		if rules[i].matches(route, usualTables) {
			return &rules[i]
		}
	}
	return nil
}

// Allow reports whether any rule lets routes of a kind pass.
func (rules Rules) Allow(kind Kind) bool {
	for _, r := range rules {
		if r.Kind == kind && r.Metric < babel.Infinity {
			return true
		}
	}
	return false
}

const (
	commonWords = "ip eq le ge if allow deny "
	sourceWords = "src-ip src-eq src-le src-ge "
)

// ParseFilter reads a rule that begins with "in" or "out".
func ParseFilter(text string) (Rule, error) {
	direction, _, _ := strings.Cut(strings.ToLower(strings.Join(strings.Fields(text), " ")), " ")
	if direction != string(In) && direction != string(Out) {
		return Rule{}, fmt.Errorf("%q must begin with in or out", text)
	}
	return parse(text, commonWords+sourceWords+"neigh id metric "+direction)
}

// ParseBabelImport reads a rule for what Babel announces.
func ParseBabelImport(text string) (Rule, error) {
	return parse(text, commonWords+sourceWords+"proto table local olsr metric src-prefix")
}

// ParseOLSRImport reads a rule for what OLSR announces. An HNA message has neither a metric nor a source prefix.
func ParseOLSRImport(text string) (Rule, error) {
	return parse(text, commonWords+"proto table local babel")
}

func parse(text, allowed string) (Rule, error) {
	const longest = 128
	words := strings.Fields(text)
	r := Rule{Prefix: PrefixRange{Longest: longest}, Source: PrefixRange{Longest: longest}}
	for at := 0; at < len(words); at++ {
		words[at] = strings.ToLower(words[at])
		word := words[at]
		if !slices.Contains(strings.Fields(allowed), word) {
			return r, fmt.Errorf("%q: %q is not one of: %s", text, word, allowed)
		}
		if r.setAlone(word) {
			continue
		}
		at++
		if at == len(words) {
			return r, fmt.Errorf("%q: %s needs a value", text, word)
		}
		if err := r.set(word, words[at]); err != nil {
			return r, fmt.Errorf("%q: %s %s: %w", text, word, words[at], err)
		}
	}
	r.text = strings.Join(words, " ")
	switch {
	case len(words) == 0:
		return r, errors.New("the rule is empty; `allow` imports all kernel routes")
	case r.Kind != Kernel && r.Protocol+r.Table > 0:
		return r, fmt.Errorf("%q: proto and table are for kernel routes, not for %s", text, r.Kind)
	}
	return r, nil
}

// setAlone takes a word that has no value, and reports whether it is one.
func (r *Rule) setAlone(word string) bool {
	switch kind := Kind(word); {
	case word == "allow":
		r.Metric = 0
	case word == "deny":
		r.Metric = babel.Infinity
	case slices.Contains([]Kind{Local, OLSR, Babel, In, Out}, kind):
		r.Kind = kind
	default:
		return false
	}
	return true
}

// protocolNumbers are those of iproute2's rt_protos.
var protocolNumbers = map[string]int{
	"kernel": 2, "boot": bootProtocol, "static": 4, "ra": 9, "zebra": 11, "bird": 12, "dhcp": 16, "babel": 42, "bgp": 186, "ospf": 188,
}

func (r *Rule) set(word, value string) (err error) {
	switch word {
	case "if":
		r.Interface = value
	case "neigh":
		r.Neighbor, _ = netip.ParseAddr(value)
		if !r.Neighbor.Is6() || !r.Neighbor.IsLinkLocalUnicast() || r.Neighbor.Zone() != "" {
			err = errors.New("a neighbour is named by its link-local address, such as fe80::1")
		}
	case "id":
		err = r.RouterID.UnmarshalText([]byte(value))
	case "proto":
		r.Protocol = protocolNumbers[strings.ToLower(value)]
		if r.Protocol == 0 {
			r.Protocol, err = number(value, math.MaxUint8)
		}
		if err != nil {
			err = fmt.Errorf("%w, nor a name such as static, boot, bird or bgp", err)
		}
	case "table":
		r.Table, err = number(value, math.MaxInt32)
	case "metric":
		r.Metric, err = number(value, babel.Infinity)
	case "src-prefix":
		r.SetSource, err = parsePrefix(value)
		if err == nil && r.SetSource.Addr().Is4() {
			err = errors.New("only IPv6 routes can be source-specific")
		}
	case "ip", "eq", "le", "ge":
		err = r.Prefix.set(word, value)
	default:
		err = r.Source.set(strings.TrimPrefix(word, "src-"), value)
	}
	return err
}

func (r *PrefixRange) set(word, value string) (err error) {
	if word == "ip" {
		r.Within, err = parsePrefix(value)
		return err
	}
	bits, err := number(value, 128)
	if word != "ge" {
		r.Longest = min(r.Longest, bits)
	}
	if word != "le" {
		r.Shortest = max(r.Shortest, bits)
	}
	return err
}

func number(text string, most int) (int, error) {
	n, err := strconv.ParseInt(text, 0, 64)
	if err != nil || n < 0 || n > int64(most) {
		return 0, fmt.Errorf("it is not a whole number from 0 to %d", most)
	}
	return int(n), nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return p, errors.New("it is not a prefix such as 10.0.0.0/8 or 2001:db8::/32")
	}
	return p.Masked(), nil
}
