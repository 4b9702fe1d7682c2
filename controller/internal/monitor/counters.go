package monitor

import (
	"math"
	"slices"
	"time"

	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/session"
	of "meshflow/openflow"
)

var protocols = map[string]struct {
	number uint64
	port   of.Field
}{"tcp": {6, of.FieldTCPDst}, "udp": {17, of.FieldUDPDst}}

// hasFlow reports whether a flow entry counts for the watch. Otherwise ports do.
func (w *watch) hasFlow() bool { return w.Destination.IsValid() }

func (w *watch) flow() *of.FlowMod {
	if w.Kind == "prefix" {
		return pipeline.Goto(pipeline.PrefixWatchTable, pipeline.SteerTable, w.cookie, 1, pipeline.MatchDestination(w.Destination))
	}
	match := pipeline.MatchPair(w.Source, w.Destination)
	if w.Protocol != "" {
		match = append(match, of.Uint(of.FieldIPProto, protocols[w.Protocol].number))
	}
	if w.Port != 0 {
		match = append(match, of.Uint(protocols[w.Protocol].port, uint64(w.Port)))
	}
	return pipeline.Goto(pipeline.FlowWatchTable, pipeline.PrefixWatchTable, w.cookie, 1, match)
}

// countsPort reports whether a port's traffic belongs to the watch of a link or a router.
func (w *watch) countsPort(port uint32) bool {
	const firstNeighborPort, lastNeighborPort = 1001, 2047
	return w.Kind == "link" && port == w.at.port || w.Kind == "router" && port >= firstNeighborPort && port <= lastNeighborPort
}

// portRate sums the pushed rates of the watch's ports.
func (w *watch) portRate() (sum float64) {
	for port, rate := range w.at.router.PortRates {
		if w.countsPort(port) {
			sum += rate
		}
	}
	return sum
}

// subscribe tells a router which flows' rates to push.
func (m *Monitor) subscribe(s *session.Session) {
	var cookies []uint64
	for _, w := range m.watches {
		if w.at.session == s && w.Mode == "push" && w.hasFlow() {
			cookies = append(cookies, w.cookie)
		}
	}
	s.WatchRates(cookies)
}

// ReceiveRates takes in pushed rates. The topology must have taken them in before.
func (m *Monitor) ReceiveRates(s *session.Session, rates []of.MeshRate) {
	for _, w := range m.watches {
		if w.at.session != s || w.Mode != "push" {
			continue
		}
		i := slices.IndexFunc(rates, func(r of.MeshRate) bool { return r.Port == 0 && r.Cookie == w.cookie || w.countsPort(r.Port) })
		if i < 0 {
			continue
		}
		w.messages++
		if w.hasFlow() {
			m.addSample(w, float64(rates[i].BytesPerSecond))
		} else {
			m.addSample(w, w.portRate())
		}
	}
}

func (w *watch) isPolled() bool { return w.at.session != nil && w.Mode != "push" }

// Poll sends the requests that are due, and returns when the next one is, or else a time an hour from now.
func (m *Monitor) Poll(now time.Time) (next time.Time) {
	next = now.Add(time.Hour)
	for _, w := range m.watches {
		if w.isPolled() && !w.poller.due.After(now) {
			m.request(w, now)
		}
		if w.isPolled() && w.poller.due.Before(next) {
			next = w.poller.due
		}
	}
	return next
}

// request asks for a watch's counter. The reply also serves the router's other watches that are almost due.
func (m *Monitor) request(due *watch, now time.Time) {
	request := &of.MultipartRequest{Type: of.MultipartPortStats, PortNo: of.PortAny}
	if due.hasFlow() {
		request = pipeline.RequestFlows(pipeline.WatchCookie, pipeline.KindMask)
	}
	xid := due.at.session.Send(request)
	for _, w := range m.watches {
		if w.isPolled() && w.at.session == due.at.session && w.hasFlow() == due.hasFlow() && w.poller.almostDue(now) {
			w.xid = xid
			w.messages++
			w.poller.requested(now)
		}
	}
}

// ReceiveStats takes in one part of the reply to a poll.
func (m *Monitor) ReceiveStats(s *session.Session, xid uint32, reply *of.MultipartReply) {
	for _, w := range m.watches {
		if !w.isPolled() || w.at.session != s || w.xid != xid {
			continue
		}
		w.messages++
		bytes, age := w.counter(reply)
		if age == 0 { // it is in another part of the reply
			continue
		}
		rate, known := w.poller.read(bytes, age)
		if known {
			m.addSample(w, math.Round(rate))
		}
	}
}

func (w *watch) counter(reply *of.MultipartReply) (bytes uint64, age time.Duration) {
	for _, f := range reply.Flows {
		if f.Cookie == w.cookie {
			bytes, age = f.Bytes, f.Duration()
		}
	}
	for _, p := range reply.PortStats {
		if w.countsPort(p.PortNo) {
			bytes += p.TxBytes
			age = max(age, p.Duration())
		}
	}
	return bytes, age
}
