package ctrlclient

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/ctrlclient/internal/report"
	of "meshflow/openflow"
)

const (
	described  = of.ReportRouter | of.ReportNeighbors | of.ReportLinkState | of.ReportMulticast | of.ReportDatapath
	allReports = described | of.ReportPortRates | of.ReportAlarms | of.ReportTraffic

	// Changes to the link state that come this close together share a report.
	gathering = 20 * time.Millisecond
	// Measures that only drift are reported this often at most.
	driftInterval = 2 * time.Second
	// The link state is compared this often without cause, since no event tells of a new name.
	reviewInterval = 10 * time.Second
	maxHoldOff     = time.Hour
)

// A subscriber sends one peer the reports that it has asked for. It notes only
// that something has changed, and looks at the state when the peer can take
// more. So a slow peer gets the latest state, and nothing queues up for it.
type subscriber struct {
	conn           *conn
	wake           chan struct{}
	stale, drifted atomic.Uint32 // of.Reports

	mu     sync.Mutex // guards the rest, and is held while writing
	wanted of.Reports
	held   map[of.Reports]time.Time // single reports, until when
	owed   of.Reports               // stale, but not yet looked at

	router    report.Router
	neighbors report.Neighbors
	linkState report.LinkState
	multicast *of.MeshMulticast
	datapath  *of.MeshDatapath

	gatherUntil, nextDrift, nextReview time.Time
	gatherFor                          time.Duration
	sampler
}

func newSubscriber(c *conn) *subscriber {
	return &subscriber{conn: c, wake: make(chan struct{}, 1), held: map[of.Reports]time.Time{}, gatherFor: gathering, sampler: newSampler(c.Switch)}
}

func (s *subscriber) changed(reports of.Reports, urgent bool) {
	if reports&of.ReportRouter != 0 { // the datapath is a part of the router that has a message of its own
		reports |= of.ReportDatapath
	}
	if !urgent {
		s.drifted.Or(uint32(reports))
		return
	}
	s.stale.Or(uint32(reports))
	poke(s.wake)
}

// handle serves a request on the reader's goroutine, so that a barrier comes after its outcome.
func (s *subscriber) handle(ctx context.Context, xid uint32, m of.MeshMessage) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer poke(s.wake)
	switch m := m.(type) {
	case *of.MeshSubscribe:
		return s.subscribe(ctx, m.Reports&allReports)
	case *of.MeshHoldOff:
		until := time.Now().Add(min(time.Duration(m.Milliseconds)*time.Millisecond, maxHoldOff))
		for one := of.ReportRouter; one <= allReports; one <<= 1 {
			if m.Reports&one != 0 {
				s.held[one] = until
			}
		}
	case *of.MeshRateWatch:
		return s.watch(m)
	case *of.MeshLoadThreshold:
		s.load.Threshold = *m
	case *of.MeshLoadRequest:
		load, err := s.presentLoad(ctx)
		if err != nil {
			return err
		}
		return s.conn.reply(xid, load)
	default:
		return of.Errorf(of.ErrBadExpType, "a router does not take %T", m)
	}
	return nil
}

func (s *subscriber) subscribe(ctx context.Context, reports of.Reports) error {
	if reports&of.ReportRouter == 0 {
		s.router = report.Router{}
	}
	if reports&of.ReportNeighbors == 0 {
		s.neighbors = report.Neighbors{}
	}
	if reports&of.ReportLinkState == 0 {
		s.linkState = report.LinkState{}
	}
	if reports&of.ReportMulticast == 0 {
		s.multicast = nil
	}
	if reports&of.ReportDatapath == 0 {
		s.datapath = nil
	}
	if reports&of.ReportPortRates == 0 {
		s.ports = nil
	}
	if reports&of.ReportAlarms == 0 {
		s.load = report.Load{Threshold: s.load.Threshold}
	}
	if reports&of.ReportTraffic == 0 {
		s.traffic = report.Traffic{}
	}
	added := reports &^ s.wanted
	s.wanted, s.nextDrift = reports, time.Now().Add(driftInterval)
	return s.describe(ctx, added, false)
}

