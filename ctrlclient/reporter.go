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
	stateReports = of.ReportRouter | of.ReportNeighbors | of.ReportLinkState | of.ReportMulticast | of.ReportDatapath |
		of.ReportNextHops | of.ReportGateways
	allReports = stateReports | of.ReportPortRates | of.ReportAlarms | of.ReportTraffic

	// Changes to the link state that come this close together share a report.
	minBatchDelay = 20 * time.Millisecond
	// Metrics that only drift are reported this often at most.
	driftInterval = 2 * time.Second
	// The link state is compared this often anyway, because no event announces a new router name.
	fullCompareInterval = 10 * time.Second
	maxHoldOff          = time.Hour
)

// A reporter sends one peer the reports that it has subscribed to. It records only
// that something has changed, and looks at the state when the peer can take
// more. So a slow peer gets the latest state, and nothing queues up for it.
type reporter struct {
	conn           *conn
	wake           chan struct{}
	stale, drifted atomic.Uint32 // of.Reports with urgent changes, and with others

	mu     sync.Mutex // guards the rest, and is held while writing
	wanted of.Reports
	held   map[of.Reports]time.Time // when the hold-off of each report ends
	unsent of.Reports               // stale, but not yet sent

	router    report.Router
	neighbors report.Neighbors
	linkState report.LinkState
	nextHops  report.NextHops
	multicast *of.MeshMulticast
	datapath  *of.MeshDatapath
	gateways  of.MeshGateways

	batchUntil, nextDrift, nextFullCompare time.Time
	batchDelay                             time.Duration
	sampler
}

func newReporter(c *conn) *reporter {
	return &reporter{
		conn: c, wake: make(chan struct{}, 1), held: map[of.Reports]time.Time{}, batchDelay: minBatchDelay,
		sampler: sampler{sw: c.Switch, thresholds: defaultThresholds},
	}
}

func (r *reporter) changed(reports of.Reports, urgent bool) {
	if reports&of.ReportRouter != 0 { // the datapath is a part of the router that has a message of its own
		reports |= of.ReportDatapath
	}
	if !urgent {
		r.drifted.Or(uint32(reports))
		return
	}
	r.stale.Or(uint32(reports))
	wakeUp(r.wake)
}

// handle serves a request on the reader's goroutine, so that its replies precede that of a later barrier.
func (r *reporter) handle(ctx context.Context, xid uint32, m of.MeshMessage) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer wakeUp(r.wake)
	switch m := m.(type) {
	case *of.MeshSubscribe:
		return r.subscribe(ctx, m.Reports&allReports)
	case *of.MeshHoldOff:
		until := time.Now().Add(min(time.Duration(m.Milliseconds)*time.Millisecond, maxHoldOff))
		for one := of.ReportRouter; one <= allReports; one <<= 1 {
			if m.Reports&one != 0 {
				r.held[one] = until
			}
		}
	case *of.MeshRateWatch:
		return r.watch(m)
	case *of.MeshLoadThreshold:
		r.load.Threshold = *m
	case *of.MeshLoadRequest:
		load, err := r.currentLoad(ctx)
		if err != nil {
			return err
		}
		return r.conn.reply(xid, load)
	default:
		return of.Errorf(of.ErrBadExpType, "a router does not take %T", m)
	}
	return nil
}

func (r *reporter) subscribe(ctx context.Context, reports of.Reports) error {
	if reports&of.ReportRouter == 0 {
		r.router = report.Router{}
	}
	if reports&of.ReportNeighbors == 0 {
		r.neighbors = report.Neighbors{}
	}
	if reports&of.ReportLinkState == 0 {
		r.linkState = report.LinkState{}
	}
	if reports&of.ReportNextHops == 0 {
		r.nextHops = report.NextHops{}
	}
	if reports&of.ReportMulticast == 0 {
		r.multicast = nil
	}
	if reports&of.ReportDatapath == 0 {
		r.datapath = nil
	}
	if reports&of.ReportGateways == 0 {
		r.gateways = of.MeshGateways{}
	}
	if reports&of.ReportPortRates == 0 {
		r.ports = nil
	}
	if reports&of.ReportAlarms == 0 {
		r.load = report.Load{Threshold: r.load.Threshold}
	}
	if reports&of.ReportTraffic == 0 {
		r.traffic = report.Traffic{}
	}
	added := reports &^ r.wanted
	r.wanted = reports
	r.nextDrift = time.Now().Add(driftInterval)
	return r.sendState(ctx, added, false)
}

