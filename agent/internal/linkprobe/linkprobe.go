// Package linkprobe tests the links to neighbours with echoes, as BFD does: is a link alive, and do large
// packets pass? Package echo has the state machines; this one gives them sockets and a clock.
package linkprobe

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/echo"
)

// Verdicts takes what the probes have found.
type Verdicts interface {
	SetVerdict(ctx context.Context, links []protocol.Link, v protocol.Verdict)
	SetWatching(ctx context.Context, watching bool)
	SetLinkMTUs(ctx context.Context, links []protocol.Link)
}

// Inputs are what a Prober takes from other services.
type Inputs struct {
	Ports       actor.Mailbox[ports.Snapshot]
	Unreachable <-chan kernel.Station
	Alerts      <-chan protocol.Alert
	Counters    ports.Counters
}

// A Prober has one session for each neighbour port, so a link's two address families share it.
type Prober struct {
	calls    actor.Calls
	in       Inputs
	verdicts Verdicts
	log      *slog.Logger
	enabled  bool
	watching bool // as the protocols were last told
	started  time.Time

	current  ports.Snapshot
	sessions map[uint32]*session     // by port number
	shared   map[int]*echo.Interface // by interface index
	sockets  map[socketKey]*kernel.EchoSocket
	echoes   chan returned
	readers  sync.WaitGroup

	lastPoll   time.Time
	otherBytes map[int]uint64 // that each interface had sent by then, apart from our probes
	probeBytes map[int]uint64
}

type session struct {
	kernel.Station
	*echo.Session
	iface   kernel.Interface
	links   []protocol.Link // the symmetric ones; the first carries the probes
	alerted bool            // its Tick is due at once
	mtu     mtuState

	verdict protocol.Verdict // as the protocols were last told
	avoided []protocol.Link  // that it was for, unless they work

	counted      echo.Counters
	sentBytes    uint64
	uncounted    uint64 // of those, what the path MTU session has not been told
	busy         bool   // its interface is; used only without a datapath
	solicitation solicitation
}

type socketKind int

const (
	echoIPv4 socketKind = iota
	echoIPv6
	linkLocalPing
)

type socketKey struct {
	ifindex int
	kind    socketKind
}

type returned struct {
	echo.Probe
	at time.Time
}

// New returns a prober that has no sockets until there are ports.
func New(c *config.Config, log *slog.Logger, in Inputs, verdicts Verdicts) *Prober {
	return &Prober{
		calls: make(actor.Calls), in: in, verdicts: verdicts, log: log, enabled: c.Probes, started: time.Now(),
		sockets: map[socketKey]*kernel.EchoSocket{}, echoes: make(chan returned, 64), probeBytes: map[int]uint64{},
	}
}

// LiveSettings names the flags that Reconfigure applies.
func (*Prober) LiveSettings() []string { return []string{"link-probes"} }

// Reconfigure must be given the context of Run, since the sockets that it opens deliver until that ends.
func (p *Prober) Reconfigure(ctx context.Context, c *config.Config) error {
	return p.calls.Call(ctx, func() {
		p.enabled = c.Probes
		p.reconcile(ctx)
	})
}

// Run probes until ctx ends.
func (p *Prober) Run(ctx context.Context) {
	defer p.readers.Wait()
	defer p.closeSockets(nil)
	timer := time.NewTimer(time.Hour)
	for {
		select {
		case <-ctx.Done():
			return
		case p.current = <-p.in.Ports:
			p.reconcile(ctx)
		case station := <-p.in.Unreachable:
			for _, s := range p.sessions {
				if s.Station == station {
					s.Suspect(time.Now())
				}
			}
		case a := <-p.in.Alerts:
			p.alert(a, time.Now())
		case e := <-p.echoes:
			p.receive(e)
		case <-timer.C:
		case f := <-p.calls:
			f()
		}
		for range len(p.echoes) { // no link is judged while its echo waits here
			p.receive(<-p.echoes)
		}
		timer.Reset(time.Until(p.tick(ctx, time.Now())))
	}
}

func (p *Prober) receive(e returned) {
	s := p.sessions[e.Session&^mtuSessionBit]
	switch {
	case s == nil || len(s.probed()) == 0:
	case e.Session&mtuSessionBit != 0:
		s.receivePadded(e)
	case e.Address == s.probed()[0].EchoAddress():
		s.Returned(e.Number, e.Direct, e.at)
	}
}

