package mesh

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A RouteWatch counts how often IPv4 host routes get another next hop, in all nodes together.
type RouteWatch struct {
	changes atomic.Uint64
	done    chan struct{}
	reading sync.WaitGroup
}

// WatchRoutes starts to count. The first route to an address is no change, so start it before the daemons.
func (m *Mesh) WatchRoutes() (*RouteWatch, error) {
	w := &RouteWatch{done: make(chan struct{})}
	for _, n := range m.Nodes {
		updates := make(chan netlink.RouteUpdate, 256)
		if err := n.Do(func() error { return netlink.RouteSubscribe(updates, w.done) }); err != nil {
			w.Stop()
			return nil, err
		}
		w.reading.Go(func() { w.count(updates) })
	}
	return w, nil
}

func (w *RouteWatch) count(updates <-chan netlink.RouteUpdate) {
	nextHops := map[string]net.IP{}
	for u := range updates {
		if u.Type != unix.RTM_NEWROUTE || u.Route.Type != unix.RTN_UNICAST || u.Family != unix.AF_INET || u.Dst == nil {
			continue
		}
		next := u.Gw
		if next == nil {
			next = u.Dst.IP
		}
		if old, known := nextHops[u.Dst.String()]; known && !old.Equal(next) {
			w.changes.Add(1)
		}
		nextHops[u.Dst.String()] = next
	}
}

// Changes returns the count so far.
func (w *RouteWatch) Changes() uint64 { return w.changes.Load() }

// Stop ends the counting.
func (w *RouteWatch) Stop() {
	close(w.done)
	w.reading.Wait()
}