func (r *reporter) run(ctx context.Context) error {
	timer := time.NewTimer(maxHoldOff)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-r.wake:
		case <-timer.C:
		}
		next, err := r.sendDue(ctx, time.Now())
		if err != nil {
			return err
		}
		timer.Reset(time.Until(next))
	}
}

// A schedule finds the earliest time at which there is work.
type schedule struct{ now, next time.Time }

// due reports whether t has come, and otherwise considers it for the next wake-up.
func (s *schedule) due(t time.Time) bool {
	if t.After(s.now) && t.Before(s.next) {
		s.next = t
	}
	return !t.After(s.now)
}

// every is like due for periodic work: when *t has come, it sets *t to one interval from now.
func (s *schedule) every(interval time.Duration, t *time.Time) bool {
	if !s.due(*t) {
		return false
	}
	*t = s.now.Add(interval)
	s.due(*t)
	return true
}

// sendDue sends what is due, and returns when to come back.
func (r *reporter) sendDue(ctx context.Context, now time.Time) (time.Time, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	sched := &schedule{now, now.Add(maxHoldOff)}
	notHeld := r.wanted
	for one, until := range r.held {
		if !sched.due(until) {
			notHeld &^= one
		}
	}
	stale := of.Reports(r.stale.Swap(0))
	if stale&^r.unsent&of.ReportLinkState != 0 {
		r.batchUntil = now.Add(r.batchDelay)
	}
	r.unsent |= stale
	ready := r.unsent & notHeld
	if ready&of.ReportLinkState != 0 && !sched.due(r.batchUntil) {
		ready &^= of.ReportLinkState
	}
	withDrift := notHeld&stateReports != 0 && sched.every(driftInterval, &r.nextDrift)
	if withDrift {
		drifted := of.Reports(r.drifted.And(^uint32(notHeld)))
		if !now.Before(r.nextFullCompare) {
			drifted = of.ReportLinkState
			r.nextFullCompare = now.Add(fullCompareInterval)
		}
		// No event announces changes to delays, capacities, table space, or a new cause of the same fault.
		ready |= notHeld & (drifted | of.ReportRouter | of.ReportNeighbors | of.ReportMulticast | of.ReportDatapath | of.ReportGateways)
	}
	r.unsent &^= ready
	if err := r.sendState(ctx, ready, withDrift); err != nil {
		return sched.next, err
	}
	return sched.next, r.send(r.sample(ctx, sched, r.wanted, notHeld))
}

func (r *reporter) sendState(ctx context.Context, reports of.Reports, withDrift bool) error {
	if reports&stateReports == 0 {
		return nil
	}
	began := time.Now()
	state, err := r.conn.config.Mesh.Describe(ctx, reports)
	if err != nil {
		return err
	}
	var messages []of.Message
	if reports&of.ReportRouter != 0 {
		messages = r.router.Update(state.Router, withDrift)
	}
	if reports&of.ReportNeighbors != 0 {
		messages = append(messages, r.neighbors.Update(state.Links, withDrift)...)
	}
	if reports&of.ReportLinkState != 0 {
		messages = append(messages, r.linkState.Update(state.Nodes, withDrift)...)
		// A slow router in a large, changing mesh must keep most of its CPU time for routing.
		r.batchDelay = min(max(minBatchDelay, 4*time.Since(began)), driftInterval/4)
	}
	if reports&of.ReportNextHops != 0 {
		messages = append(messages, r.nextHops.Update(state.NextHops)...)
	}
	if state.Multicast != nil && !reflect.DeepEqual(state.Multicast, r.multicast) {
		r.multicast = state.Multicast
		messages = append(messages, state.Multicast)
	}
	if reports&of.ReportDatapath != 0 && state.Datapath != nil && !reflect.DeepEqual(state.Datapath, r.datapath) {
		r.datapath = state.Datapath
		messages = append(messages, state.Datapath)
	}
	if g := state.Gateways; g != nil && (!slices.Equal(g.Failing, r.gateways.Failing) || !slices.Equal(g.Refused, r.gateways.Refused)) {
		r.gateways = *g
		messages = append(messages, g)
	}
	return r.send(messages)
}

func (r *reporter) send(messages []of.Message) error {
	if len(messages) == 0 {
		return nil
	}
	for _, m := range messages {
		if err := r.conn.reply(0, m); err != nil {
			return errors.Join(err, r.conn.flush())
		}
	}
	return r.conn.flush()
}
