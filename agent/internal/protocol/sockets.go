package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/packetauth"
)

type socket struct {
	*kernel.LinkSocket
	// martians hears a neighbour that uses one of this router's IPv4 addresses. For IPv6, the ordinary socket does.
	martians *kernel.MartianSocket
	auth     *authenticator
	shared   bool // it belongs to another endpoint of the device
}

type datagram struct {
	protocol *instance
	at       Endpoint
	packetauth.Datagram
}

// reconcileInterfaces gives each protocol the sockets that it wants on the interfaces as they are now.
func (r *Runner) reconcileInterfaces(ctx context.Context) {
	r.current.Open, r.current.Failed, r.retry = nil, nil, nil
	for _, p := range r.instances {
		open := r.reconcileSockets(ctx, p)
		r.send(p, p.SetInterfaces(r.current.Interfaces, open, time.Now()))
		r.current.Open = append(r.current.Open, open...)
	}
	if len(r.current.Failed) > 0 {
		r.retry = time.After(interfaces.RetryInterval)
	}
	r.current.Scan++
	r.publish(true)
	for _, p := range r.instances {
		r.watchOwnAddresses(p)
	}
}

func (r *Runner) reconcileSockets(ctx context.Context, p *instance) (open []Endpoint) {
	wanted := p.Endpoints(r.current.Interfaces)
	for e := range p.sockets {
		if !slices.Contains(wanted, e) {
			r.log.Info(p.name+" stops on an interface", "interface", e.Name, "address", e.Local)
			if r.current.Interfaces.LinkLocal(e.Interface) == e.Local { // else nothing can be sent
				r.send(p, p.LeaveEndpoint(e))
			}
			r.close(p, e)
		}
	}
	var opened []Endpoint
	for _, e := range wanted {
		switch {
		case p.sockets[e] != nil:
			open = append(open, e)
		case p.share(e) || r.open(ctx, p, e):
			r.log.Info(p.name+" runs on an interface", "interface", e.Name, "address", e.Local)
			open, opened = append(open, e), append(opened, e)
		default:
			r.current.Failed = append(r.current.Failed, e)
		}
	}
	r.prepareInterfaces(opened)
	p.labels = slices.DeleteFunc(slices.Clone(open), func(e Endpoint) bool { return len(r.current.Interfaces.Names[e.Interface]) < 2 })
	return open
}

// share reports whether another endpoint of the device has a socket that serves e too.
func (p *instance) share(e Endpoint) bool {
	for other, s := range p.sockets {
		if other.Index == e.Index && other.Local.Is4() == e.Local.Is4() {
			p.sockets[e] = &socket{LinkSocket: s.Share(e.Index, e.Local, e.Destination), auth: s.auth, shared: true}
			return true
		}
	}
	return false
}

func (r *Runner) open(ctx context.Context, p *instance, e Endpoint) bool {
	link, err := kernel.OpenLinkSocket(e.Index, e.Local, e.Destination)
	if errors.Is(err, unix.EADDRINUSE) {
		_, remedy := p.Name()
		err = fmt.Errorf("UDP port %d is taken: %s", e.Destination.Port(), remedy)
	}
	if err != nil {
		r.log.Error(p.name+" cannot start on an interface; trying on", "interface", e.Interface, "address", e.Local, "error", err)
		return false
	}
	deliver := func(from netip.AddrPort, to netip.Addr, data []byte) {
		d := packetauth.Datagram{From: from, To: netip.AddrPortFrom(to, e.Destination.Port()), Data: slices.Clone(data)}
		actor.Send(ctx, r.inbox, datagram{p, e, d})
	}
	const largest = 9000 // six times what olsrd sends; longer ones are cut, and so refused
	r.readers.Go(func() { link.Receive(make([]byte, largest), deliver) })
	p.sockets[e] = &socket{LinkSocket: link, auth: r.newAuthenticator(p, e)}
	if e.Local.Is4() {
		martians, err := kernel.OpenMartianSocket(e.Index, e.Destination.Port())
		r.warnOfMartians(e, err)
		if err == nil {
			p.sockets[e].martians = martians
			r.readers.Go(func() { martians.Receive(deliver) })
		}
	}
	return true
}

// watchOwnAddresses tells the martian sockets which addresses the router uses.
func (r *Runner) watchOwnAddresses(p *instance) {
	var all []netip.Addr
	for _, e := range r.current.Open {
		if e.Local.Is4() && len(all) < kernel.MaxMartianSources {
			all = append(all, e.Local)
		}
	}
	for e, s := range p.sockets {
		if s.martians != nil {
			own := []netip.Addr{e.Local, cmp.Or(r.current.MainAddress(e.Local), e.Local)} // first, since a long list is cut
			r.warnOfMartians(e, s.martians.SetSources(slices.Concat(own, all)))
		}
	}
}

func (r *Runner) warnOfMartians(e Endpoint, err error) {
	if err != nil {
		r.log.Warn("cannot listen for neighbours that use this router's address", "interface", e.Interface, "error", err)
	}
}

func (r *Runner) close(p *instance, e Endpoint) {
	s := p.sockets[e]
	delete(p.sockets, e)
	if s.shared {
		return
	}
	maps.DeleteFunc(p.sockets, func(_ Endpoint, other *socket) bool { return other.UDPConn == s.UDPConn })
	_ = s.Close() // datagrams have nothing to flush
	if s.martians != nil {
		r.readers.Go(func() { _ = s.martians.Close() }) // the kernel takes milliseconds over a packet socket
	}
}

func (r *Runner) send(p *instance, packets []Packet) {
	for _, packet := range packets {
		s := p.sockets[packet.Endpoint]
		if s == nil {
			continue
		}
		port, to := packet.Destination.Port(), cmp.Or(packet.To, packet.Destination.Addr())
		d := packetauth.Datagram{From: netip.AddrPortFrom(packet.Local, port), To: netip.AddrPortFrom(to, port), Data: packet.Data}
		if err := s.Send(to, s.auth.Seal(d)); err != nil {
			r.log.Warn("cannot send "+p.name, "interface", packet.Interface, "error", err)
		}
	}
}
