// Package uplink checks whether the Internet is behind a gateway, so that its default route is announced only then.
package uplink

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/announce"
)

// A Checker pings targets through the uplink, or follows its default route.
type Checker struct {
	States actor.Feed[States]

	calls        actor.Calls // run between checks
	log          *slog.Logger
	file         *statefile.File[States]
	isMesh       func(device string) bool
	routeChanged actor.Signal
	routeChanges atomic.Uint32 // after each, the uplinks are looked up again

	mu      sync.Mutex // guards the fields below
	config  *config.Config
	checks  []*check
	refused map[string]bool // by family
}

// A check is the gateway in one address family.
type check struct {
	hysteresis
	family      string
	targets     []netip.Addr
	conditional bool // else the route is always announced
	uplink      string
	problem     string
}

// New carries on from the last daemon's states, so that a restart withdraws nothing.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, isMesh func(string) bool, defaultRouteChanged actor.Signal) *Checker {
	u := &Checker{calls: make(actor.Calls), log: log, file: StatesFile(store), isMesh: isMesh, routeChanged: defaultRouteChanged}
	states := u.file.Load()
	u.refused = map[string]bool{"ipv4": states["ipv4"] == Refused, "ipv6": states["ipv6"] == Refused}
	u.configure(c, states)
	return u
}

// StatesFile returns the file from which New carries on.
func StatesFile(store *statefile.Store) *statefile.File[States] {
	return statefile.Open[States](store, ".gateway")
}

// LiveSettings names the flags that Reconfigure applies.
func (*Checker) LiveSettings() []string {
	return []string{
		"announce", "gateway-check", "gateway-follow-route", "gateway-uplink", "gateway-interval",
		"gateway-failures", "gateway-successes", "gateway-capacity", "gateway-routed",
	}
}

// Reconfigure keeps the state of a family that is still checked.
func (u *Checker) Reconfigure(ctx context.Context, c *config.Config) error {
	return u.calls.Call(ctx, func() { u.configure(c, u.States.Latest()) })
}

// Config returns the settings in force.
func (u *Checker) Config() *config.Config {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.config
}

func (u *Checker) configure(c *config.Config, states States) {
	u.mu.Lock()
	defer u.mu.Unlock()
	old := u.checks
	u.config, u.checks = c, nil
	for _, family := range c.RoutedFamilies() {
		if !slices.ContainsFunc(c.Announce, func(p netip.Prefix) bool { return rib.IsDefault(p) && kernel.Family(p.Addr()) == family }) {
			continue
		}
		k := &check{family: family, hysteresis: hysteresis{state: states[family], since: time.Now()}}
		otherFamily := func(a netip.Addr) bool { return kernel.Family(a) != family }
		k.targets = slices.DeleteFunc(append([]netip.Addr{}, c.Gateway.Targets...), otherFamily)
		k.conditional = len(k.targets) > 0 || c.Gateway.FollowRoute
		if !k.conditional {
			k.state = Announced
		} else if k.state != Announced && k.state != Withdrawn {
			k.state = Waiting
		}
		if at := slices.IndexFunc(old, func(o *check) bool { return o.family == family && o.state == k.state }); at >= 0 {
			k.hysteresis = old[at].hysteresis
		}
		k.failures, k.successes = c.Gateway.Failures, c.Gateway.Successes
		u.checks = append(u.checks, k)
	}
	u.publish()
}

// SetRefused says whether the mesh's policy forbids the router to be a gateway in the family of an address.
// It is told before a default route is configured, so that the router never routes transit to an uplink that it may not offer.
func (u *Checker) SetRefused(family netip.Addr, refused bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.refused[kernel.Family(family)] != refused {
		u.refused[kernel.Family(family)] = refused
		u.publish()
	}
}

func (u *Checker) stateOf(k *check) State {
	if u.refused[k.family] {
		return Refused
	}
	return k.state
}

func (u *Checker) publish() {
	states := States{}
	for _, k := range u.checks {
		states[k.family] = u.stateOf(k)
	}
	u.States.Publish(states)
	if len(states) == 0 {
		u.file.Remove()
	} else {
		u.file.Save(states)
	}
}

// Run checks until ctx ends.
func (u *Checker) Run(ctx context.Context) {
	defer u.file.Release(ctx)
	for ctx.Err() == nil {
		checking, stop := context.WithCancel(ctx)
		var running sync.WaitGroup
		for _, k := range u.checks {
			if k.conditional {
				running.Go(func() { u.runCheck(checking, k) })
			}
		}
		call := u.awaitCall(ctx)
		stop()
		running.Wait()
		call()
	}
}

func (u *Checker) awaitCall(ctx context.Context) func() {
	for {
		select {
		case <-u.routeChanged:
			u.routeChanges.Add(1)
		case call := <-u.calls:
			return call
		case <-ctx.Done():
			return func() {}
		}
	}
}

func (u *Checker) runCheck(ctx context.Context, k *check) {
	pings := len(k.targets) > 0
	seen := u.routeChanges.Load()
	uplink, err := u.findUplink(k)
	for ctx.Err() == nil {
		round, cancel := context.WithTimeout(ctx, u.config.Gateway.Interval)
		if err == nil && pings {
			err = uplink.Ping(round, k.targets)
		}
		if ctx.Err() == nil {
			u.record(k, uplink.Name, err)
		}
		<-round.Done()
		cancel()
		if changes := u.routeChanges.Load(); pings && err != nil || changes != seen {
			seen = changes
			uplink, err = u.findUplink(k)
		}
	}
}

func (u *Checker) findUplink(k *check) (kernel.Uplink, error) {
	if name := u.config.Gateway.Uplink; name != "" && len(k.targets) > 0 {
		return kernel.NamedUplink(name)
	}
	return kernel.DefaultUplink(k.family == "ipv4", u.isMesh)
}

func (u *Checker) record(k *check, uplink string, err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	firstProblem := err != nil && k.problem == ""
	k.uplink, k.problem = uplink, ""
	if err != nil {
		k.problem = err.Error()
	}
	changed := k.record(err == nil, time.Now())
	switch {
	case changed && err == nil:
		u.log.Info("the uplink works: announcing the default route", "family", k.family, "uplink", uplink)
	case changed || firstProblem && k.state == Waiting:
		u.log.Warn("the uplink does not work: not announcing the default route", "family", k.family, "uplink", uplink, "error", err)
	}
	if changed {
		u.publish()
	}
}

// Status is for `meshflow status`.
func (u *Checker) Status() []api.Gateway {
	u.mu.Lock()
	defer u.mu.Unlock()
	list := []api.Gateway{}
	for _, k := range u.checks {
		problem := k.problem
		if u.refused[k.family] {
			problem = announce.NoGateway
		}
		list = append(list, api.Gateway{
			Family: k.family, State: string(u.stateOf(k)), StateSeconds: int64(time.Since(k.since).Seconds()),
			Targets: k.targets, Uplink: k.uplink, Error: problem,
		})
	}
	return list
}
