package daemon

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// allRouters is where OLSR sends over IPv6 (RFC 5498).
var allRouters = netip.MustParseAddr("ff02::6d")

// A speaker is OLSR for one address family.
type speaker struct {
	*mesh
	family    string
	router    *olsr.Router // nil until an interface has an address
	sockets   map[string]*socket
	told      olsr.Revision // to the watchers
	conflicts []netip.Addr  // as last logged
}

type socket struct {
	*kernel.LinkSocket
	index    int
	address  kernel.Address
	martians *kernel.MartianSocket // nil for IPv6, where the ordinary socket gets such datagrams
}

func (s *speaker) serves(a netip.Addr) bool { return a.Is4() == (s.family == "ipv4") }

// address picks the address to speak from. It keeps the one in use if it can.
func (s *speaker) address(i kernel.Interface) (kernel.Address, bool) {
	fit := slices.DeleteFunc(slices.Clone(i.Addresses), func(a kernel.Address) bool { return !a.Stable || !s.serves(a.Addr) })
	if !i.Up || len(fit) == 0 {
		return kernel.Address{}, false
	}
	if open := s.sockets[i.Name]; open != nil && slices.Contains(fit, open.address) {
		return open.address, true
	}
	return fit[max(0, slices.IndexFunc(fit, func(a kernel.Address) bool { return slices.Contains(s.config.MainAddresses, a.Addr) }))], true
}

func (s *speaker) fit(ctx context.Context) {
	var active []olsr.Interface
	for _, name := range s.config.Mesh {
		i := s.interfaces[name]
		address, usable := s.address(i)
		if open := s.sockets[name]; open != nil && (open.index != i.Index || open.address != address) {
			s.log.Info("OLSR stops on an interface", "interface", name, "address", open.address.Addr)
			s.close(name)
		}
		if usable && (s.sockets[name] != nil || s.open(ctx, i, address)) {
			own := s.config.OfInterface(name)
			active = append(active, olsr.Interface{
				Name: name, Addr: address.Addr, MTU: i.MTU, Ether: slices.Contains(s.config.Ether, name),
				HelloInterval: own.HelloInterval, HelloValidity: own.HelloValidity, Silent: slices.Contains(s.config.Silent, name),
			})
		}
	}
	if len(active) > 0 {
		// A predecessor may have started before its first interface was up. Another main address would make a new router.
		kept := slices.IndexFunc(active, func(i olsr.Interface) bool { return i.Addr == s.inherited.mainAddress(s.family) })
		s.identify(active[max(0, kept)].Addr)
	}
	if s.router != nil {
		s.router.SetInterfaces(active, time.Now())
		s.watchOwnAddresses(active)
		s.resume()
	}
}

func (s *speaker) resume() {
	state := s.inherited.Families[s.family]
	if delete(s.inherited.Families, s.family); state == nil {
		return
	}
	if err := s.router.Resume(state, s.inherited.age(), time.Now()); err != nil {
		s.log.Warn("cannot use all of OLSR's saved state", "family", s.family, "error", err)
	}
}

func (s *speaker) configure() {
	down := s.uplinksNow.down6
	if s.family == "ipv4" {
		down = s.uplinksNow.down4
	}
	s.router.Configure(s.config.OLSR, s.config.Policy, time.Now())
	s.router.SetNetworks(slices.DeleteFunc(slices.Clone(s.config.Announce), func(p netip.Prefix) bool { return down && olsr.IsDefault(p) }), time.Now())
}

// identify starts the router, or starts it afresh if its main address has left the machine.
func (s *speaker) identify(main netip.Addr) {
	if at := slices.IndexFunc(s.config.MainAddresses, s.serves); at >= 0 {
		main = s.config.MainAddresses[at]
	}
	if s.router != nil {
		if s.router.Main() == main || slices.Contains(localAddresses(s.interfaces), s.router.Main()) {
			return
		}
		s.send(s.router.Leave(time.Now()))
	}
	s.log.Info("OLSR starts", "main_address", main)
	s.router = olsr.New(s.config.OLSR, main, rand.Uint64(), time.Now())
	if s.config.Discovery.ControllerOnly {
		s.router.AwaitController(time.Now())
		s.router.SetControlled(s.controlled, time.Now())
	}
	s.configure()
}

