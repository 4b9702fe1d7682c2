package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/internal/echo"
	"meshflow/olsr"
	"meshflow/olsr/wire"
	of "meshflow/openflow"
)

// prober tests the links to neighbours with echoes. A link's two address
// families share one session, as they share a port.
type prober struct {
	calls
	log      *slog.Logger
	subjects mailbox[subjects]
	enabled  mailbox[bool]
	hints    chan station
	verdicts chan verdict
	mtu      *mtuProber

	subjectsNow subjects
	off         bool
	probed      map[uint32]*probed // by port number
	sockets     map[echoEndpoint]*kernel.EchoSocket
	echoes      chan returned
	readers     sync.WaitGroup
	lastPoll    time.Time
	otherBytes  map[int]uint64 // that each interface had sent by then, apart from our probes
	probeBytes  map[int]uint64
}

// subjects is what the plane knows of the neighbours. Nothing in it changes once posted.
type subjects struct {
	view
	ports []neighborPort
	macs  map[kernel.Peer][6]byte               // as the kernel has them
	usage func(port uint32) (rx, tx of.Counter) // nil without a datapath
}

type station struct {
	ifindex int
	mac     [6]byte
}

type probed struct {
	station
	echo.Session
	links          []olsr.Link // the symmetric ones; the first carries the probes
	failed         []olsr.Link // as OLSR was last told
	received, sent uint64      // packets of its port, at the last poll
	sentBytes      uint64
	solicitation   solicitation
}

type verdict struct {
	links  []olsr.Link
	failed bool
}

type echoEndpoint struct {
	ifindex int
	ipv6    bool
}

type returned struct {
	echo.Probe
	at time.Time
}

func newProber(log *slog.Logger) *prober {
	p := &prober{
		calls: make(calls), log: log, subjects: newMailbox[subjects](), enabled: newMailbox[bool](),
		hints: make(chan station, 16), verdicts: make(chan verdict, 16), echoes: make(chan returned, 64),
		probed: map[uint32]*probed{}, sockets: map[echoEndpoint]*kernel.EchoSocket{}, probeBytes: map[int]uint64{},
	}
	p.mtu = newMTUProber(log, p.echoes)
	return p
}

func (p *prober) run(ctx context.Context) {
	defer func() {
		clear(p.probed)
		p.fitSockets(ctx)
		p.mtu.close(ctx)
		p.readers.Wait()
	}()
	timer := time.NewTimer(time.Hour)
	for {
		select {
		case <-ctx.Done():
			return
		case p.subjectsNow = <-p.subjects:
			p.fit(ctx)
		case enabled := <-p.enabled:
			p.off = !enabled
			p.fit(ctx)
		case suspect := <-p.hints:
			for _, s := range p.probed {
				if s.station == suspect {
					s.Suspect()
				}
			}
		case e := <-p.echoes:
			p.take(e)
		case <-timer.C:
		case f := <-p.calls:
			f()
		}
		for range len(p.echoes) { // no link is judged while its echo waits here
			p.take(<-p.echoes)
		}
		timer.Reset(time.Until(p.tick(ctx, time.Now())))
	}
}

func (p *prober) take(e returned) {
	if e.Session&mtuSessionBit != 0 {
		p.mtu.take(e)
		return
	}
	if s := p.probed[e.Session]; s != nil && len(s.links) > 0 && s.links[0].Local == e.Address {
		s.Returned(e.Number, e.Direct, e.at)
	}
}

// fit keeps a session for as long as its port is listed, so that it remembers a link that flaps.
func (p *prober) fit(ctx context.Context) {
	old := p.probed
	p.probed = map[uint32]*probed{}
	for _, port := range p.subjectsNow.ports {
		s, at := old[port.Number], station{p.subjectsNow.interfaces[port.Interface].Index, port.MAC}
		if s == nil || s.station != at {
			s = &probed{station: at, failed: cmp.Or(s, new(probed)).failed}
		}
		s.links = slices.DeleteFunc(slices.Clone(p.subjectsNow.links), func(l olsr.Link) bool {
			return l.State != wire.LinkSymmetric || l.Interface != port.Interface || !slices.Contains(port.Addresses, l.Remote)
		})
		if p.off {
			s.Session = echo.Session{}
		}
		p.followKernel(ctx, s, time.Now())
		p.probed[port.Number] = s
	}
	p.fitSockets(ctx)
	p.mtu.setTargets(ctx, p.mtuTargets(), !p.off, time.Now())
}

