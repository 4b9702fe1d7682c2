package sim

import (
	"time"

	"meshflow/internal/echo"
)

// A Probe is a router's echo session on a link that carries traffic. Its
// packets get no retries, so they are lost as often as broadcasts.
type Probe struct {
	*echo.Session
	counters echo.Counters
	from, to int
	failed   bool
}

// Probe starts to test the link from one node to another, as the daemon would.
func (s *Sim) Probe(from, to int) *Probe {
	p := &Probe{Session: echo.NewSession(echo.NewInterface(s.now)), from: from, to: to}
	s.scheduleProbe(p, s.now)
	return p
}

func (s *Sim) scheduleProbe(p *Probe, at time.Time) {
	s.timers.Push(timer{at: at, event: func(receivers [][]receiver) { s.runProbe(p, receivers) }})
}

func (s *Sim) runProbe(p *Probe, receivers [][]receiver) {
	const roundTrip = time.Millisecond
	crosses := func(from, to int) bool {
		for _, r := range receivers[from] {
			if r.node == to {
				return s.rand.Float64() < r.delivery
			}
		}
		return false
	}
	p.counters.Sent++
	actions := p.Tick(p.counters, s.now)
	if actions.Probe && crosses(p.from, p.to) && crosses(p.to, p.from) {
		p.Returned(actions.Number, true, s.now.Add(roundTrip))
	}
	if failed := p.State() == echo.Failed; failed != p.failed && s.Routers[p.from] != nil {
		p.failed = failed
		s.Routers[p.from].SetFailed(radioName, Address(p.to), failed, s.now)
		s.schedule(p.from)
	}
	s.scheduleProbe(p, p.Next())
}
