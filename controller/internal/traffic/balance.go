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
	firstSettling, longestSettling = 8 * time.Second, 128 * time.Second
	// A gateway takes its routers back when it could have carried all for this long, at half its capacity.
	calmPeriod = time.Minute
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
	shares    map[Node]*Shares // by the gateway that OLSR chooses
	calmSince map[Node]time.Time
	changedAt time.Time
	settling  time.Duration
}

// Shares returns those of the routers for which OLSR chooses a gateway, or nil if it keeps them all.
func (b *balancer) Shares(home Node) *Shares { return b.shares[home] }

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
		*b = balancer{shares: map[Node]*Shares{}, calmSince: map[Node]time.Time{}}
	}
	b.release(gauges, now)
	var total Gauge
	emptiest := 1.0
	for at, g := range gauges {
		if total = (Gauge{total.Kbps + g.Kbps, total.CapacityKbps + g.CapacityKbps}); m.Routers[at].Uplink.Unwraps {
			emptiest = min(emptiest, g.Load())
		}
	}
	if load := gauges[fullest].Load(); !on || load <= Threshold || load-emptiest < deadBand || now.Sub(b.changedAt) < b.settling {
		return
	}
	gain := 0.5 // a correction errs on the side of too little
	if len(b.shares) == 0 || now.Sub(b.changedAt) > 4*b.settling {
		b.settling = firstSettling / 2
	}
	if len(b.shares) == 0 {
		gain = 1
	}
	b.changedAt, b.settling = now, min(2*b.settling, longestSettling)
	b.shed(m, gauges, total.Load(), gain, Shares{At: now, Reason: fmt.Sprintf(
		"The uplink of %v was at %s, and all uplinks together at %s.", m.Routers[fullest].Address, percent(gauges[fullest].Load()), percent(total.Load()))})
}

// shed moves shares from the congested gateways to those below the mean, in proportion to their room.
func (b *balancer) shed(m *Mesh, gauges map[Node]Gauge, mean, gain float64, change Shares) {
	room, allRoom := map[Node]float64{}, 0.0
	for at, g := range gauges {
		if g.Load() < mean && m.Routers[at].Uplink.Unwraps {
			room[at] = (mean - g.Load()) * g.CapacityKbps
			allRoom += room[at]
		}
	}
	next := map[Node]map[Node]float64{}
	for home := range gauges {
		was := map[Node]float64{home: 1}
		if s := b.shares[home]; s != nil {
			was = s.Of
		}
		next[home] = maps.Clone(was)
		for from, share := range was {
			if load := gauges[from].Load(); load > max(mean, Threshold) && allRoom > 0 {
				moved := share * gain * (1 - mean/load)
				next[home][from] -= moved
				for to := range room {
					next[home][to] += moved * room[to] / allRoom
				}
			}
		}
	}
	homes := slices.Sorted(maps.Keys(next))
	for _, home := range homes { // two gateways' routers must not pass each other on their way
		for _, other := range homes {
			if both := min(next[home][other], next[other][home]); home < other && both > 0 {
				next[home][other], next[other][home] = next[home][other]-both, next[other][home]-both
				next[home][home], next[other][other] = next[home][home]+both, next[other][other]+both
			}
		}
	}
	for home, of := range next {
		if s := b.shares[home]; of[home] > 0.999 {
			delete(b.shares, home)
		} else if s == nil || !maps.Equal(s.Of, of) {
			b.shares[home] = &Shares{of, change.Reason, change.At}
		}
	}
}

// release drops the shares that name a gateway which has gone, and those that are no longer needed.
func (b *balancer) release(gauges map[Node]Gauge, now time.Time) {
	for home, s := range b.shares {
		whole, gone := Gauge{CapacityKbps: gauges[home].CapacityKbps}, false
		for at := range s.Of {
			g, known := gauges[at]
			whole.Kbps, gone = whole.Kbps+g.Kbps, gone || !known
		}
		if whole.Load() > 0.5 || b.calmSince[home].Before(s.At) {
			b.calmSince[home] = now
		}
		if gone || now.Sub(b.calmSince[home]) > calmPeriod {
			delete(b.shares, home)
			delete(b.calmSince, home)
		}
	}
}

// Detour reports whether a router's way to another gateway is fit for more traffic:
// whatever it needs beyond the way to its own has room, in both directions.
func (p Plan) Detour(m *Mesh, router, home, other Node) bool {
	model := &model{Mesh: m, loads: p.Loads}
	var shared []Resource
	for _, r := range []Route{{From: router, To: home}, {From: home, To: router}} {
		shared = append(shared, model.footprint(r, nil, false).needs...)
	}
	return !slices.ContainsFunc([]Route{{From: router, To: other}, {From: other, To: router}}, func(r Route) bool {
		return m.Reach(r) == nil || slices.ContainsFunc(model.footprint(r, nil, false).needs, func(r Resource) bool {
			return p.Loads[r] > Threshold && !slices.Contains(shared, r)
		})
	})
}
