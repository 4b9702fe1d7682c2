package daemon

import (
	"context"
	"net/netip"
	"slices"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// openMartianSocket lets OLSR hear a neighbour that has one of this router's IPv4 addresses.
func (s *speaker) openMartianSocket(ctx context.Context, i kernel.Interface) *kernel.MartianSocket {
	socket, err := kernel.OpenMartianSocket(i.Index, wire.Port)
	if err != nil {
		s.log.Warn("cannot listen for neighbours that use this router's address", "interface", i.Name, "error", err)
		return nil
	}
	s.helpers.Go(func() { socket.Receive(s.deliverer(ctx, i.Name)) })
	return socket
}

// watchOwnAddresses tells the martian sockets which addresses OLSR uses.
func (s *speaker) watchOwnAddresses(active []olsr.Interface) {
	for name, open := range s.sockets {
		if open.martians == nil {
			continue
		}
		sources := []netip.Addr{open.address.Addr, s.router.Main()} // first, since a long list is cut
		for _, i := range active {
			sources = append(sources, i.Addr)
		}
		if err := open.martians.SetSources(sources); err != nil {
			s.log.Warn("cannot listen for neighbours that use this router's address", "interface", name, "error", err)
		}
	}
}

// logConflicts logs each address conflict when it begins and when it ends.
func (s *speaker) logConflicts() {
	var current []netip.Addr
	for _, c := range s.router.Conflicts() {
		current = append(current, c.Address)
		if slices.Contains(s.conflicts, c.Address) {
			continue
		}
		details := []any{"address", c.Address, "routers", c.Routers, "neighbors", c.Neighbors}
		if c.Own {
			s.log.Error("address conflict: another router uses an address of this one; give one of them another", details...)
		} else {
			s.log.Warn("address conflict: several routers use one address; give each its own", details...)
		}
	}
	for _, address := range s.conflicts {
		if !slices.Contains(current, address) {
			s.log.Info("an address conflict is over", "address", address)
		}
	}
	s.conflicts = current
}

func (s *speaker) describeConflicts() (list []api.Conflict) {
	for _, c := range s.router.Conflicts() {
		list = append(list, api.Conflict(c))
	}
	return list
}
