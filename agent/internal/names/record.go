// Package names speaks the protocol of olsrd's nameservice plugin, and renders
// the plugin's files. It does no I/O and reads no clock.
package names

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Kind says what a record announces.
type Kind uint16

// Kinds, as numbered on the wire.
const (
	Host      Kind = iota // Text is a name for Addr
	DNSServer             // Addr answers DNS queries
	Service               // Text is "URL|tcp or udp|description"
	Position              // Text is "latitude,longitude,1 for a gateway or 0", and Addr the gateway in use
)

// A Record is one announcement.
type Record struct {
	Kind Kind
	Addr netip.Addr
	Text string
}

const maxText = 127

// madeOf reports whether s is not empty, and has only ASCII letters, digits and the given punctuation.
func madeOf(s, marks string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(marks, r)
	})
}

// ValidateHost refuses a name that could be misread as syntax in a file or on a command line.
func ValidateHost(name string) error {
	if len(name) > maxText || !madeOf(name, "_.-") || name[0] == '-' {
		return fmt.Errorf("%.130q is no host name: use up to %d letters, digits, dots, - and _", name, maxText)
	}
	return nil
}

// ValidateService refuses what olsrd refuses, and also markup, since status pages show services unescaped.
func ValidateService(line string) error {
	url, rest, _ := strings.Cut(line, "|")
	transport, description, _ := strings.Cut(rest, "|")
	scheme, url, _ := strings.Cut(url, "://")
	host, portAndPath, _ := strings.Cut(url, ":")
	switch {
	case !madeOf(scheme, "") || ValidateHost(host) != nil || !madeOf(portAndPath, "/?._=#-") || !unicode.IsDigit(rune(portAndPath[0])),
		transport != "tcp" && transport != "udp", description == "":
		return fmt.Errorf("%.130q is no service such as \"http://roof.mesh:80/cam|tcp|Roof camera\"", line)
	case len(line) > maxText:
		return fmt.Errorf("a service has at most %d bytes, not %d", maxText, len(line))
	case !utf8.ValidString(description) || strings.ContainsAny(description, "|\\'\"`<>$") ||
		strings.ContainsFunc(description, func(r rune) bool { return !unicode.IsGraphic(r) }):
		return fmt.Errorf("the description %q may not hold control characters, quotes or any of |\\<>$", description)
	}
	return nil
}

// ParsePosition returns "latitude,longitude" as the plugin spells it.
func ParsePosition(s string) (string, error) {
	first, second, _ := strings.Cut(s, ",")
	latitude, err1 := strconv.ParseFloat(strings.TrimSpace(first), 64)
	longitude, err2 := strconv.ParseFloat(strings.TrimSpace(second), 64)
	if onEarth := math.Abs(latitude) <= 90 && math.Abs(longitude) <= 180; err1 != nil || err2 != nil || !onEarth {
		return "", fmt.Errorf("%.130q is no latitude and longitude in degrees, such as 52.5,13.4", s)
	}
	return fmt.Sprintf("%f,%f", latitude, longitude), nil
}

// PositionRecord returns a Position record for a place from ParsePosition, and the gateway that the router uses.
func PositionRecord(place string, isGateway bool, gateway netip.Addr) Record {
	if isGateway {
		return Record{Position, gateway, place + ",1"}
	}
	return Record{Position, gateway, place + ",0"}
}
