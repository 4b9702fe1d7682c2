package daemon

import (
	"context"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/internal/echo"
	"meshflow/olsr"
)

// This file follows a change of MAC address. The router whose address changes
// announces it. Since a neighbour may not, a router also asks for a neighbour's
// address when probes to it go unanswered.

const (
	// solicitAfter is the number of unanswered probes. It is reached well before the link counts as failed.
	solicitAfter    = 3
	solicitInterval = 250 * time.Millisecond
)

// followMACChanges has the kernel announce a new MAC address at once, and accept a neighbour's at once.
func (s *speaker) followMACChanges(i kernel.Interface) {
	if !i.Ethernet {
		return
	}
	settings := [][2]string{{"ipv6/conf/" + i.Name + "/ndisc_notify", "1"}}
	if s.family == "ipv4" {
		settings = [][2]string{{"ipv4/conf/" + i.Name + "/arp_notify", "1"}, {"ipv4/neigh/" + i.Name + "/locktime", "0"}}
	}
	for _, setting := range settings {
		if err := s.sysctls.Set(setting[0], setting[1]); err != nil {
			s.log.Warn("cannot set a sysctl; a change of MAC address may interrupt traffic for seconds", "error", err)
		}
	}
}

// A solicitation is the state of asking for one neighbour's MAC address.
type solicitation struct {
	due   time.Time   // the earliest time for the next
	until time.Time   // it is repeated until then
	links []olsr.Link // whose remote addresses are asked for
}

func (s *solicitation) repeat(links []olsr.Link, period time.Duration, now time.Time) {
	s.links = links
	if until := now.Add(period); until.After(s.until) {
		s.until = until
	}
}

// solicit sends the requests that are due, and returns the earlier of next and the time of the next ones.
func (p *prober) solicit(s *probed, now, next time.Time) time.Time {
	request := &s.solicitation
	if now.After(request.until) || len(request.links) == 0 {
		return next
	}
	if !now.Before(request.due) {
		request.due = now.Add(solicitInterval)
		socket := p.anySocket(s.ifindex)
		for _, l := range request.links {
			if socket != nil {
				_ = socket.Solicit(p.subjectsNow.interfaces[l.Interface].MAC, l.Local, l.Remote) // counts as lost
			}
		}
	}
	if request.due.Before(next) {
		return request.due
	}
	return next
}

func (p *prober) anySocket(ifindex int) *kernel.EchoSocket {
	if socket := p.sockets[echoEndpoint{ifindex, false}]; socket != nil {
		return socket
	}
	return p.sockets[echoEndpoint{ifindex, true}]
}

// followKernel acts where the kernel's MAC address for a neighbour is not that of its port.
func (p *prober) followKernel(ctx context.Context, s *probed, now time.Time) {
	agrees := func(l olsr.Link) bool {
		mac, known := p.subjectsNow.macs[kernel.Peer{Ifindex: s.ifindex, Addr: l.Remote}]
		return !known || mac == s.mac
	}
	// The port has moved with one address family, and the other lags.
	if lagging := slices.DeleteFunc(slices.Clone(s.links), agrees); len(lagging) > 0 {
		s.solicitation.repeat(lagging, solicitInterval, now)
	}
	// The probes that failed the link went to the old address, and prove nothing.
	if moved := slices.DeleteFunc(slices.Clone(s.failed), agrees); len(moved) > 0 {
		p.log.Info("a link is in use again: the neighbour has a new MAC address",
			"interface", moved[0].Interface, "neighbor", moved[0].Neighbor)
		p.tell(ctx, verdict{s.failed, false})
		s.Session, s.failed = echo.Session{}, nil
	}
}