func localAddresses(interfaces map[string]kernel.Interface) (all []netip.Addr) {
	for _, i := range interfaces {
		for _, a := range i.Addresses {
			if all = append(all, a.Addr); a.Broadcast.IsValid() {
				all = append(all, a.Broadcast)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

func (s *speaker) open(ctx context.Context, i kernel.Interface, address kernel.Address) bool {
	own, from := s.config.OfInterface(i.Name), address
	from.Broadcast = cmp.Or(own.Broadcast, from.Broadcast)
	link, err := kernel.OpenLinkSocket(i, from, wire.Port, cmp.Or(own.Multicast, allRouters))
	if errors.Is(err, unix.EADDRINUSE) {
		err = errors.New("UDP port 698 is taken: stop olsrd first")
	}
	if err != nil {
		s.log.Error("OLSR cannot start on an interface; trying on", "interface", i.Name, "address", address.Addr, "error", err)
		s.incomplete = true
		return false
	}
	s.allowForwarding(i.Name)
	s.followMACChanges(i)
	s.sockets[i.Name] = &socket{LinkSocket: link, index: i.Index, address: address}
	if address.Is4() {
		s.sockets[i.Name].martians = s.openMartianSocket(ctx, i)
	}
	s.helpers.Go(func() { s.read(ctx, i.Name, link) })
	s.log.Info("OLSR runs on an interface", "interface", i.Name, "address", address.Addr)
	return true
}

// allowForwarding also keeps the kernel from treating a radio as a cable: there,
// sending back out is no detour, and a sender's route need not be its way in.
func (s *speaker) allowForwarding(name string) {
	settings := [][2]string{{"ipv6/conf/all/forwarding", "1"}}
	if s.family == "ipv4" {
		settings = [][2]string{{"ipv4/ip_forward", "1"}}
		for _, scope := range []string{"all", name} {
			settings = append(settings, [2]string{"ipv4/conf/" + scope + "/send_redirects", "0"}, [2]string{"ipv4/conf/" + scope + "/rp_filter", "0"})
		}
	}
	for _, setting := range settings {
		if err := s.sysctls.Set(setting[0], setting[1]); err != nil {
			s.log.Error("cannot set a sysctl; forwarding may fail", "error", err)
		}
	}
}

func (s *speaker) close(name string) {
	_ = s.sockets[name].Close() // datagrams have nothing to flush
	if martians := s.sockets[name].martians; martians != nil {
		s.helpers.Go(func() { _ = martians.Close() }) // the kernel takes milliseconds over a packet socket
	}
	delete(s.sockets, name)
}

// read runs on its own goroutine until the socket closes.
func (s *speaker) read(ctx context.Context, name string, link *kernel.LinkSocket) {
	const largest = 9000 // six times what olsrd sends; longer ones are cut, and so refused
	link.Receive(make([]byte, largest), s.deliverer(ctx, name))
}

// deliverer returns a function that passes an interface's datagrams to the mesh's goroutine.
func (s *speaker) deliverer(ctx context.Context, name string) func(from netip.Addr, data []byte) {
	return func(from netip.Addr, data []byte) {
		select {
		case s.inbox <- datagram{s, name, from, slices.Clone(data)}:
		case <-ctx.Done():
		}
	}
}

func (s *speaker) receive(d datagram) {
	err := s.router.Receive(d.iface, d.from, d.data, time.Now())
	for _, fault := range faults(err) {
		s.log.Warn("refused OLSR input", "interface", d.iface, "from", d.from, "error", fault)
	}
	for _, message := range s.router.Overheard() {
		for _, listen := range s.listeners {
			listen(s, message)
		}
	}
}

// faults splits an error of Receive, so that each fault gets its own line in the log.
func faults(err error) []error {
	if err == nil {
		return nil
	}
	var list interface{ Unwrap() []error }
	if errors.As(err, &list) {
		return list.Unwrap()
	}
	return []error{err}
}

func (s *speaker) send(packets []olsr.Packet) {
	for _, p := range packets {
		if open := s.sockets[p.Interface]; open == nil {
			continue
		} else if err := open.Broadcast(p.Data); err != nil {
			s.log.Warn("cannot send OLSR", "interface", p.Interface, "error", err)
		}
	}
}
