package olsrd

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// A server is one of the status plugins.
type server struct {
	flag    string
	from    statement // its accept parameter, or else its block
	port    int
	listen  netip.Addr
	clients netip.Prefix // zero for loopback alone
}

func (t *translator) loopback() netip.Addr {
	if t.ipv6 {
		return netip.IPv6Loopback()
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

func (t *translator) server(p *plugin, name string) server {
	usualPort := map[string]string{"jsoninfo": "9090", "txtinfo": "2006", "netjson": "2005"}[name]
	accept := t.single(p, t.loopback().String(), "accept")
	port := t.integer(t.single(p, usualPort, "port"), 1, 65535)
	wildcard := t.everything().Addr()
	listen := t.address(t.single(p, wildcard.String(), "listen"), t.ipv6)
	s := server{flag: "status-" + name, from: firstStated(accept, p.statement), port: port, listen: cmp.Or(listen, wildcard)}
	switch client := t.address(accept, t.ipv6); {
	case s.listen.IsLoopback():
	case client.IsLoopback():
		s.listen = t.loopback()
	case client.IsValid():
		s.clients = netip.PrefixFrom(client, client.BitLen())
	default:
		s.clients = t.everything()
	}
	p.take("allowlocalhost") // loopback is always allowed
	t.ignoreRest(p)
	return s
}

// serve sets the flags of the status servers. meshflow has one list of clients for all of them,
// so a server whose own list differs stays on loopback rather than admit a client that olsrd refused.
func (t *translator) serve(servers []server) {
	var shared netip.Prefix
	if slices.ContainsFunc(servers, func(s server) bool { return s.clients == t.everything() }) {
		shared = t.everything()
	}
	for _, s := range servers {
		shared = cmp.Or(shared, s.clients)
		if s.clients == shared && shared.IsValid() {
			t.set(s.from, "status-allow", shared)
		} else if s.clients.IsValid() {
			t.ignore(s.from, fmt.Sprintf("all status interfaces share one list of clients, here %v, so this one stays on loopback", shared))
			s.listen = t.loopback()
		}
		t.set(s.from, s.flag, fmt.Sprintf("%d:%v", s.port, s.listen))
	}
}
