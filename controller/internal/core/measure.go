package core

import (
	"math"
	"slices"
	"time"

	"meshflow/controller/internal/monitor"
	of "meshflow/openflow"
)

// A router reports a rate when it has changed by both of these.
const changePercent, changeBytes = 15, 2000

var protocols = map[string]struct {
	number uint64
	port   of.Field
}{"tcp": {6, of.FieldTCPDst}, "udp": {17, of.FieldUDPDst}}

// hasFlow reports whether a flow counts for the watch, and not ports.
func (w *watch) hasFlow() bool { return w.Destination.IsValid() }

func (w *watch) flow() *of.FlowMod {
	if w.Kind == "prefix" {
		return passOn(prefixWatchTable, steerTable, w.cookie, 1, matchDestination(w.Destination))
	}
	match := matchPair(w.Source, w.Destination)
	if w.Protocol != "" {
		match = append(match, of.Uint(of.FieldIPProto, protocols[w.Protocol].number))
	}
	if w.Port != 0 {
		match = append(match, of.Uint(protocols[w.Protocol].port, uint64(w.Port)))
	}
	return passOn(flowWatchTable, prefixWatchTable, w.cookie, 1, match)
}

func (c *Core) move(w *watch, to place) {
	from := w.place
	if from == to {
		return
	}
	w.place, w.poll = to, monitor.Poll{Fixed: time.Duration(w.IntervalSeconds * float64(time.Second))}
	if from.session != nil && w.hasFlow() {
		from.session.Send(deleteFlows(w.cookie, math.MaxUint64))
		c.tellWatched(from.session)
	}
	switch {
	case to.session == nil:
	case to.session.remote():
		c.measured(w, to.session.published.Watches[w.ID])
	case w.hasFlow():
		to.session.enter()
		to.session.Send(w.flow())
		c.tellWatched(to.session)
	case w.Mode == "push":
		c.measured(w, w.pushedPortRate())
	}
}

func (c *Core) tellWatched(s *session) {
	m := &of.MeshRateWatch{ChangePercent: changePercent, ChangeBytes: changeBytes}
	for _, w := range c.watches {
		if w.place.session == s && s.leading && w.Mode == "push" && w.hasFlow() {
			m.Cookies = append(m.Cookies, w.cookie)
		}
	}
	s.Send(m)
}

// counts reports whether a port's traffic belongs to a link's or router's watch.
func (w *watch) counts(port uint32) bool {
	const firstNeighborPort, lastNeighborPort = 1001, 2047
	return w.Kind == "link" && port == w.place.port || w.Kind == "router" && port >= firstNeighborPort && port <= lastNeighborPort
}

func (w *watch) pushedPortRate() (sum float64) {
	for port, rate := range w.place.session.portRates {
		if w.counts(port) {
			sum += rate
		}
	}
	return sum
}

func (c *Core) pushToWatches(s *session, rates []of.MeshRate) {
	for _, w := range c.watches {
		if w.place.session != s || s.remote() || w.Mode != "push" {
			continue
		}
		at := slices.IndexFunc(rates, func(r of.MeshRate) bool { return r.Port == 0 && r.Cookie == w.cookie || w.counts(r.Port) })
		if at < 0 {
			continue
		}
		if w.messages++; w.hasFlow() {
			c.measured(w, float64(rates[at].BytesPerSecond))
		} else {
			c.measured(w, w.pushedPortRate())
		}
	}
}

func (w *watch) polled() bool {
	return w.place.session != nil && !w.place.session.remote() && w.Mode != "push"
}

// poll sends the requests that are due, and returns when the next will be.
// One request serves all of a router's watches that are due or nearly so.
func (c *Core) poll(now time.Time) (next time.Time) {
	next = now.Add(time.Hour)
	for _, w := range c.watches {
		if w.polled() && !w.poll.Due().After(now) {
			request := &of.MultipartRequest{Type: of.MultipartPortStats, PortNo: of.PortAny}
			if w.hasFlow() {
				request = flowRequest(watchCookie, kindMask)
			}
			xid := w.place.session.Send(request)
			for _, other := range c.watches {
				if other.polled() && other.place.session == w.place.session && other.hasFlow() == w.hasFlow() && other.poll.Ready(now) {
					other.xid, other.messages = xid, other.messages+1
					other.poll.Asked(now)
				}
			}
		}
		if w.polled() && w.poll.Due().Before(next) {
			next = w.poll.Due()
		}
	}
	return next
}

func (c *Core) takeStats(s *session, xid uint32, m *of.MultipartReply) {
	for _, w := range c.watches {
		if !w.polled() || w.place.session != s || w.xid != xid {
			continue
		}
		w.messages++
		var bytes uint64
		var age time.Duration
		for _, f := range m.Flows {
			if f.Cookie == w.cookie {
				bytes, age = f.Bytes, f.Duration()
			}
		}
		for _, p := range m.PortStats {
			if w.counts(p.PortNo) {
				bytes, age = bytes+p.TxBytes, max(age, p.Duration())
			}
		}
		if age == 0 { // it is in another part of the reply
			continue
		}
		if rate, known := w.poll.Read(bytes, age); known {
			c.measured(w, math.Round(rate))
		}
	}
}
