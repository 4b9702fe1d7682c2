package linkprobe

import (
	"context"
	"net/netip"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/echo"
)

// This file finds links that drop large packets, by padded probes.

// mtuSessionBit sets a port's padded probes apart from its liveness probes.
const mtuSessionBit = 1 << 31

type mtuState struct {
	session *echo.MTUSession // nil while probing is off, and until there is a link
	logged  int              // the verdict in the log
}

// reconcileMTU takes the interface as it is now. What was found holds while its index and MTU stay the same.
func (s *session) reconcileMTU(iface kernel.Interface, enabled bool, now time.Time) {
	if !enabled || iface.Index != s.iface.Index || iface.MTU != s.iface.MTU {
		s.mtu = mtuState{}
	}
	s.iface = iface
	if enabled && s.mtu.session == nil && len(s.links) > 0 {
		known := s.links[0].PathMTU // as the last daemon left it
		s.mtu = mtuState{echo.NewMTUSession(iface.MTU, known, now), known}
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

func (s *session) receivePadded(e returned) {
	if s.mtu.session != nil && len(s.links) > 0 && (e.Address == s.links[0].EchoAddress() || e.Address == linkLocalAddress(s.iface)) {
		s.mtu.session.Returned(e.Number, e.Direct, e.at)
	}
}

// countBytes passes on what the port has sent, which brings the next check forward. A full queue is no time for that.
func (s *session) countBytes(now time.Time) {
	if s.mtu.session != nil && len(s.links) > 0 && !s.Congested(now) {
		s.mtu.session.Carried(s.uncounted)
	}
	s.uncounted = 0
}

func (p *Prober) tickMTU(ctx context.Context, port uint32, s *session, now, next time.Time) time.Time {
	if s.mtu.session == nil {
		return next
	}
	for _, probe := range s.mtu.session.Tick(now) {
		p.sendPadded(port, s, probe)
	}
	if pathMTU := s.mtu.session.PathMTU(); pathMTU != s.mtu.logged {
		s.mtu.logged = pathMTU
		p.logMTU(s)
		p.publishMTUs(ctx)
	}
	return earlier(next, s.mtu.session.Next())
}

// sendPadded leaves a probe that cannot be sent to count as lost.
func (p *Prober) sendPadded(port uint32, s *session, padded echo.MTUProbe) {
	probe := echo.Probe{Address: s.links[0].EchoAddress(), Session: port | mtuSessionBit, Number: padded.Number}
	socket, encode := p.sockets[s.socketKey()], echo.Probe.EncodePadded
	if padded.Method == echo.LinkLocalPing {
		probe.Address = linkLocalAddress(s.iface)
		socket, encode = p.sockets[socketKey{s.Ifindex, linkLocalPing}], echo.Probe.EncodePing
	}
	if socket != nil && probe.Address.IsValid() && socket.Send(s.MAC, encode(probe, padded.Size)) == nil {
		p.probeBytes[s.Ifindex] += uint64(padded.Size)
	}
}

func (p *Prober) logMTU(s *session) {
	if s.mtu.logged == 0 {
		p.log.Info("a link is no longer narrow", "interface", s.iface.Name, "neighbor", s.links[0].Neighbor)
		return
	}
	p.log.Warn("a link is narrow: it drops large packets, and is now the last resort; mend it, or lower the MTU at both ends",
		"interface", s.iface.Name, "neighbor", s.links[0].Neighbor, "passes", s.mtu.logged, "mtu", s.iface.MTU)
}

// publishMTUs tells the protocols where they differ from the sessions. That also covers links that they have made anew.
func (p *Prober) publishMTUs(ctx context.Context) {
	var changes []protocol.Link
	for _, s := range p.sessions {
		pathMTU := 0
		if s.mtu.session != nil {
			pathMTU = s.mtu.session.PathMTU()
		}
		for _, l := range s.links {
			if l.PathMTU != pathMTU {
				l.PathMTU = pathMTU
				changes = append(changes, l)
			}
		}
	}
	if len(changes) > 0 {
		p.verdicts.SetLinkMTUs(ctx, changes)
	}
}
