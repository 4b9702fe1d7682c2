package topology

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/history"
)

// A linkHistory has a sample for each change of a link, but at most one a second.
type linkHistory = history.Series[linkSample]

// A linkSample is an api.LinkSample in few bytes.
type linkSample struct {
	unixSeconds uint32
	linkQuality
}

// linkQuality has negative values for what is not measured.
type linkQuality struct{ etx, loss, delayMs, jitterMs, bitsPerSecond, utilization float32 }

func (n *Node) quality(to *Node) linkQuality {
	etx := n.ETX(to)
	q := linkQuality{float32(etx), float32(1 - 1/math.Sqrt(max(etx, 1))), -1, -1, -1, -1}
	if _, up := n.Links[to]; !up {
		q.loss = 1
		return q
	}
	link, reported := n.reportedLink(to)
	if !reported {
		return q
	}
	q.loss = 1 - float32(link.NLQ)/255
	if link.DelayUs > 0 {
		q.delayMs, q.jitterMs = float32(link.DelayUs)/1000, float32(link.JitterUs)/1000
	}
	counted := link.Port != 0 && n.HasDatapath()
	if counted {
		q.bitsPerSecond = float32(8 * n.Router.PortRates[link.Port])
	}
	if counted && link.CapacityKbps > 0 {
		q.utilization = min(1, q.bitsPerSecond/1000/float32(link.CapacityKbps))
	}
	return q
}

func (q linkQuality) sample(at time.Time) api.LinkSample {
	measured := func(v float32) *float64 {
		if v < 0 {
			return nil
		}
		return new(api.Round(float64(v)))
	}
	return api.LinkSample{
		At: at, ETX: api.Round(float64(q.etx)), Loss: api.Round(float64(q.loss)), DelayMs: measured(q.delayMs),
		JitterMs: measured(q.jitterMs), BitsPerSecond: measured(q.bitsPerSecond), Utilisation: measured(q.utilization),
	}
}

// LinkSample returns the present state of the link to a neighbour.
func (n *Node) LinkSample(to *Node) api.LinkSample { return n.quality(to).sample(time.Time{}) }

func (n *Node) recordLink(to *Node, now time.Time) {
	const maxFormerLinks = 32
	series := n.histories[to.Addr]
	if series == nil {
		if len(n.histories) > len(n.Links)+maxFormerLinks {
			maps.DeleteFunc(n.histories, func(a netip.Addr, _ *linkHistory) bool { return n.advertised[a] == 0 })
		}
		series = new(linkHistory)
		n.histories[to.Addr] = series
	}
	sample := linkSample{uint32(now.Unix()), n.quality(to)}
	switch latest := series.Latest(); {
	case latest != nil && latest.unixSeconds == sample.unixSeconds:
		*latest = sample
	case latest == nil || latest.linkQuality != sample.linkQuality:
		series.Add(sample)
	}
}

// LinkHistory returns a link's latest changes, followed by its present state.
func (m *Mesh) LinkHistory(source, target netip.Addr) (samples []api.LinkSample, err error) {
	n := m.Node(source)
	if n == nil || n.histories[target] == nil {
		return nil, fmt.Errorf("%w: no link leads from %v to %v", api.ErrNotFound, source, target)
	}
	for _, s := range n.histories[target].All() {
		samples = append(samples, s.sample(time.Unix(int64(s.unixSeconds), 0)))
	}
	return append(samples, n.histories[target].Latest().sample(m.config.Now())), nil
}
