package scenario

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"meshflow/lab/internal/radio"
)

// The hybrid scenario's rates, in kbit/s. The senders together offer 80% of all uplinks.
const (
	hybridRadioKbps, hybridUplinkKbps, hybridFlowKbps = 24000, 2000, 530
	hybridSenders                                     = 12
)

// A hybridTopology is the plan of one hybrid mesh. It depends on the seed alone, so all contenders get the same.
type hybridTopology struct {
	seed       uint64
	field      radio.Field
	walk       radio.Walk
	gateways   []int // the first has the controller, and most senders near it
	senders    []int
	upgrades   []int // the order in which routers become programmable: gateways first
	scale      float64
	fairQueues bool
	record     func(outcome)
}

func newHybridTopology(routers int, nearShare float64, seed uint64, record func(outcome)) *hybridTopology {
	const neighbors = 7
	t := &hybridTopology{seed: seed, field: radio.Field{Range: 100, Delay: linkDelay}, scale: 1, record: record}
	t.field.Scatter(routers, neighbors, seed)
	random := rand.New(rand.NewPCG(seed, 1))
	others := random.Perm(routers)
	// One gateway stands in the middle of each quadrant.
	for _, quarter := range []radio.Point{{X: 1, Y: 1}, {X: 1, Y: 3}, {X: 3, Y: 1}, {X: 3, Y: 3}} {
		nearest := t.around(radio.Point{X: quarter.X * t.field.Side / 4, Y: quarter.Y * t.field.Side / 4}, others)[0]
		t.gateways = append(t.gateways, nearest)
		others = without(others, nearest)
	}
	t.upgrades = slices.Concat(t.gateways, others)
	shuffle(random, others)
	// That share of the senders is drawn from the eighth of all routers that is nearest to the first gateway.
	nearSenders := int(nearShare*hybridSenders + 0.5)
	near := t.around(t.field.Places[t.gateways[0]], others)[:max(routers/8, nearSenders)]
	shuffle(random, near)
	near = near[:nearSenders]
	t.senders = slices.Concat(near, without(others, near...))[:hybridSenders]
	shuffle(random, others)
	t.walk = radio.Walk{Walkers: others[:routers/2], Speed: 2, Leg: 5 * time.Second, Seed: seed}
	return t
}

// around sorts routers by their distance from a place.
func (t *hybridTopology) around(p radio.Point, routers []int) []int {
	return slices.SortedStableFunc(slices.Values(routers), func(a, b int) int {
		return cmp.Compare(p.Distance(t.field.Places[a]), p.Distance(t.field.Places[b]))
	})
}

// after returns the field at some time of a walk. The walkers turn back half-way, so that the next walk can be the same.
func (t *hybridTopology) after(elapsed, whole time.Duration) radio.Field {
	f := t.walk.After(t.field, max(0, min(elapsed, whole-elapsed)))
	f.Kbps = t.scale * hybridRadioKbps
	return f
}
