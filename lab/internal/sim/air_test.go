package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"meshflow/internal/echo"
	"meshflow/internal/pqueue"
	"meshflow/lab/internal/radio"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// An airMesh runs routers and their link probes on the radio model, and forwards traffic by their routes.
// It connects the state machines as the daemon does.
type airMesh struct {
	now     time.Duration
	channel *radio.Channel
	nodes   []*airNode
	events  pqueue.Queue[airEvent]
	frames  []*frame // by the number that their data begins with
	random  *rand.Rand
	airCounts
}

type airCounts struct {
	sent, delivered, looped   int // packets
	dataFrames, controlFrames int
	olsrBytes, probeBytes     int
	failures, routeChanges    int
	longestGap                time.Duration
}

type airNode struct {
	*olsr.Router
	iface    *echo.Interface
	ports    []*airPort // by neighbour
	nextHops []int      // -1 for none
	due      time.Duration
	off      bool
}

type airPort struct {
	*echo.Session
	counters  echo.Counters
	told      echo.State
	symmetric bool
}

type frame struct {
	from   int
	olsr   []byte
	prober int // and the probe's number; -1 for other frames
	number uint32
	flow   *flow
	path   []int
}

type flow struct {
	from, to, size int
	echoed         bool  // the destination answers, and only the answer counts
	answerTo       *flow // if this one carries such answers
	until          time.Duration
	lastArrival    time.Duration
}

type airEvent struct {
	at time.Duration
	do func()
}

func (e airEvent) Before(other airEvent) bool { return e.at < other.at }

const frameHeaders, probeFrame, ttl = 14 + 20 + 8, 66, 64

func newAirMesh(links [][]radio.Link, seed uint64) *airMesh {
	m := &airMesh{random: rand.New(rand.NewPCG(seed, 1))}
	m.channel = radio.NewChannel(len(links), seed, func(station int, data []byte) {
		f := m.frames[binary.BigEndian.Uint32(data)]
		m.after(0, func() { m.receive(station, f, len(data)) })
	})
	m.channel.SetLinks(links)
	for i := range links {
		n := &airNode{Router: olsr.New(olsr.DefaultConfig(), Address(i), m.random.Uint64(), m.clock())}
		n.iface = echo.NewInterface(m.clock().Add(-time.Duration(m.random.Int64N(int64(time.Second)))))
		n.ports, n.nextHops = make([]*airPort, len(links)), slices.Repeat([]int{-1}, len(links))
		n.SetInterfaces([]olsr.Interface{{Name: radioName, Addr: Address(i), MTU: 1500}}, m.clock())
		n.SetWatching(true, m.clock())
		m.nodes = append(m.nodes, n)
		m.wake(i)
	}
	return m
}

func (m *airMesh) clock() time.Time { return time.Unix(1000, 0).Add(m.now) }

func (m *airMesh) after(d time.Duration, do func()) { m.events.Push(airEvent{m.now + d, do}) }

// run returns what has happened in the period.
func (m *airMesh) run(period time.Duration) airCounts {
	m.airCounts = airCounts{}
	for end := m.now + period; m.now < end; {
		next := end
		if m.events.Len() > 0 {
			next = min(next, m.events.Items[0].at)
		}
		if at, pending := m.channel.Next(); pending {
			next = min(next, at)
		}
		m.now = max(m.now, next)
		m.channel.Advance(m.now)
		for m.events.Len() > 0 && m.events.Items[0].at <= m.now {
			m.events.Pop().do()
		}
	}
	return m.airCounts
}

func (m *airMesh) transmit(from, to, size int, f frame) {
	data := make([]byte, size)
	f.from = from
	binary.BigEndian.PutUint32(data, uint32(len(m.frames)))
	m.frames = append(m.frames, &f)
	if f.flow == nil {
		m.controlFrames++
	} else {
		m.dataFrames++
	}
	m.channel.Send(m.now, from, radio.Frame{To: to, Data: data})
}

func (m *airMesh) sendProbe(from, to int, probe frame) {
	m.probeBytes += probeFrame
	probe.path = append(slices.Clone(probe.path), from)
	m.transmit(from, to, probeFrame, probe)
}

func (m *airMesh) receive(at int, f *frame, size int) {
	n := m.nodes[at]
	port := n.ports[f.from]
	if n.off {
		return
	}
	if port != nil && f.prober < 0 {
		port.counters.Received++
		port.counters.Bytes += uint64(size)
	}
	switch {
	case f.prober == at:
		n.ports[f.path[1]].Returned(f.number, len(f.path) == 2, m.clock())
		m.wake(at)
	case f.prober >= 0:
		if next := n.nextHops[f.prober]; next >= 0 && len(f.path) < ttl {
			m.sendProbe(at, next, *f)
		}
	case f.olsr != nil:
		if port != nil {
			port.counters.Routing++
		}
		_ = n.Receive(radioName, Address(f.from), f.olsr, m.clock())
		m.wake(at)
	default:
		m.forward(at, f.flow, f.path)
	}
}