// reconcile keeps a session for as long as its port is listed, so that it remembers a link that flaps.
func (p *Prober) reconcile(ctx context.Context) {
	old, oldShared := p.sessions, p.shared
	p.sessions, p.shared = map[uint32]*session{}, map[int]*echo.Interface{}
	for _, port := range p.current.Ports {
		iface := p.current.Interfaces.ByName[port.Interface]
		station := kernel.Station{Ifindex: iface.Index, MAC: port.MAC}
		if p.shared[iface.Index] == nil {
			p.shared[iface.Index] = cmp.Or(oldShared[iface.Index], echo.NewInterface(p.started))
		}
		s := cmp.Or(old[port.Number], &session{})
		if s.Station != station {
			s = &session{Station: station, iface: s.iface, verdict: s.verdict, avoided: s.avoided, mtu: s.mtu}
		}
		s.links = slices.DeleteFunc(slices.Clone(p.current.Links), func(l protocol.Link) bool {
			return !l.Symmetric || !port.Has(l.Interface, l.Remote)
		})
		if !p.enabled || s.Session == nil {
			s.Session = echo.NewSession(p.shared[iface.Index])
		}
		s.reconcileMTU(iface, p.enabled, time.Now())
		p.followMACChange(ctx, s, time.Now())
		s.Conditions = conditions(s.probed())
		p.sessions[port.Number] = s
	}
	p.reconcileSockets(ctx)
	p.publishMTUs(ctx)
}

func (s *session) socketKey() socketKey {
	if s.probed()[0].EchoAddress().Is4() {
		return socketKey{s.Ifindex, echoIPv4}
	}
	return socketKey{s.Ifindex, echoIPv6}
}

// reconcileSockets keeps an interface's sockets while it has a port, since links come and go more often.
func (p *Prober) reconcileSockets(ctx context.Context) {
	used := map[int]bool{}
	for _, s := range p.sessions {
		used[s.Ifindex] = p.enabled
		if !p.enabled || len(s.links) == 0 {
			continue
		}
		if err := p.openSocket(ctx, s.socketKey()); err != nil {
			p.log.Warn("cannot probe links: faults are noticed at the routing protocol's pace", "interface", s.iface.Name, "error", err)
		}
		if !linkLocalAddress(s.iface).IsValid() {
			continue
		}
		if err := p.openSocket(ctx, socketKey{s.Ifindex, linkLocalPing}); err != nil {
			p.log.Warn("cannot ping neighbours: a link that drops large packets may go unnoticed", "interface", s.iface.Name, "error", err)
		}
	}
	p.closeSockets(used)
}

func (p *Prober) openSocket(ctx context.Context, key socketKey) (err error) {
	if p.sockets[key] != nil {
		return nil
	}
	var socket *kernel.EchoSocket
	parse := echo.Parse
	if key.kind == linkLocalPing {
		parse = echo.ParsePingReply
		socket, err = kernel.OpenPingSocket(key.ifindex, echo.PingID)
	} else {
		socket, err = kernel.OpenEchoSocket(key.ifindex, key.kind == echoIPv6, echo.Port)
	}
	if err == nil {
		p.sockets[key] = socket
		p.readers.Go(func() { p.read(ctx, socket, parse) })
	}
	return err
}

func (p *Prober) closeSockets(keep map[int]bool) {
	for key, socket := range p.sockets {
		if !keep[key.ifindex] {
			p.readers.Go(func() { _ = socket.Close() }) // the kernel takes milliseconds over a packet socket
			delete(p.sockets, key)
			delete(p.probeBytes, key.ifindex)
		}
	}
}

// read runs on its own goroutine until the socket closes.
func (p *Prober) read(ctx context.Context, socket *kernel.EchoSocket, parse func([]byte) (echo.Probe, bool)) {
	var buf [kernel.EchoSnapshot]byte
	for {
		n, err := socket.Read(buf[:])
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if probe, ok := parse(buf[:max(n, 0)]); ok { // any other error says once that the interface is down
			actor.Send(ctx, p.echoes, returned{probe, time.Now()})
		}
	}
}

// tick sends what is due, and returns when to come back.
func (p *Prober) tick(ctx context.Context, now time.Time) time.Time {
	next := now.Add(time.Hour)
	if watching := p.enabled && p.in.Counters.Running(); watching != p.watching {
		p.watching = watching
		p.verdicts.SetWatching(ctx, watching)
	}
	for port, s := range p.sessions {
		if len(s.probed()) > 0 {
			next = p.tickLiveness(ctx, port, s, now, next)
			p.report(ctx, s)
		}
		if len(s.links) > 0 {
			next = p.tickMTU(ctx, port, s, now, next)
		}
		next = p.solicit(s, now, next)
	}
	return next
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// A Result is what echoes say of one port.
type Result struct {
	State         string
	Delay, Jitter time.Duration // of the round trip
}

// Results returns those of the links that are being probed, by port number.
func (p *Prober) Results(ctx context.Context) (map[uint32]Result, error) {
	results := map[uint32]Result{}
	return results, p.calls.Call(ctx, func() {
		for port, s := range p.sessions {
			if delay, jitter := s.Delay(); p.enabled && len(s.probed()) > 0 {
				results[port] = Result{s.State().String(), delay, jitter}
			}
		}
	})
}
