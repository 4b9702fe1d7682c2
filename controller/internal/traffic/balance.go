package traffic

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	// Uplinks whose loads differ by less than this count as balanced.
	deadBand = 0.25
	// Only new connections follow a change of shares, so it takes a while to show. Each further one waits twice as long.
	minShareHoldDown, maxShareHoldDown = 8 * time.Second, 128 * time.Second
	// A gateway's shares end when it could have carried all their traffic for this long, at half its capacity.
	releaseDelay = time.Minute
)

// Shares says what part of new connections goes to each gateway.
type Shares struct {
	Of     map[Node]float64 // they sum to 1
	Reason string
	At     time.Time
}

// A balancer shares connections out among gateways. It goes by the uplinks' loads alone,
// so it also allows for the traffic of legacy routers, which it can neither see nor move.
type balancer struct {
	shares     map[Node]*Shares // by primary gateway: the one that OLSR chooses
	lightSince map[Node]time.Time
	changedAt  time.Time
	holdDown   time.Duration
}

// Shares returns those of the routers for which OLSR chooses a gateway, or nil if it keeps them all.
func (b *balancer) Shares(primary Node) *Shares { return b.shares[primary] }

// gauges returns the uplinks of known capacity, in the direction in which one of them is fullest.
func (m *Mesh) gauges() (gauges map[Node]Gauge, fullest Node) {
	ups, downs, most := map[Node]Gauge{}, map[Node]Gauge{}, -1.0
	for at, r := range m.Routers {
		if r.Uplink == nil || r.Uplink.Up.CapacityKbps == 0 || r.Uplink.Down.CapacityKbps == 0 {
			continue
		}
		ups[Node(at)], downs[Node(at)] = r.Uplink.Up, r.Uplink.Down
		for _, direction := range []map[Node]Gauge{downs, ups} {
			if load := direction[Node(at)].Load(); load > most {
				gauges, fullest, most = direction, Node(at), load
			}
		}
	}
	return gauges, fullest
}

func (b *balancer) balance(m *Mesh, on bool, now time.Time) {
	gauges, fullest := m.gauges()
	if b.shares == nil || !on {
		*b = balancer{shares: map[Node]*Shares{}, lightSince: map[Node]time.Time{}}
	}
	b.release(gauges, now)
	var total Gauge
	emptiest := 1.0
	for at, g := range gauges {
		total.Kbps += g.Kbps
		total.CapacityKbps += g.CapacityKbps
		if m.Routers[at].Uplink.TakesTunnels {
			emptiest = min(emptiest, g.Load())
		}
	}
	if load := gauges[fullest].Load(); !on || load <= Threshold || load-emptiest < deadBand || now.Sub(b.changedAt) < b.holdDown {
		return
	}
	gain := 0.5 // a correction errs on the side of too little
	if len(b.shares) == 0 || now.Sub(b.changedAt) > 4*b.holdDown {
		b.holdDown = minShareHoldDown / 2
	}
	if len(b.shares) == 0 {
		gain = 1
	}
	b.changedAt = now
	b.holdDown = min(2*b.holdDown, maxShareHoldDown)
	const format = "The uplink of %v was at %s, and all uplinks together at %s."
	reason := fmt.Sprintf(format, m.Routers[fullest].Address, percent(gauges[fullest].Load()), percent(total.Load()))
	b.redistribute(m, gauges, total.Load(), gain, Shares{At: now, Reason: reason})
}

// redistribute moves shares from the congested gateways to those below the mean, in proportion to their room.
func (b *balancer) redistribute(m *Mesh, gauges map[Node]Gauge, mean, gain float64, change Shares) {
	room, allRoom := map[Node]float64{}, 0.0
	for at, g := range gauges {
		if g.Load() < mean && m.Routers[at].Uplink.TakesTunnels {
			room[at] = (mean - g.Load()) * g.CapacityKbps
			allRoom += room[at]
		}
	}
	next := map[Node]map[Node]float64{}
	for primary := range gauges {
		was := map[Node]float64{primary: 1}
		if s := b.shares[primary]; s != nil {
			was = s.Of
		}
		next[primary] = maps.Clone(was)
		for from, share := range was {
			if load := gauges[from].Load(); load > max(mean, Threshold) && allRoom > 0 {
				moved := share * gain * (1 - mean/load)
				next[primary][from] -= moved
				for to := range room {
					next[primary][to] += moved * room[to] / allRoom
				}
			}
		}
	}
	primaries := slices.Sorted(maps.Keys(next))
	for _, primary := range primaries { // shares that two gateways would give each other cancel out
		for _, other := range primaries {
			if both := min(next[primary][other], next[other][primary]); primary < other && both > 0 {
				next[primary][other] -= both
				next[other][primary] -= both
				next[primary][primary] += both
				next[other][other] += both
			}
		}
	}
	for primary, of := range next {
		if s := b.shares[primary]; of[primary] > 0.999 {
			delete(b.shares, primary)
		} else if s == nil || !maps.Equal(s.Of, of) {
			b.shares[primary] = &Shares{of, change.Reason, change.At}
		}
	}
}

// release drops the shares that name a gateway which has gone, and those that are no longer needed.
func (b *balancer) release(gauges map[Node]Gauge, now time.Time) {
	for primary, s := range b.shares {
		whole, gone := Gauge{CapacityKbps: gauges[primary].CapacityKbps}, false
		for at := range s.Of {
			g, known := gauges[at]
			whole.Kbps += g.Kbps
			gone = gone || !known
		}
		if whole.Load() > 0.5 || b.lightSince[primary].Before(s.At) {
			b.lightSince[primary] = now
		}
		if gone || now.Sub(b.lightSince[primary]) > releaseDelay {
			delete(b.shares, primary)
			delete(b.lightSince, primary)
		}
	}
}

// DetourHasRoom reports whether a router's path to another gateway can take more traffic: no resource
// that it needs beyond those on the path to the primary gateway is congested, in either direction.
func (p Plan) DetourHasRoom(m *Mesh, router, primary, other Node) bool {
	model := &model{Mesh: m, loads: p.Loads}
	var shared []Resource
	for _, r := range []Route{{From: router, To: primary}, {From: primary, To: router}} {
		shared = append(shared, model.footprint(r, nil, false).needs...)
	}
	return !slices.ContainsFunc([]Route{{From: router, To: other}, {From: other, To: router}}, func(r Route) bool {
		return m.Reach(r) == nil || slices.ContainsFunc(model.footprint(r, nil, false).needs, func(r Resource) bool {
			return p.Loads[r] > Threshold && !slices.Contains(shared, r)
		})
	})
}