// send starts a flow that lasts for a period. Its packets leave with some jitter, as from a real sender.
func (m *airMesh) send(f flow, interval, period time.Duration) {
	f.until, f.lastArrival = m.now+period, m.now
	var next func()
	next = func() {
		if m.now < f.until {
			m.sent++
			m.forward(f.from, &f, nil)
			m.after(interval*9/10+time.Duration(m.random.Int64N(int64(interval/5))), next)
		}
	}
	m.after(time.Duration(m.random.Int64N(int64(interval))), next)
}

func (m *airMesh) forward(at int, f *flow, path []int) {
	if slices.Contains(path, at) {
		m.looped++
	}
	next := m.nodes[at].nextHops[f.to]
	switch {
	case at == f.to && f.echoed:
		m.forward(at, &flow{from: f.to, to: f.from, size: f.size, answerTo: f}, nil)
	case at == f.to:
		m.delivered++
		if f.answerTo != nil {
			f = f.answerTo
		}
		m.longestGap = max(m.longestGap, m.now-f.lastArrival)
		f.lastArrival = m.now
	case next >= 0 && len(path) < ttl:
		if port := m.nodes[at].ports[next]; port != nil {
			port.counters.Sent++
			port.counters.Bytes += uint64(f.size)
		}
		m.transmit(at, next, f.size, frame{prober: -1, flow: f, path: append(slices.Clone(path), at)})
	}
}

// wake does what is due at a node, and schedules its next turn.
func (m *airMesh) wake(at int) {
	n, now := m.nodes[at], m.clock()
	if n.off {
		return
	}
	next := m.tickPorts(at)
	if !n.Next().After(now) {
		packets, changed := n.Tick(now)
		for _, p := range packets {
			m.olsrBytes += frameHeaders + len(p.Data)
			m.transmit(at, radio.Broadcast, frameHeaders+len(p.Data), frame{prober: -1, olsr: p.Data})
		}
		if changed {
			m.install(n)
			next = now
		}
	}
	due := m.now + max(min(n.Next().Sub(now), next.Sub(now)), 100*time.Microsecond)
	if n.due <= m.now || due < n.due {
		n.due = due
		m.after(due-m.now, func() {
			if n.due == due {
				m.wake(at)
			}
		})
	}
}

func (m *airMesh) tickPorts(at int) (next time.Time) {
	n, now := m.nodes[at], m.clock()
	alerted := map[*airPort]bool{}
	for _, a := range n.Alerts() {
		port := n.ports[nodeOf(a.Gateway)]
		alerted[port] = true
		switch {
		case port == nil:
		case a.Cause == olsr.SilenceReported:
			port.Reported(now)
		case a.Cause == olsr.SilenceOverheard:
			port.Overheard(now)
		default:
			port.Suspect(now)
		}
	}
	next = now.Add(time.Hour)
	for neighbor, port := range n.ports {
		if port == nil || !port.symmetric && port.told < echo.Silent {
			continue
		}
		if alerted[port] || !port.Next().After(now) {
			m.act(at, neighbor, port.Tick(port.counters, now))
		}
		if state := port.State(); state != port.told {
			port.told = state
			n.SetSilent(radioName, Address(neighbor), state >= echo.Silent, now)
			n.SetFailed(radioName, Address(neighbor), state == echo.Failed, now)
			if state == echo.Failed {
				m.failures++
			}
		}
		if port.Next().Before(next) {
			next = port.Next()
		}
	}
	return next
}

func (m *airMesh) act(at, neighbor int, actions echo.Actions) {
	if actions.Probe {
		m.sendProbe(at, neighbor, frame{prober: at, number: actions.Number})
	}
	if actions.Report {
		m.nodes[at].ReportSilence(radioName, Address(neighbor), m.clock())
	}
}

// install takes a router's new links and routes.
func (m *airMesh) install(n *airNode) {
	for _, port := range n.ports {
		if port != nil {
			port.symmetric = false
		}
	}
	for _, l := range n.Links() {
		if l.State != wire.LinkSymmetric {
			continue
		}
		neighbor := nodeOf(l.Remote)
		if n.ports[neighbor] == nil {
			n.ports[neighbor] = &airPort{Session: echo.NewSession(n.iface)}
		}
		n.ports[neighbor].symmetric = true
		n.ports[neighbor].Conditions = echo.Conditions{Watched: l.Watched, Moving: l.Moving}
	}
	old := n.nextHops
	n.nextHops = slices.Repeat([]int{-1}, len(old))
	for _, route := range n.Routes() {
		to, next := nodeOf(route.Originator), nodeOf(route.Gateway)
		n.nextHops[to] = next
		if old[to] != next {
			m.routeChanges++
		}
	}
}
