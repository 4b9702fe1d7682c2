package hooks

import (
	"context"

	"meshflow/agent/internal/kernel"
)

// followRoutes makes the datapath forget its routes whenever the kernel's change. It has a goroutine of
// its own, because rerouted traffic must not wait while Run checks the firewall or loads a program.
func (m *Manager) followRoutes(ctx context.Context) {
	byConnection := m.routesByConnection()
	for {
		if err := m.Datapath.RoutesChanged(byConnection); err != nil {
			m.Fail(err)
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-m.in.ForwardingChanged:
		case <-m.in.RouteKeysChanged:
			byConnection = m.routesByConnection()
		}
	}
}

func (m *Manager) routesByConnection() bool {
	byConnection, err := kernel.RoutesByConnection()
	if err != nil {
		m.log.Warn("cannot tell whether routes depend on ports, so the datapath looks up each connection's", "error", err)
	}
	return byConnection
}