func (s *subscriber) run(ctx context.Context) error {
	timer := time.NewTimer(maxHoldOff)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-s.wake:
		case <-timer.C:
		}
		next, err := s.step(ctx, time.Now())
		if err != nil {
			return err
		}
		timer.Reset(time.Until(next))
	}
}

// An agenda finds the earliest time at which there is work.
type agenda struct{ now, next time.Time }

// due reports whether t has come, and otherwise notes it.
func (a *agenda) due(t time.Time) bool {
	if t.After(a.now) && t.Before(a.next) {
		a.next = t
	}
	return !t.After(a.now)
}

// every is due for work that repeats, and moves *t on.
func (a *agenda) every(interval time.Duration, t *time.Time) bool {
	if !a.due(*t) {
		return false
	}
	*t = a.now.Add(interval)
	a.due(*t)
	return true
}

// step sends what is due, and returns when to come back.
func (s *subscriber) step(ctx context.Context, now time.Time) (time.Time, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, open := &agenda{now, now.Add(maxHoldOff)}, s.wanted
	for one, until := range s.held {
		if !a.due(until) {
			open &^= one
		}
	}
	stale := of.Reports(s.stale.Swap(0))
	if stale&^s.owed&of.ReportLinkState != 0 {
		s.gatherUntil = now.Add(s.gatherFor)
	}
	s.owed |= stale
	ready := s.owed & open
	if ready&of.ReportLinkState != 0 && !a.due(s.gatherUntil) {
		ready &^= of.ReportLinkState
	}
	withDrift := open&described != 0 && a.every(driftInterval, &s.nextDrift)
	if withDrift {
		drifted := of.Reports(s.drifted.And(^uint32(open)))
		if !now.Before(s.nextReview) {
			drifted, s.nextReview = of.ReportLinkState, now.Add(reviewInterval)
		}
		// No event tells of delays, capacities, table space, or a new cause of the same fault.
		ready |= open & (drifted | of.ReportRouter | of.ReportNeighbors | of.ReportMulticast | of.ReportDatapath)
	}
	s.owed &^= ready
	if err := s.describe(ctx, ready, withDrift); err != nil {
		return a.next, err
	}
	return a.next, s.send(s.sample(ctx, a, s.wanted, open))
}

func (s *subscriber) describe(ctx context.Context, reports of.Reports, withDrift bool) error {
	if reports&described == 0 {
		return nil
	}
	began := time.Now()
	state, err := s.conn.config.Mesh.Describe(ctx, reports)
	if err != nil {
		return err
	}
	var router, neighbors, linkState, multicast, datapath []of.Message
	if reports&of.ReportRouter != 0 {
		router = s.router.Update(state.Router, withDrift)
	}
	if reports&of.ReportNeighbors != 0 {
		neighbors = s.neighbors.Update(state.Links, withDrift)
	}
	if reports&of.ReportLinkState != 0 {
		linkState = s.linkState.Update(state.Nodes, withDrift)
		// A small router in a large and restless mesh must keep most of its time for routing.
		s.gatherFor = min(max(gathering, 4*time.Since(began)), driftInterval/4)
	}
	if state.Multicast != nil && !reflect.DeepEqual(state.Multicast, s.multicast) {
		s.multicast, multicast = state.Multicast, []of.Message{state.Multicast}
	}
	if reports&of.ReportDatapath != 0 && state.Datapath != nil && !reflect.DeepEqual(state.Datapath, s.datapath) {
		s.datapath, datapath = state.Datapath, []of.Message{state.Datapath}
	}
	return s.send(slices.Concat(router, neighbors, linkState, multicast, datapath))
}

func (s *subscriber) send(messages []of.Message) (err error) {
	if len(messages) == 0 {
		return nil
	}
	for _, m := range messages {
		if err = s.conn.reply(0, m); err != nil {
			break
		}
	}
	return errors.Join(err, s.conn.flush())
}
