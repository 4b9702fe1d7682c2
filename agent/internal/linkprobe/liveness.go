package linkprobe

import (
	"context"
	"slices"
	"time"

	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/echo"
)

// This file runs the liveness sessions, and tells the protocols what they find.

var verdicts = map[echo.State]protocol.Verdict{echo.Silent: protocol.LinkSilent, echo.Failed: protocol.LinkFailed}

// probed returns the links that a session tests. It goes on with those that it has failed, to find them again.
func (s *session) probed() []protocol.Link {
	if len(s.links) > 0 {
		return s.links
	}
	return s.avoided
}

// conditions sums up the links of both address families.
func conditions(links []protocol.Link) (c echo.Conditions) {
	for _, l := range links {
		c.Watched = c.Watched || l.Watched
		c.Moving = c.Moving || l.Moving
	}
	return c
}

func (p *Prober) alert(a protocol.Alert, now time.Time) {
	s := p.sessions[p.current.Find(a.Interface, a.Remote).Number]
	switch {
	case s == nil:
		return
	case a.Reported:
		s.Reported(now)
	case a.Overheard:
		s.Overheard(now)
	default:
		s.Suspect(now)
	}
	s.alerted = true
}

func (p *Prober) tickLiveness(ctx context.Context, port uint32, s *session, now, next time.Time) time.Time {
	socket := p.sockets[s.socketKey()]
	if socket == nil {
		return next
	}
	if !s.alerted && now.Before(s.Next()) {
		return earlier(next, s.Next())
	}
	s.alerted = false
	actions := s.Tick(p.count(port, s, now), now)
	s.countBytes(now)
	if actions.Probe {
		packet := echo.Probe{Address: s.probed()[0].EchoAddress(), Session: port, Number: actions.Number}.Encode()
		_ = socket.Send(s.MAC, packet) // counts as lost
		p.probeBytes[s.Ifindex] += uint64(len(packet))
		if s.Unanswered() > solicitAfter && s.State() != echo.Working && len(s.links) > 0 {
			s.solicitation.repeat(s.links, 0, now)
		}
	}
	if actions.Report {
		p.verdicts.SetVerdict(ctx, s.probed()[:1], protocol.StreamStopped)
	}
	return earlier(next, s.Next())
}

// report tells the protocols when a link falls silent, fails, or works again.
func (p *Prober) report(ctx context.Context, s *session) {
	verdict := verdicts[s.State()]
	if verdict == s.verdict {
		return
	}
	link := s.probed()[0]
	switch {
	case verdict == protocol.LinkFailed:
		p.log.Warn("a link has stopped returning probes", "interface", s.iface.Name, "neighbor", link.Neighbor)
		if !s.Moving { // there the neighbour has simply left
			s.solicitation.repeat(s.probed(), ports.MACChangePeriod, time.Now())
		}
	case s.verdict == protocol.LinkFailed:
		p.log.Info("a link no longer counts as failed", "interface", s.iface.Name, "neighbor", link.Neighbor)
	}
	p.setVerdict(ctx, s, verdict)
}

func (p *Prober) setVerdict(ctx context.Context, s *session, verdict protocol.Verdict) {
	links := slices.Clone(s.avoided)
	for _, l := range s.links {
		if !slices.ContainsFunc(links, func(known protocol.Link) bool { return known.Remote == l.Remote }) {
			links = append(links, l)
		}
	}
	p.verdicts.SetVerdict(ctx, links, verdict)
	s.verdict, s.avoided = verdict, links
	if verdict == protocol.LinkWorks {
		s.avoided = nil
	}
}
