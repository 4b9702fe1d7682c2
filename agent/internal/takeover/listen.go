package takeover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/fib"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/uplink"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// A listener learns olsrd's state from the packets that it sends and receives. It runs OLSR on them, and sends nothing.
type listener struct {
	config   config.Config // with olsrd's main addresses
	mayAdd   bool          // interfaces that the settings lack, because hotplug scripts add them
	protocol *olsrv1.Protocol
	table    interfaces.Table
	changes  interfaces.Changes
	uplinks  uplink.States

	greeted  map[protocol.Endpoint]bool // olsrd has sent a HELLO there
	flooded  map[wire.Type][]netip.Addr // the main addresses from which it has sent each type of message
	validity time.Duration              // the longest of all HELLOs
	routes   []kernel.OlsrdRoute
	layout   kernel.Layout
}

func newListener(c *config.Config, mayAdd bool) (*listener, error) {
	l := &listener{
		config: *c, mayAdd: mayAdd, uplinks: uplink.States{}, layout: fib.Layout(c, rib.OLSR),
		greeted: map[protocol.Endpoint]bool{}, flooded: map[wire.Type][]netip.Addr{},
	}
	l.config.Families = nil // until olsrd shows its main address in one
	l.protocol = olsrv1.New(&l.config, slog.New(slog.DiscardHandler), func(bool) {})
	l.protocol.Configure(&l.config, c.Announce, time.Now())
	all, err := kernel.Interfaces()
	l.table = interfaces.Select(c, l.changes, all)
	return l, err
}

// listen returns once meshflow could take olsrd's place. After the timeout, it does without the routers that it has not heard of.
func (l *listener) listen(ctx context.Context, settings *config.Config, processes int, timeout time.Duration) error {
	tap, err := kernel.OpenTap(wire.Port)
	if err != nil {
		return err
	}
	var reading sync.WaitGroup
	defer reading.Wait()
	defer tap.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	datagrams := make(chan kernel.Datagram, 256)
	reading.Go(func() { tap.Receive(func(d kernel.Datagram) { actor.Send(ctx, datagrams, d) }) })

	deadline := time.Now().Add(timeout)
	for check := time.Tick(200 * time.Millisecond); ; {
		select {
		case <-ctx.Done():
			return errors.New("interrupted")
		case d := <-datagrams:
			if err := l.overhear(d, settings); err != nil {
				return err
			}
		case <-check:
			l.protocol.Tick(time.Now())
			err := l.checkEssentials(processes)
			if err == nil && l.knowsAll() || time.Now().After(deadline) {
				return err
			}
		}
	}
}

func (l *listener) overhear(d kernel.Datagram, settings *config.Config) error {
	var device string
	for name, i := range l.table.ByName {
		if i.Index == d.Ifindex && !i.Enslaved { // a bridge shows its ports' packets again
			device = name
		}
	}
	if device == "" {
		return nil
	}
	packet, _ := wire.Parse(d.Data, d.Source.BitLen()/8) // whole messages are enough
	isOwn := d.Outgoing && slices.ContainsFunc(l.table.ByName[device].Addresses, func(a kernel.Address) bool { return a.Addr == d.Source })
	for _, m := range packet.Messages {
		if isHello(m.Type) {
			l.validity = max(l.validity, m.Validity.Duration())
		}
		if !isOwn {
			continue
		}
		if err := l.checkOwn(device, d.Source, m, settings); err != nil {
			return err
		}
	}
	for _, e := range l.protocol.Open {
		switch {
		case e.Interface != device || e.Local.Is4() != d.Source.Is4():
		case isOwn && e.Local == d.Source:
			l.protocol.Speaker(e.Local).Adopt(e.Name, d.Data, time.Now())
		case !d.Outgoing:
			_ = l.protocol.Receive(e, d.Source, d.Data, time.Now()) // the daemon will report faults
			return nil
		}
	}
	return nil
}

func isHello(t wire.Type) bool { return t == wire.TypeHello || t == wire.TypeLQHello }

// checkOwn compares a message that olsrd sends with what meshflow would send.
func (l *listener) checkOwn(device string, source netip.Addr, m wire.Message, settings *config.Config) error {
	if isHello(m.Type) && m.Hops == 0 && m.TTL == 1 {
		return l.join(device, source, m, settings)
	}
	if s := l.protocol.Speaker(source); s == nil || s.Main() != m.Originator {
		return nil
	}
	if !slices.Contains(l.flooded[m.Type], m.Originator) {
		l.flooded[m.Type] = append(l.flooded[m.Type], m.Originator)
	}
	if m.Type != wire.TypeHNA {
		return nil
	}
	networks, _ := m.HNA() // SmartGateway's entry, among others, is no network
	for _, network := range networks {
		if !slices.Contains(settings.Announce, network) {
			return fmt.Errorf("olsrd announces %v, and meshflow's settings do not: add it to `announce`", network)
		}
		if olsr.IsDefault(network) {
			l.uplinks[kernel.Family(source)] = uplink.Announced
		}
	}
	return nil
}

