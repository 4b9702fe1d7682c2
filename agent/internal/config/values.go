package config

import (
	"fmt"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"meshflow/ctrlclient"
	"meshflow/internal/ifname"
)

// scalar is a flag with one value.
type scalar[T any] struct {
	value  *T
	parse  func(string) (T, error)
	format string
}

// one returns the value of a flag that takes one value.
func one[T any](value *T, parse func(string) (T, error)) *scalar[T] {
	return &scalar[T]{value, parse, "%v"}
}

func (s *scalar[T]) String() string { return fmt.Sprintf(s.format, *s.value) }
func (s *scalar[T]) Type() string   { return fmt.Sprintf("%T", *s.value) }

func (s *scalar[T]) Set(text string) error {
	v, err := s.parse(strings.TrimSpace(text))
	if err == nil {
		*s.value = v
	}
	return err
}

// listValue is a flag that can be repeated.
type listValue interface {
	items() []string
	clear()
}

func isList(flag *pflag.Flag) bool {
	_, ok := flag.Value.(listValue)
	return ok
}

type list[T comparable] struct {
	values *[]T
	parse  func(string) (T, error)
	limit  int
	given  bool
}

// many returns the value of a repeatable flag, which holds up to limit distinct values.
func many[T comparable](values *[]T, parse func(string) (T, error), limit int) *list[T] {
	return &list[T]{values: values, parse: parse, limit: limit}
}

func (l *list[T]) String() string { return strings.Join(l.items(), ",") }
func (l *list[T]) Type() string   { return "list" }
func (l *list[T]) clear()         { *l.values, l.given = nil, true }

func (l *list[T]) items() (items []string) {
	for _, v := range *l.values {
		items = append(items, fmt.Sprint(v))
	}
	return items
}

func (l *list[T]) Set(text string) error {
	if !l.given { // the first value replaces the default
		l.clear()
	}
	v, err := l.parse(strings.TrimSpace(text))
	switch {
	case err != nil || slices.Contains(*l.values, v):
		return err
	case len(*l.values) == l.limit:
		return fmt.Errorf("the limit is %d values", l.limit)
	}
	*l.values = append(*l.values, v)
	return nil
}

func text(s string) (string, error) { return s, nil }

func optional(parse func(string) (string, error)) func(string) (string, error) {
	return func(s string) (string, error) {
		if s == "" {
			return "", nil
		}
		return parse(s)
	}
}

func choice[T ~string](choices ...T) func(string) (T, error) {
	return func(s string) (T, error) {
		if v := T(strings.ToLower(s)); slices.Contains(choices, v) {
			return v, nil
		}
		return "", fmt.Errorf("%q is not one of %v", s, choices)
	}
}

func between[T int | uint8](least, most T) func(string) (T, error) {
	return func(s string) (T, error) {
		n, err := strconv.ParseInt(s, 0, 64)
		if err != nil || n < int64(least) || n > int64(most) {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, least, most)
		}
		return T(n), nil
	}
}

// ParseDuration takes a bare number as seconds, as olsrd does.
func ParseDuration(s string) (time.Duration, error) {
	const least, most = 100 * time.Millisecond, time.Hour
	compact := strings.ToLower(strings.ReplaceAll(s, " ", ""))
	d, err := time.ParseDuration(compact)
	if err != nil {
		d, err = time.ParseDuration(compact + "s")
	}
	if err != nil || d < least || d > most {
		return 0, fmt.Errorf("%q is not a time from %v to %v, such as 2s or 500ms", s, least, most)
	}
	return d, nil
}

func durationOrZero(s string) (time.Duration, error) {
	if d, err := time.ParseDuration(s); err == nil && d == 0 {
		return 0, nil
	}
	return ParseDuration(s)
}

var instancePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,47}$`)

// ParseInstance checks the name of an instance, which becomes part of paths.
func ParseInstance(s string) (string, error) {
	if !instancePattern.MatchString(s) {
		return "", fmt.Errorf("%q is no instance name: use up to 48 letters, digits, - and _", s)
	}
	return s, nil
}

func interfaceName(s string) (string, error) {
	if s == "" || s == "." || s == ".." || len(s) > 15 || strings.ContainsAny(s, "/:, ") || strings.ContainsFunc(s, unicode.IsControl) {
		return "", fmt.Errorf("%q is no interface name: give each one by itself, as `ip link` shows it", s)
	}
	return s, nil
}

// ParseMeshInterface takes the name of an interface, an address label, or a pattern.
func ParseMeshInterface(s string) (string, error) {
	const longestName, longestPattern = 15, 64
	fits := len(s) <= longestName || ifname.IsPattern(s) && len(s) <= longestPattern
	// A bare comma is far more often a list than part of a name.
	plain := strings.NewReplacer("[,]", "_", ":", "_").Replace(s)
	isLabel := strings.Contains(s, ":")
	if !fits || strings.ContainsAny(plain, "/, ") || strings.ContainsFunc(s, unicode.IsControl) {
		return interfaceName(s)
	}
	if isLabel && ifname.IsPattern(s) {
		return "", fmt.Errorf("%q cannot be both an address label and a pattern", s)
	}
	if !ifname.IsPattern(s) {
		if _, err := interfaceName(ifname.Device(s)); err != nil {
			return interfaceName(s)
		}
	}
	return s, nil
}

func address(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || !a.IsGlobalUnicast() || a.Zone() != "" {
		return a, fmt.Errorf("%q is not the IP address of a router", s)
	}
	return a.Unmap(), nil
}

func network(s string) (netip.Prefix, error) {
	if a, err := address(s); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(s)
	if err != nil {
		return p, fmt.Errorf("%q is not a network such as 192.168.5.0/24 or 2001:db8:5::/48", s)
	}
	return p.Masked(), nil
}

func target(passive bool) func(string) (ctrlclient.Target, error) {
	return func(s string) (ctrlclient.Target, error) {
		t, err := ctrlclient.ParseTarget(s)
		if err == nil && t.Passive != passive {
			err = fmt.Errorf("%q does not fit: controller takes tcp and ssl, listen takes ptcp and pssl", s)
		}
		return t, err
	}
}

func datapathID(id *uint64) *scalar[uint64] {
	return &scalar[uint64]{id, func(s string) (uint64, error) {
		digits, _ := strings.CutPrefix(strings.ToLower(s), "0x")
		n, err := strconv.ParseUint(strings.ReplaceAll(digits, ":", ""), 16, 64)
		if err != nil {
			return 0, fmt.Errorf("%q is not up to 16 hexadecimal digits", s)
		}
		return n, nil
	}, "%x"}
}

func logLevel(s string) (level slog.Level, err error) {
	if level.UnmarshalText([]byte(s)) != nil {
		err = fmt.Errorf("%q is not one of [debug info warn error]", s)
	}
	return level, err
}
