package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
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

// discovery decides which beacons the switch follows.
type discovery struct {
	calls
	log     *slog.Logger
	trust   string
	hasKeys bool
	heard   chan ctrlclient.Advert
	routes  mailbox[[][]olsr.Route]

	routesNow [][]olsr.Route
	ignored   []ignoredBeacon
}

type ignoredBeacon struct {
	ctrlclient.Advert
	why error
}

func newDiscovery(c *config.Config, log *slog.Logger) *discovery {
	return &discovery{
		calls: make(calls), log: log, trust: c.Discovery.Trust, hasKeys: c.NeedsTLS(),
		heard: make(chan ctrlclient.Advert, 2*maxIgnored), routes: newMailbox[[][]olsr.Route](),
	}
}

// distrust returns why a controller may not be dialled. One on this machine needs no opt-in. It is for any goroutine.
func (d *discovery) distrust(a ctrlclient.Advert) error {
	switch remote := !a.Address.Addr().IsLoopback(); {
	case a.Address.Port() == 0:
		return errNoPort
	case remote && d.trust == "none":
		return errTrustsNone
	case remote && d.trust == "tls" && !a.TLS:
		return errPlain
	case a.TLS && !d.hasKeys:
		return errNoKeys
	}
	return nil
}

// overhear runs on the mesh's goroutine, and never waits.
func (d *discovery) overhear(s *speaker, m olsr.Overheard) {
	if m.Type != wire.TypeBeacon {
		return
	}
	b, err := m.Beacon()
	if err != nil { // OLSR has counted it
		return
	}
	validity := min(m.Validity.Duration(), olsr.MaxBeaconValidity)
	a := ctrlclient.Advert{Address: netip.AddrPortFrom(m.Originator, b.Port), TLS: b.TLS, ID: b.ID, ValidUntil: time.Now().Add(validity)}
	if d.distrust(a) == nil {
		s.expectController()
	}
	select {
	case d.heard <- a:
	default: // another will come
	}
}

func (d *discovery) run(ctx context.Context, channel *ctrlclient.Switch) {
	for {
		select {
		case <-ctx.Done():
			return
		case a := <-d.heard:
			d.consider(channel, a)
		case d.routesNow = <-d.routes:
			for _, b := range slices.Clone(d.ignored) {
				if errors.Is(b.why, errNoRoute) && time.Now().Before(b.ValidUntil) {
					d.consider(channel, b.Advert)
				}
			}
		case f := <-d.calls:
			f()
		}
	}
}

// consider reports whether the controller is new, or back.
func (d *discovery) consider(channel *ctrlclient.Switch, a ctrlclient.Advert) (isNews bool) {
	why := d.distrust(a)
	if why == nil && !d.reaches(a.Address.Addr()) {
		why = errNoRoute
	}
	if why == nil {
		isNews, why = channel.Discover(a)
	}
	known := false
	d.ignored = slices.DeleteFunc(d.ignored, func(b ignoredBeacon) bool {
		same := b.Target() == a.Target()
		known = known || same
		return same || time.Now().After(b.ValidUntil)
	})
	if why == nil {
		return isNews
	}
	if !known && !errors.Is(why, errNoRoute) {
		d.log.Info("ignoring a controller's beacons", "controller", a.Target(), "reason", why)
	}
	d.ignored = append(d.ignored[max(0, len(d.ignored)+1-maxIgnored):], ignoredBeacon{a, why})
	return false
}

// reaches keeps beacons from having the router dial anything but a router of the mesh.
func (d *discovery) reaches(a netip.Addr) bool {
	return a.IsLoopback() || slices.ContainsFunc(d.routesNow, func(routes []olsr.Route) bool {
		at, found := slices.BinarySearchFunc(routes, netip.PrefixFrom(a, a.BitLen()), func(r olsr.Route, p netip.Prefix) int { return r.Prefix.Compare(p) })
		return found && (routes[at].Originator == a || !routes[at].Originator.IsValid())
	})
}

func (d *discovery) status(ctx context.Context) (api.Discovery, error) {
	s := api.Discovery{Trust: d.trust, Ignored: []api.IgnoredBeacon{}}
	err := d.call(ctx, func() {
		for _, b := range d.ignored {
			if time.Now().Before(b.ValidUntil) {
				s.Ignored = append(s.Ignored, api.IgnoredBeacon{Target: b.Target().String(), ID: fmt.Sprintf("%016x", b.ID), Reason: b.why.Error()})
			}
		}
	})
	return s, err
}
