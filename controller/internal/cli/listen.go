package cli

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const defaultPort = 6653

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// An endpoint is where routers connect.
type endpoint struct {
	netip.AddrPort
	tls bool
}

// parseEndpoint reads ptcp:PORT:IP or pssl:PORT:IP, Open vSwitch's notation for a passive connection.
func parseEndpoint(text string) (endpoint, error) {
	method, rest, _ := strings.Cut(strings.ToLower(strings.TrimSpace(text)), ":")
	if method != "ptcp" && method != "pssl" {
		return endpoint{}, fmt.Errorf("--listen %q must begin with ptcp: or pssl:, as in pssl:6653:0.0.0.0", text)
	}
	port, host, _ := strings.Cut(rest, ":")
	number, err := strconv.ParseUint(cmp.Or(port, strconv.Itoa(defaultPort)), 10, 16)
	if err != nil {
		return endpoint{}, fmt.Errorf("--listen %q has no valid port: write %s:PORT[:IP]", text, method)
	}
	address, err := netip.ParseAddr(cmp.Or(strings.Trim(host, "[]"), loopback.String()))
	if err != nil {
		return endpoint{}, fmt.Errorf("--listen %q has no valid IP address: write %s:PORT[:IP]", text, method)
	}
	return endpoint{netip.AddrPortFrom(address.Unmap(), uint16(number)), method == "pssl"}, nil
}

func (e endpoint) String() string {
	method, host := "ptcp", e.Addr().String()
	if e.tls {
		method = "pssl"
	}
	if e.Addr().Is6() {
		host = "[" + host + "]"
	}
	return fmt.Sprintf("%s:%d:%s", method, e.Port(), host)
}

// advertised picks the endpoint that beacons announce. It prefers one that is not on loopback, then TLS, then a wildcard address.
func advertised(endpoints []endpoint) endpoint {
	rank := func(e endpoint) (rank int) {
		if !e.Addr().IsLoopback() {
			rank += 4
		}
		if e.tls {
			rank += 2
		}
		if e.Addr().IsUnspecified() {
			rank++
		}
		return rank
	}
	return slices.MaxFunc(endpoints, func(a, b endpoint) int { return cmp.Compare(rank(a), rank(b)) })
}

// withLoopback adds the endpoint that the local router needs, which dials the advertised port on 127.0.0.1.
func withLoopback(endpoints []endpoint) []endpoint {
	announced := advertised(endpoints)
	local := endpoint{netip.AddrPortFrom(loopback, announced.Port()), announced.tls}
	if announced.Addr().IsUnspecified() || slices.ContainsFunc(endpoints, func(e endpoint) bool { return e.AddrPort == local.AddrPort }) {
		return endpoints
	}
	return append(endpoints, local)
}

// parseHTTP reads IP:PORT. Without an address it means loopback, as for every listener.
func parseHTTP(text string) (netip.AddrPort, error) {
	host, port, err := net.SplitHostPort(strings.TrimSpace(text))
	if err != nil {
		host, port = "", strings.TrimSpace(text)
	}
	if host == "" || strings.EqualFold(host, "localhost") {
		host = loopback.String()
	}
	at, err := netip.ParseAddrPort(net.JoinHostPort(host, port))
	if err != nil {
		return at, fmt.Errorf("--http %q is not IP:PORT, such as 127.0.0.1:8080 or [::]:8080", text)
	}
	return at, nil
}

// listen also returns the bound address, since port 0 picks a free port. Both 0.0.0.0 and :: accept IPv4 and IPv6.
func listen(at netip.AddrPort, config net.ListenConfig) (net.Listener, netip.AddrPort, error) {
	config.SetMultipathTCP(false) // it is on by default, and some socket options fail with it
	l, err := config.Listen(context.Background(), "tcp", at.String())
	if err != nil {
		return nil, at, err
	}
	return l, netip.AddrPortFrom(at.Addr(), l.Addr().(*net.TCPAddr).AddrPort().Port()), nil
}
