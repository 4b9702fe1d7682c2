package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/internal/echo"
	"meshflow/olsr"
)

// mtuSessionBit sets the padded probes of a port apart from its liveness probes.
const mtuSessionBit = 1 << 31

// mtuProber finds links that drop large packets. It runs on the prober's goroutine.
type mtuProber struct {
	log      *slog.Logger
	verdicts mailbox[[]olsr.Link] // every link whose NarrowMTU must change, with the new value
	echoes   chan<- returned

	links       map[uint32]*mtuLink        // by port number
	pingSockets map[int]*kernel.EchoSocket // by interface index
	readers     sync.WaitGroup
}

// An mtuTarget is a neighbour port as far as padded probes need it.
type mtuTarget struct {
	iface      kernel.Interface
	mac        [6]byte
	links      []olsr.Link        // the symmetric ones
	echoSocket *kernel.EchoSocket // for the family of the first link; nil if there is none
}

type mtuLink struct {
	mtuTarget
	session *echo.MTUSession
	logged  int // the verdict in the log
}

func newMTUProber(log *slog.Logger, echoes chan<- returned) *mtuProber {
	return &mtuProber{log: log, echoes: echoes, verdicts: newMailbox[[]olsr.Link](), pingSockets: map[int]*kernel.EchoSocket{}}
}

// setTargets replaces the ports to test. A session lasts while its interface and MTU stay the same.
func (m *mtuProber) setTargets(ctx context.Context, targets map[uint32]mtuTarget, enabled bool, now time.Time) {
	old := m.links
	m.links = map[uint32]*mtuLink{}
	for port, target := range targets {
		l := old[port]
		if l == nil || l.iface.Index != target.iface.Index || l.iface.MTU != target.iface.MTU {
			l = &mtuLink{}
		}
		l.mtuTarget = target
		switch {
		case !enabled:
			l.session = nil
		case l.session == nil && len(l.links) > 0:
			l.logged = l.links[0].NarrowMTU // as a predecessor left it
			l.session = echo.NewMTUSession(l.iface.MTU, l.logged, now)
		}
		m.links[port] = l
	}
	m.reconcileSockets(ctx)
	m.publish()
}

func (m *mtuProber) reconcileSockets(ctx context.Context) {
	wanted := map[int]string{}
	for _, l := range m.links {
		if l.session != nil && linkLocalAddress(l.iface).IsValid() {
			wanted[l.iface.Index] = l.iface.Name
		}
	}
	for ifindex, socket := range m.pingSockets {
		if wanted[ifindex] == "" {
			m.readers.Go(func() { _ = socket.Close() }) // the kernel takes milliseconds over a packet socket
			delete(m.pingSockets, ifindex)
		}
	}
	for ifindex, name := range wanted {
		if m.pingSockets[ifindex] != nil {
			continue
		}
		socket, err := kernel.OpenPingSocket(ifindex, echo.PingID)
		if err != nil {
			m.log.Warn("cannot ping neighbours: a link that drops large packets may go unnoticed", "interface", name, "error", err)
			continue
		}
		m.pingSockets[ifindex] = socket
		m.readers.Go(func() { readProbes(ctx, socket, echo.ParsePingReply, m.echoes) })
	}
}

func (m *mtuProber) close(ctx context.Context) {
	clear(m.links)
	m.reconcileSockets(ctx)
	m.readers.Wait()
}

// readProbes runs on its own goroutine until the socket closes.
func readProbes(ctx context.Context, socket *kernel.EchoSocket, parse func([]byte) (echo.Probe, bool), echoes chan<- returned) {
	var buf [kernel.EchoSnapshot]byte
	for {
		n, err := socket.Read(buf[:])
		if errors.Is(err, os.ErrClosed) {
			return
		}
		probe, ok := parse(buf[:max(n, 0)]) // any other error says once that the interface is down
		if !ok {
			continue
		}
		select {
		case echoes <- returned{probe, time.Now()}:
		case <-ctx.Done():
			return
		}
	}
}

// linkLocalAddress returns an interface's IPv6 link-local address, or the zero value.
func linkLocalAddress(i kernel.Interface) netip.Addr {
	for _, a := range i.Addresses {
		if a.Is6() && a.IsLinkLocalUnicast() {
			return a.Addr
		}
	}
	return netip.Addr{}
}

func (l *mtuLink) active() bool { return l != nil && l.session != nil && len(l.links) > 0 }

func (m *mtuProber) take(e returned) {
	l := m.links[e.Session&^mtuSessionBit]
	if l.active() && (e.Address == l.links[0].Local || e.Address == linkLocalAddress(l.iface)) {
		l.session.Returned(e.Number, e.Direct, e.at)
	}
}

// carried reports the bytes that a port has sent since the last call.
func (m *mtuProber) carried(port uint32, bytes uint64) {
	if l := m.links[port]; l.active() {
		l.session.Carried(bytes)
	}
}

// tick sends what is due, adds its size to bytesSent by interface index, and returns when to come back.
func (m *mtuProber) tick(now time.Time, bytesSent map[int]uint64) time.Time {
	next := now.Add(time.Hour)
	for port, l := range m.links {
		if !l.active() {
			continue
		}
		for _, probe := range l.session.Tick(now) {
			bytesSent[l.iface.Index] += uint64(m.send(port, l, probe))
		}
		if l.session.Next().Before(next) {
			next = l.session.Next()
		}
		if l.session.Narrow() != l.logged {
			m.logVerdict(l)
			m.publish()
		}
	}
	return next
}

// send returns the size of the packet. One that cannot be sent counts as lost.
func (m *mtuProber) send(port uint32, l *mtuLink, p echo.MTUProbe) int {
	probe := echo.Probe{Address: l.links[0].Local, Session: port | mtuSessionBit, Number: p.Number}
	socket, encode := l.echoSocket, echo.Probe.EncodePadded
	if p.Method == echo.LinkLocalPing {
		probe.Address = linkLocalAddress(l.iface)
		socket, encode = m.pingSockets[l.iface.Index], echo.Probe.EncodePing
	}
	if socket == nil || socket.Send(l.mac, encode(probe, p.Size)) != nil {
		return 0
	}
	return p.Size
}

func (m *mtuProber) logVerdict(l *mtuLink) {
	l.logged = l.session.Narrow()
	if l.logged == 0 {
		m.log.Info("a link is no longer narrow", "interface", l.iface.Name, "neighbor", l.links[0].Neighbor)
		return
	}
	m.log.Warn("a link is narrow: it drops large packets, and is now the last resort; mend it, or lower the MTU at both ends",
		"interface", l.iface.Name, "neighbor", l.links[0].Neighbor, "passes", l.logged, "mtu", l.iface.MTU)
}

// publish tells OLSR where it differs from the sessions. That also covers links that OLSR has made anew.
func (m *mtuProber) publish() {
	var changes []olsr.Link
	for _, l := range m.links {
		narrow := 0
		if l.session != nil {
			narrow = l.session.Narrow()
		}
		for _, link := range l.links {
			if link.NarrowMTU != narrow {
				link.NarrowMTU = narrow
				changes = append(changes, link)
			}
		}
	}
	if len(changes) > 0 {
		m.verdicts.post(changes)
	}
}
