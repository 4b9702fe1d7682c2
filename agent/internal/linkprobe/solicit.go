package linkprobe

import (
	"cmp"
	"context"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/echo"
)

// This file follows a neighbour's change of MAC address. Since the neighbour
// may not announce it, the router asks when probes to it go unanswered.

const (
	// solicitAfter is the number of unanswered probes. It is reached well before the link counts as failed.
	solicitAfter    = 3
	solicitInterval = 250 * time.Millisecond
)

// A solicitation is the state of asking for one neighbour's MAC address.
type solicitation struct {
	due   time.Time       // the earliest time for the next
	until time.Time       // it is repeated until then
	links []protocol.Link // whose remote addresses are asked for
}

func (s *solicitation) repeat(links []protocol.Link, period time.Duration, now time.Time) {
	s.links = links
	if until := now.Add(period); until.After(s.until) {
		s.until = until
	}
}

// solicit sends the requests that are due, and returns the earlier of next and the time of the next ones.
func (p *Prober) solicit(s *session, now, next time.Time) time.Time {
	request := &s.solicitation
	if now.After(request.until) || len(request.links) == 0 || !s.iface.Ethernet {
		return next
	}
	if !now.Before(request.due) {
		request.due = now.Add(solicitInterval)
		socket := cmp.Or(p.sockets[socketKey{s.Ifindex, echoIPv4}], p.sockets[socketKey{s.Ifindex, echoIPv6}])
		for _, l := range request.links {
			if socket != nil {
				_ = socket.Solicit(s.iface.MAC, l.Local, l.Remote) // counts as lost
			}
		}
	}
	return earlier(next, request.due)
}

// followMACChange acts where the kernel's MAC address for a neighbour is not that of its port.
func (p *Prober) followMACChange(ctx context.Context, s *session, now time.Time) {
	agrees := func(l protocol.Link) bool {
		mac, known := p.current.MACs[kernel.Peer{Ifindex: s.Ifindex, Addr: l.Remote}]
		return !known || mac == s.MAC
	}
	// The port has moved with one address family, and the other lags.
	if lagging := slices.DeleteFunc(slices.Clone(s.links), agrees); len(lagging) > 0 {
		s.solicitation.repeat(lagging, solicitInterval, now)
	}
	// The probes that failed the link went to the old address, and prove nothing.
	if moved := slices.DeleteFunc(slices.Clone(s.avoided), agrees); len(moved) > 0 {
		p.log.Info("a link is in use again: the neighbour has a new MAC address",
			"interface", moved[0].Interface, "neighbor", moved[0].Neighbor)
		p.setVerdict(ctx, s, protocol.LinkWorks)
		s.Session = echo.NewSession(p.shared[s.Ifindex])
	}
}
