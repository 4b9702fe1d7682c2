package ctrlclient

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const defaultPort = 6653

// A Target is one end of a channel, in the notation of Open vSwitch:
// tcp:HOST[:PORT] or ssl:HOST[:PORT] to dial, ptcp:[PORT][:IP] or pssl:[PORT][:IP] to listen.
type Target struct {
	Passive bool
	TLS     bool
	Host    string
	Port    uint16
}

// ParseTarget reads a target. A passive one without an address means loopback.
func ParseTarget(text string) (Target, error) {
	method, rest, _ := strings.Cut(strings.TrimSpace(text), ":")
	method = strings.ToLower(method)
	t := Target{Passive: strings.HasPrefix(method, "p"), TLS: strings.HasSuffix(method, "ssl"), Port: defaultPort}
	var port string
	switch method {
	case "ptcp", "pssl":
		port, t.Host, _ = strings.Cut(rest, ":")
		t.Host = cmp.Or(t.Host, "127.0.0.1")
	case "tcp", "ssl":
		var err error
		t.Host, port, err = net.SplitHostPort(rest)
		if err != nil {
			t.Host = rest
		}
	default:
		return t, fmt.Errorf("%q must begin with tcp, ssl, ptcp or pssl and a colon", text)
	}
	t.Host = strings.Trim(t.Host, "[]")
	if _, err := netip.ParseAddr(t.Host); err != nil && (t.Passive || t.Host == "" || strings.Contains(t.Host, ":")) {
		return t, fmt.Errorf("%q has no valid address: write tcp:HOST:PORT, tcp:[IPv6]:PORT or ptcp:PORT:IP", text)
	}
	if port != "" {
		n, err := strconv.ParseUint(port, 10, 16)
		t.Port = uint16(n)
		if err != nil || n == 0 && !t.Passive {
			return t, fmt.Errorf("%q has no valid port: %q is not from 1 to 65535", text, port)
		}
	}
	return t, nil
}

func (t Target) address() string { return net.JoinHostPort(t.Host, fmt.Sprint(t.Port)) }

func (t Target) String() string {
	method := "tcp"
	if t.TLS {
		method = "ssl"
	}
	if t.Passive {
		return fmt.Sprintf("p%s:%d:%s", method, t.Port, strings.TrimSuffix(t.address(), fmt.Sprint(":", t.Port)))
	}
	return method + ":" + t.address()
}
