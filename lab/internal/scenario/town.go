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
	townRadio, townUplink, townFlow = 24000, 2000, 530
	townSenders                     = 12
)

// A town is the plan of one hybrid mesh. It depends on the seed alone, so all contenders get the same.
type town struct {
	seed     uint64
	field    radio.Field
	walk     radio.Walk
	gateways []int // the first has the crowd, and the controller
	senders  []int
	upgrades []int // the order in which routers become programmable: gateways first
	scale    float64
	record   func(outcome)
}

func newTown(routers int, crowd float64, seed uint64, record func(outcome)) *town {
	const neighbors = 7
	t := &town{seed: seed, field: radio.Field{Range: 100, Delay: linkDelay}, scale: 1, record: record}
	t.field.Scatter(routers, neighbors, seed)
	random := rand.New(rand.NewPCG(seed, 1))
	others := random.Perm(routers)
	// One gateway stands in the middle of each quarter.
	for _, quarter := range []radio.Point{{X: 1, Y: 1}, {X: 1, Y: 3}, {X: 3, Y: 1}, {X: 3, Y: 3}} {
		nearest := t.around(radio.Point{X: quarter.X * t.field.Side / 4, Y: quarter.Y * t.field.Side / 4}, others)[0]
		t.gateways, others = append(t.gateways, nearest), without(others, nearest)
	}
	t.upgrades = slices.Concat(t.gateways, others)
	random.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	// The crowd is drawn from the eighth of all routers that is nearest to the first gateway.
	gathered := int(crowd*townSenders + 0.5)
	near := t.around(t.field.Places[t.gateways[0]], others)[:max(routers/8, gathered)]
	random.Shuffle(len(near), func(i, j int) { near[i], near[j] = near[j], near[i] })
	t.senders = near[:gathered]
	t.senders = slices.Concat(t.senders, without(others, t.senders...))[:townSenders]
	random.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	t.walk = radio.Walk{Walkers: others[:routers/2], Speed: 2, Leg: 5 * time.Second, Seed: seed}
	return t
}

// around sorts routers by their distance from a place.
func (t *town) around(p radio.Point, routers []int) []int {
	return slices.SortedStableFunc(slices.Values(routers), func(a, b int) int {
		return cmp.Compare(p.Distance(t.field.Places[a]), p.Distance(t.field.Places[b]))
	})
}

func without(all []int, some ...int) []int {
	return slices.DeleteFunc(slices.Clone(all), func(i int) bool { return slices.Contains(some, i) })
}

// after returns the field at some time of a walk. The walkers turn back half-way, so that the next walk can be the same.
func (t *town) after(elapsed, whole time.Duration) radio.Field {
	f := t.walk.After(t.field, max(0, min(elapsed, whole-elapsed)))
	f.Kbps = t.scale * townRadio
	return f
}