// join follows olsrd to the family and interface of a HELLO.
func (l *listener) join(device string, source netip.Addr, hello wire.Message, settings *config.Config) error {
	family, main := kernel.Family(source), hello.Originator
	isOtherMain := func(a netip.Addr) bool { return a.Is4() == main.Is4() && a != main }
	switch {
	case !slices.Contains(settings.Families, family):
		return fmt.Errorf("olsrd runs %s, and meshflow's settings do not: give it olsrd's file for that family too", family)
	case (hello.Type == wire.TypeHello) != (settings.OLSR.Metric == olsr.MetricHops):
		return fmt.Errorf("olsrd uses another metric than %s", settings.OLSR.Metric)
	case slices.ContainsFunc(settings.MainAddresses, isOtherMain):
		return fmt.Errorf("olsrd's main address is %v, and meshflow's settings name another", main)
	case !l.table.IsMesh(device) && !l.mayAdd:
		return fmt.Errorf("olsrd runs on %s, and meshflow's settings do not name it", device)
	}
	if !l.table.IsMesh(device) {
		l.changes.Added = append(l.changes.Added, interfaces.Added{Name: device})
	}
	if !l.table.IsMesh(device) || !slices.Contains(l.config.Families, family) {
		l.config.Families = append(slices.DeleteFunc(l.config.Families, func(f string) bool { return f == family }), family)
		l.config.MainAddresses = append(slices.Clone(l.config.MainAddresses), main)
		l.table = interfaces.Select(&l.config, l.changes, l.table.ByName)
		l.protocol.SetInterfaces(l.table, l.protocol.Endpoints(l.table), time.Now())
	}
	at := slices.IndexFunc(l.protocol.Open, func(e protocol.Endpoint) bool { return e.Interface == device && e.Local == source })
	if at < 0 {
		return fmt.Errorf("olsrd sends from %v on %s, and meshflow would use another address: make it a main address", source, device)
	}
	isInterfaceAddress := slices.ContainsFunc(l.table.LocalAddresses(), func(a netip.Addr) bool { return a == main })
	if !isInterfaceAddress && !slices.Contains(settings.MainAddresses, main) {
		return fmt.Errorf("olsrd's main address is %v: give it to meshflow as --olsr-main-address", main)
	}
	l.greeted[l.protocol.Open[at]] = true
	return nil
}

// checkEssentials says what is still missing for a takeover that the neighbours do not notice.
func (l *listener) checkEssentials(processes int) (err error) {
	if len(l.protocol.Speakers) < processes {
		return errors.New("olsrd sends no HELLOs")
	}
	mesh := map[int]bool{}
	for _, e := range l.protocol.Open {
		mesh[e.Index] = true
	}
	l.routes, err = kernel.OlsrdRoutes(l.layout, mesh)
	if err != nil {
		return err
	}
	links := l.protocol.Links()
	for _, route := range l.routes {
		at := slices.IndexFunc(links, func(link protocol.Link) bool { return link.Remote == route.NextHop && link.Usable })
		if at < 0 {
			return l.explainMissing(route.NextHop)
		}
		if !l.greeted[l.endpointOf(links[at])] {
			return fmt.Errorf("olsrd sends no HELLOs on %s", links[at].Interface)
		}
	}
	return nil
}

func (l *listener) endpointOf(link protocol.Link) protocol.Endpoint {
	isOfLink := func(e protocol.Endpoint) bool { return e.Interface == link.Interface && e.Local == link.Local }
	return l.protocol.Open[slices.IndexFunc(l.protocol.Open, isOfLink)]
}

func (l *listener) explainMissing(neighbor netip.Addr) error {
	for _, s := range l.protocol.Speakers {
		for hop, metric := range s.OtherMetrics() {
			if hop.Gateway == neighbor {
				return fmt.Errorf("the neighbour %v uses the metric %s, and meshflow would use %s", neighbor, metric, l.config.OLSR.Metric)
			}
		}
	}
	return fmt.Errorf("olsrd routes by the neighbour %v, to which meshflow would have no usable link", neighbor)
}

// knowsAll reports whether further listening would add nothing.
func (l *listener) knowsAll() bool {
	for _, s := range l.protocol.Speakers {
		hasSent := func(t wire.Type) bool { return slices.Contains(l.flooded[t], s.Main()) }
		floodsTCs := len(s.Links()) > 0 && l.config.OLSR.Metric != olsr.MetricHops
		if floodsTCs && !hasSent(wire.TypeLQTC) || len(s.Links()) > 0 && len(s.Networks()) > 0 && !hasSent(wire.TypeHNA) {
			return false
		}
	}
	return len(l.unknownRoutes()) == 0
}

// unknownRoutes lists those of olsrd's routes that meshflow lacks. It keeps each default route with olsrd's gateway.
func (l *listener) unknownRoutes() (unknown []netip.Prefix) {
	known := map[netip.Prefix]bool{}
	for _, route := range l.protocol.Routes().Routes {
		known[route.Prefix] = true
	}
	for _, route := range l.routes {
		s := l.protocol.Speaker(route.Prefix.Addr())
		if !known[route.Prefix] || olsr.IsDefault(route.Prefix) && !s.AdoptGateway(route.Prefix, route.NextHop) {
			unknown = append(unknown, route.Prefix)
		}
	}
	return unknown
}

// neighbors lists those that must return: all with a good link, or else all that there are, of which one is enough.
func (l *listener) neighbors() (addresses []netip.Addr, allNeeded bool) {
	const worstGoodETX = 4
	good, all := map[netip.Addr]bool{}, map[netip.Addr]bool{}
	for _, s := range l.protocol.Speakers {
		for _, link := range s.Links() {
			if link.Cost != olsr.Unusable {
				all[link.Neighbor] = true
			}
			if link.Cost.ETX() <= worstGoodETX {
				good[link.Neighbor] = true
			}
		}
	}
	if len(good) > 0 {
		return slices.SortedFunc(maps.Keys(good), netip.Addr.Compare), true
	}
	return slices.SortedFunc(maps.Keys(all), netip.Addr.Compare), false
}
