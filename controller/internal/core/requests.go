package core

import (
	"context"
	"net/netip"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/mastership"
)

// Ping returns once Run has handled all that came before.
func (c *Core) Ping(ctx context.Context) error { return c.do(ctx, func() {}) }

// Snapshot returns the whole mesh.
func (c *Core) Snapshot(ctx context.Context) (api.Snapshot, error) {
	return get(ctx, c, func() api.Snapshot {
		s, counters := c.snapshots.Mesh(), &c.sessions.Counters
		s.Stats = api.Stats{
			Connections: len(c.sessions.Attached()), Refused: c.log.Refused + counters.Malformed.Load(),
			MessagesSent: counters.MessagesSent.Load(), MessagesReceived: counters.MessagesReceived.Load(),
			BytesSent: counters.BytesSent.Load(), BytesReceived: counters.BytesReceived.Load(),
			FlowChanges: c.installer.FlowChanges, LastUpdateSeconds: c.installer.LastUpdate.Seconds(),
			Updates: c.mesh.Updates, Updating: c.mesh.Updating(),
		}
		return s
	})
}

// Router returns all that is known of one. It asks a connected router for its load, and waits a moment for that.
func (c *Core) Router(ctx context.Context, a netip.Addr) (api.RouterDetail, error) {
	const loadTimeout = 500 * time.Millisecond
	loaded, err := call(ctx, c, func() (<-chan struct{}, error) {
		n, err := c.mesh.Find(a)
		if err != nil || c.sessions.Of(n.Router) == nil {
			return nil, err
		}
		return c.sessions.Of(n.Router).RequestLoad(), nil
	})
	if err != nil {
		return api.RouterDetail{}, err
	}
	if loaded != nil {
		select {
		case <-loaded:
		case <-time.After(loadTimeout):
		}
	}
	return call(ctx, c, func() (api.RouterDetail, error) { return c.snapshots.Router(a) })
}

// Path returns the planned path between two routers.
func (c *Core) Path(ctx context.Context, from, to netip.Addr) (api.Path, error) {
	return call(ctx, c, func() (api.Path, error) { return c.snapshots.Path(from, to) })
}

// LinkHistory returns a link's latest changes, followed by its present state.
func (c *Core) LinkHistory(ctx context.Context, source, target netip.Addr) ([]api.LinkSample, error) {
	return call(ctx, c, func() ([]api.LinkSample, error) { return c.mesh.LinkHistory(source, target) })
}

// Watches returns all, by id.
func (c *Core) Watches(ctx context.Context) ([]api.WatchState, error) {
	return get(ctx, c, c.monitor.Snapshot)
}

// Slices returns all, by id.
func (c *Core) Slices(ctx context.Context) ([]api.SliceState, error) {
	return get(ctx, c, c.slices.Snapshot)
}

// Traffic returns the last traffic plan.
func (c *Core) Traffic(ctx context.Context) (api.Traffic, error) {
	return get(ctx, c, func() api.Traffic { return c.traffic.Snapshot(c.exporters.IsExporter, time.Now()) })
}

// Multicast returns the last multicast plan.
func (c *Core) Multicast(ctx context.Context) (api.Multicast, error) {
	return get(ctx, c, c.multicast.Snapshot)
}

// Cluster returns the cluster as this controller sees it.
func (c *Core) Cluster(ctx context.Context) (api.ClusterState, error) {
	return get(ctx, c, c.mastership.Snapshot)
}

// Events returns what happens from now on. The channel closes when ctx ends, or after an event of the kind "lost".
func (c *Core) Events(ctx context.Context) (<-chan api.Event, error) {
	return call(ctx, c, func() (<-chan api.Event, error) { return c.events.Subscribe(ctx) })
}

// MembershipChanged returns when a router last came or went.
func (c *Core) MembershipChanged() time.Time { return c.events.MembershipChanged() }

// Sync acts on the state of a cluster's store, and returns what the store should hold.
func (c *Core) Sync(ctx context.Context, state mastership.State) (mastership.Proposal, error) {
	for id, peer := range state.Peers {
		c.config.Roster.NoteController(id, peer.Name)
	}
	return call(ctx, c, func() (mastership.Proposal, error) { return c.mastership.Sync(state, time.Now()) })
}

// Changed signals that Sync may have something new to propose.
func (c *Core) Changed() <-chan struct{} { return c.mastership.Changed() }
