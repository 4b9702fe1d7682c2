package multicast

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast/edge"
	of "meshflow/openflow"
)

var errNoRoute = errors.New("there is no route or no socket")

func (f *Forwarder) reconcileSockets(ctx context.Context) {
	const leastMTU = 576
	if len(f.config.Multicast) == 0 {
		return
	}
	f.edge.MTU = f.config.Traffic.TunnelMTU
	for _, name := range f.routes.Interfaces.Mesh {
		if i := f.routes.Interfaces.ByName[name]; i.Up {
			f.edge.MTU = min(f.edge.MTU, max(i.MTU, leastMTU))
		}
	}
	f.reconcileRouterSockets(ctx)
	var segments []edge.Segment
	for _, name := range f.config.Multicast {
		i := f.routes.Interfaces.ByName[name]
		if err := f.reconcileClientSocket(ctx, name, i); err != nil {
			f.log.Error("cannot serve multicast on an interface", "interface", name, "error", err)
		}
		if f.clients[name] == nil {
			continue
		}
		segment := edge.Segment{Name: name}
		for _, a := range i.Addresses {
			segment.Addresses = append(segment.Addresses, netip.PrefixFrom(a.Addr, a.Subnet.Bits()))
		}
		segments = append(segments, segment)
	}
	f.edge.SetSegments(segments, time.Now())
}

func (f *Forwarder) reconcileClientSocket(ctx context.Context, name string, i kernel.Interface) error {
	if old := f.clients[name]; old != nil && (old.Ifindex != i.Index || !i.Up) {
		_ = old.Close() // nothing is buffered
		delete(f.clients, name)
	}
	if f.clients[name] != nil || !i.Up {
		return nil
	}
	if !i.Ethernet {
		return errors.New("it has no Ethernet headers")
	}
	socket, err := kernel.OpenGroupSocket(i.Index)
	if err == nil {
		f.clients[name] = socket
		f.readers.Go(func() { f.readClients(ctx, name, socket) })
	}
	return err
}

// readClients runs until the socket is closed. It cuts super-packets here, so that the backlog holds only datagrams.
func (f *Forwarder) readClients(ctx context.Context, name string, socket *kernel.GroupSocket) {
	warned := false
	lost := func(why error) {
		if !warned {
			warned = true
			f.log.Warn("a multicast super-packet is lost; `meshflow multicast` counts further ones", "interface", name, "reason", why,
				"remedy", "switch off rx-gro-list and rx-udp-gro-forwarding on the port, or tx-udp-segmentation at a virtual sender")
		}
		actor.Send(ctx, f.arrivals, func() { f.edge.Counters.Unsegmented++ })
	}
	socket.Receive(func(p kernel.GroupPacket) {
		offload := edge.Offload{ChecksumStart: p.ChecksumStart, ChecksumOffset: p.ChecksumOffset, SegmentSize: p.SegmentSize}
		packets := offload.Complete(p.Data)
		if len(packets) == 0 {
			lost(errors.New("its segments are not plain UDP datagrams to a group"))
		}
		for _, packet := range packets {
			actor.Send(ctx, f.arrivals, func() { f.edge.FromClient(name, packet, time.Now()) })
		}
	}, lost)
}

func (f *Forwarder) reconcileRouterSockets(ctx context.Context) {
	for main, old := range f.routers {
		if !slices.Contains(f.routes.MainAddresses, main) {
			_ = old.Close() // nothing is buffered
			delete(f.routers, main)
		}
	}
	deliver := func(from netip.Addr, ifindex int, datagram []byte) {
		actor.Send(ctx, f.arrivals, func() {
			table := f.routes.Interfaces
			at := slices.IndexFunc(table.Mesh, func(name string) bool { return table.ByName[name].Index == ifindex })
			if at >= 0 && f.routes.IsRouter(from) { // and not a client or a stranger in radio range
				f.edge.FromMesh(from, table.Mesh[at], datagram, time.Now())
			}
		})
	}
	for _, main := range f.routes.MainAddresses {
		if f.routers[main] != nil {
			continue
		}
		socket, err := kernel.OpenCopySocket(netip.AddrPortFrom(main, of.MulticastPort))
		if err != nil {
			f.log.Error("cannot exchange multicast with other routers", "error", err)
			continue
		}
		f.routers[main] = socket
		f.readers.Go(func() { socket.Receive(deliver) })
	}
}

// ToClients implements edge.Output.
func (f *Forwarder) ToClients(name string, group netip.Addr, packet []byte) error {
	if f.clients[name] == nil {
		return errNoRoute
	}
	return f.clients[name].Send(group, packet)
}

// ToRouter lets no copy follow the default route out of the mesh.
func (f *Forwarder) ToRouter(router netip.Addr, tos uint8, datagram []byte) error {
	socket := f.routers[f.routes.MainAddress(router)]
	if _, routed := f.routes.HostRoute(router); !routed || socket == nil {
		return errNoRoute
	}
	return socket.Send(router, tos, datagram)
}

// ToTree implements edge.Output.
func (f *Forwarder) ToTree(tree netip.Addr, tos uint8, datagram []byte) error {
	return f.trees.send(tree, tos, datagram)
}
