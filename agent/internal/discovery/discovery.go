// Package discovery finds controllers by the beacons that they flood, and floods those of a controller on this machine.
package discovery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/ctrlclient"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// maxIgnored bounds the beacons that are remembered without being followed. The oldest goes.
const maxIgnored = 16

var (
	errTrustsNone = errors.New("--discovery-trust is none")
	errPlain      = errors.New("it offers no TLS; give the controller keys, or accept the risk with --discovery-trust any")
	errNoKeys     = errors.New("it needs TLS, and this router has no --tls-cert")
	errNoPort     = errors.New("it names no port")
	errNoRoute    = errors.New("the mesh has no route to it yet")
)

// A Dialer connects to controllers, as ctrlclient.Switch does.
type Dialer interface {
	Discover(ctrlclient.Advert) (isNew bool, err error)
}

// A Service decides which beacons the switch follows.
type Service struct {
	calls   actor.Calls
	log     *slog.Logger
	trust   string
	hasKeys bool
	olsr    olsrv1.Access
	babel   babelv2.Access
	heard   chan ctrlclient.Advert
	routes  actor.Mailbox[protocol.Snapshot]

	dialer  Dialer
	current protocol.Snapshot
	ignored []ignoredBeacon
}

type ignoredBeacon struct {
	ctrlclient.Advert
	why error
}

// New returns a service that keeps the beacons that it hears until Run.
func New(c *config.Config, log *slog.Logger, olsr olsrv1.Access, babel babelv2.Access, routes actor.Mailbox[protocol.Snapshot]) *Service {
	return &Service{
		calls: make(actor.Calls), log: log, trust: c.Discovery.Trust, hasKeys: c.NeedsTLS(),
		olsr: olsr, babel: babel, heard: make(chan ctrlclient.Advert, 2*maxIgnored), routes: routes,
	}
}

// refusal returns why a controller may not be dialled. One on this machine needs no opt-in. It is for any goroutine.
func (s *Service) refusal(a ctrlclient.Advert) error {
	switch remote := !a.Address.Addr().IsLoopback(); {
	case a.Address.Port() == 0:
		return errNoPort
	case remote && s.trust == "none":
		return errTrustsNone
	case remote && s.trust == "tls" && !a.TLS:
		return errPlain
	case a.TLS && !s.hasKeys:
		return errNoKeys
	}
	return nil
}

// Hear takes flooded messages on OLSR's goroutine. It never waits.
func (s *Service) Hear(p *olsrv1.Protocol, m olsr.Overheard) {
	if m.Type != wire.TypeBeacon {
		return
	}
	b, err := m.Beacon()
	if err != nil { // OLSR has counted it
		return
	}
	validity := min(m.Validity.Duration(), olsr.MaxBeaconValidity)
	a := ctrlclient.Advert{Address: netip.AddrPortFrom(m.Originator, b.Port), TLS: b.TLS, ID: b.ID, ValidUntil: time.Now().Add(validity)}
	if s.refusal(a) == nil {
		p.ExpectController()
	}
	actor.TrySend(s.heard, a) // another will come
}

// HearBabel is Hear for the beacons that Babel's routes carry.
func (s *Service) HearBabel(b babelv2.Beacon, at netip.Addr, validity time.Duration) {
	a := ctrlclient.Advert{Address: netip.AddrPortFrom(at, b.Port), TLS: b.TLS, ID: b.ID, ValidUntil: time.Now().Add(validity)}
	actor.TrySend(s.heard, a)
}

// Run passes trusted beacons to the dialer until ctx ends.
func (s *Service) Run(ctx context.Context, dialer Dialer) {
	s.dialer = dialer
	for {
		select {
		case <-ctx.Done():
			return
		case a := <-s.heard:
			s.consider(a)
		case s.current = <-s.routes:
			for _, b := range slices.Clone(s.ignored) {
				if errors.Is(b.why, errNoRoute) && time.Now().Before(b.ValidUntil) {
					s.consider(b.Advert)
				}
			}
		case f := <-s.calls:
			f()
		}
	}
}

// consider reports whether the controller is new, or back.
func (s *Service) consider(a ctrlclient.Advert) (isNew bool) {
	why := s.refusal(a)
	if why == nil && !s.reaches(a.Address.Addr()) {
		why = errNoRoute
	}
	if why == nil {
		isNew, why = s.dialer.Discover(a)
	}
	known := false
	s.ignored = slices.DeleteFunc(s.ignored, func(b ignoredBeacon) bool {
		same := b.Target() == a.Target()
		known = known || same
		return same || time.Now().After(b.ValidUntil)
	})
	if why == nil {
		return isNew
	}
	if !known && !errors.Is(why, errNoRoute) {
		s.log.Info("ignoring a controller's beacons", "controller", a.Target(), "reason", why)
	}
	s.ignored = append(s.ignored[max(0, len(s.ignored)+1-maxIgnored):], ignoredBeacon{a, why})
	return false
}

// reaches keeps beacons from having the router dial anything but a router of the mesh.
func (s *Service) reaches(a netip.Addr) bool {
	return a.IsLoopback() || s.current.IsRouter(a)
}

// Status lists the beacons that are ignored, with the reasons.
func (s *Service) Status(ctx context.Context) (api.Discovery, error) {
	status := api.Discovery{Trust: s.trust, Ignored: []api.IgnoredBeacon{}}
	err := s.calls.Call(ctx, func() {
		for _, b := range s.ignored {
			if time.Now().Before(b.ValidUntil) {
				ignored := api.IgnoredBeacon{Target: b.Target().String(), ID: fmt.Sprintf("%016x", b.ID), Reason: b.why.Error()}
				status.Ignored = append(status.Ignored, ignored)
			}
		}
	})
	return status, err
}
