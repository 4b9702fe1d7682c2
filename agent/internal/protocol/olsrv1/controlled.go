package olsrv1

import (
	"slices"
	"time"

	"meshflow/olsr"
)

// This file serves controller-only routers, which take their routes from a controller and flood no topology.

// SetControlled says whether a controller is in charge. It reports whether that changes anything.
func (p *Protocol) SetControlled(controlled bool, now time.Time) bool {
	if !p.Config.Discovery.ControllerOnly || controlled == p.controlled {
		return false
	}
	p.controlled = controlled
	if controlled {
		p.log.Info("a controller is in charge: flooding stops")
	} else {
		p.log.Warn("no controller is in charge: flooding starts")
	}
	for _, s := range p.Speakers {
		s.SetControlled(controlled, now)
	}
	return true
}

// SetNextHops takes a controller's routes, in both families or in neither.
func (p *Protocol) SetNextHops(reset bool, hops []olsr.NextHop, now time.Time) error {
	for _, s := range p.Speakers {
		if err := s.CheckNextHops(reset, hops); err != nil {
			return err
		}
	}
	for _, s := range p.Speakers {
		s.SetNextHops(reset, hops, now)
	}
	return nil
}

// ExpectController says that a controller has been heard which the router may dial.
func (p *Protocol) ExpectController() {
	for _, s := range p.Speakers {
		s.ExpectController()
	}
}

// Quiet reports whether the router relies on a controller's routes, or waits for them.
func (p *Protocol) Quiet() bool {
	return p.controlled || slices.ContainsFunc(p.Speakers, (*Speaker).Quiet)
}

// ControlState is for `meshflow status`.
func (p *Protocol) ControlState() string {
	switch {
	case !p.Config.Discovery.ControllerOnly:
		return ""
	case p.controlled:
		return "controlled"
	case p.Quiet():
		return "waiting"
	}
	return "flooding"
}