func (p *prober) mtuTargets() map[uint32]mtuTarget {
	targets := map[uint32]mtuTarget{}
	for _, port := range p.subjectsNow.ports {
		s := p.probed[port.Number]
		target := mtuTarget{iface: p.subjectsNow.interfaces[port.Interface], mac: s.mac, links: s.links}
		if len(s.links) > 0 {
			target.echoSocket = p.sockets[s.endpoint()]
		}
		targets[port.Number] = target
	}
	return targets
}

func (s *probed) endpoint() echoEndpoint { return echoEndpoint{s.ifindex, s.links[0].Local.Is6()} }

func (p *prober) fitSockets(ctx context.Context) {
	used := map[int]bool{}
	for _, s := range p.probed {
		if used[s.ifindex] = !p.off; p.off || len(s.links) == 0 || p.sockets[s.endpoint()] != nil {
			continue
		}
		socket, err := kernel.OpenEchoSocket(s.ifindex, s.endpoint().ipv6, echo.Port)
		if err != nil {
			p.log.Warn("cannot probe links: faults are noticed at OLSR's pace", "interface", s.links[0].Interface, "error", err)
			continue
		}
		p.sockets[s.endpoint()] = socket
		p.readers.Go(func() { readProbes(ctx, socket, echo.Parse, p.echoes) })
	}
	maps.DeleteFunc(p.sockets, func(e echoEndpoint, socket *kernel.EchoSocket) bool {
		if !used[e.ifindex] {
			_ = socket.Close() // nothing is buffered
			delete(p.probeBytes, e.ifindex)
		}
		return !used[e.ifindex]
	})
}

// tick sends what is due, and returns when to come back.
func (p *prober) tick(ctx context.Context, now time.Time) time.Time {
	if len(p.sockets) > 0 && now.Sub(p.lastPoll) >= trafficPoll {
		p.pollTraffic(now)
	}
	next := p.mtu.tick(now, p.probeBytes)
	if poll := p.lastPoll.Add(trafficPoll); len(p.sockets) > 0 && poll.Before(next) {
		next = poll
	}
	for port, s := range p.probed {
		if len(s.links) == 0 {
			continue
		}
		if socket := p.sockets[s.endpoint()]; socket != nil {
			if number, due := s.Tick(now); due {
				packet := echo.Probe{Address: s.links[0].Local, Session: port, Number: number}.Encode()
				_ = socket.Send(s.mac, packet) // counts as lost
				p.probeBytes[s.ifindex] += uint64(len(packet))
				if s.Unanswered() > solicitAfter {
					s.solicitation.repeat(s.links, 0, now)
				}
			}
			if s.Next().Before(next) {
				next = s.Next()
			}
		}
		p.report(ctx, s)
	}
	for _, s := range p.probed {
		next = p.solicit(s, now, next)
	}
	return next
}

func (p *prober) report(ctx context.Context, s *probed) {
	v := verdict{s.failed, s.State() == echo.Failed}
	switch {
	case v.failed == (s.failed != nil):
		return
	case v.failed:
		v.links, s.failed = s.links, s.links
		s.solicitation.repeat(s.links, macChangePeriod, time.Now())
		p.log.Warn("a link has stopped returning probes", "interface", s.links[0].Interface, "neighbor", s.links[0].Neighbor)
	default:
		s.failed = nil
		p.log.Info("a link is in use again", "interface", s.links[0].Interface, "neighbor", s.links[0].Neighbor, "probes", s.State())
	}
	p.tell(ctx, v)
}

func (p *prober) tell(ctx context.Context, v verdict) {
	select {
	case p.verdicts <- v:
	case <-ctx.Done():
	}
}

// A probeResult is what echoes say of one port.
type probeResult struct {
	state         string
	delay, jitter time.Duration
}

func (p *prober) results() map[uint32]probeResult {
	all := map[uint32]probeResult{}
	for port, s := range p.probed {
		if delay, jitter := s.Delay(); !p.off {
			all[port] = probeResult{s.State().String(), delay, jitter}
		}
	}
	return all
}
