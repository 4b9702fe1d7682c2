package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/olsr"
)

type addressFamily struct {
	name       string
	everything netip.Prefix
	halves     [2]netip.Prefix
}

var families = []addressFamily{
	{"ipv4", netip.MustParsePrefix("0.0.0.0/0"), [2]netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("128.0.0.0/1")}},
	{"ipv6", netip.MustParsePrefix("::/0"), [2]netip.Prefix{netip.MustParsePrefix("::/1"), netip.MustParsePrefix("8000::/1")}},
}

func (f addressFamily) isDefault(p netip.Prefix) bool {
	return olsr.IsDefault(p) && f.everything.Overlaps(p)
}

// gatewayStates has an entry for each family whose default route is among the
// networks to announce. Nothing in it changes once posted.
type gatewayStates map[string]gatewayState

// gateway checks the uplinks of a router that announces a default route.
type gateway struct {
	calls        // run between checks
	log          *slog.Logger
	file         string
	tell         func(gatewayStates)
	routeChanges atomic.Uint32 // after one, the uplinks are looked up again
	config       *config.Config

	mu     sync.Mutex
	checks []*uplinkCheck
	states gatewayStates
}

// An uplinkCheck is the gateway in one family.
type uplinkCheck struct {
	hysteresis
	family  string
	targets []netip.Addr
	uplink  string
	problem string
}

// newGateway carries on from its predecessor's states, so that a restart withdraws nothing.
func newGateway(c *config.Config, log *slog.Logger, file string, tell func(gatewayStates)) *gateway {
	states, err := statefile.Load[gatewayStates](file)
	warnOfState(log, err)
	g := &gateway{calls: make(calls), log: log, file: file, tell: tell, states: states}
	g.configure(c)
	return g
}

func (g *gateway) configure(c *config.Config) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.checks
	g.config, g.checks = c, nil
	for _, f := range families {
		if !slices.ContainsFunc(c.Announce, f.isDefault) || !slices.Contains(c.Families, f.name) {
			continue
		}
		check := &uplinkCheck{family: f.name, hysteresis: hysteresis{state: g.states[f.name], since: time.Now()}}
		check.targets = slices.DeleteFunc(append([]netip.Addr{}, c.Gateway.Targets...), func(a netip.Addr) bool { return !f.everything.Contains(a) })
		if !g.depends(check) {
			check.state = gatewayAnnounced
		} else if check.state != gatewayAnnounced && check.state != gatewayWithdrawn {
			check.state = gatewayWaiting
		}
		if at := slices.IndexFunc(old, func(o *uplinkCheck) bool { return o.family == f.name && o.state == check.state }); at >= 0 {
			check.hysteresis = old[at].hysteresis
		}
		check.failures, check.successes = c.Gateway.Failures, c.Gateway.Successes
		g.checks = append(g.checks, check)
	}
	g.publish()
}

// depends reports whether the default route is announced only on a condition.
func (g *gateway) depends(check *uplinkCheck) bool {
	return len(check.targets) > 0 || g.config.Gateway.FollowRoute
}

func (g *gateway) publish() {
	g.states = gatewayStates{}
	for _, check := range g.checks {
		g.states[check.family] = check.state
	}
	g.tell(g.states)
	if len(g.states) == 0 {
		warnOfState(g.log, statefile.Remove(g.file))
	} else {
		warnOfState(g.log, statefile.Save(g.file, g.states))
	}
}

func (g *gateway) run(ctx context.Context) {
	for ctx.Err() == nil {
		checking, stop := context.WithCancel(ctx)
		var watchers sync.WaitGroup
		for _, check := range g.checks {
			if g.depends(check) {
				watchers.Go(func() { g.watch(checking, check) })
			}
		}
		call := func() {}
		select {
		case call = <-g.calls:
		case <-ctx.Done():
		}
		stop()
		watchers.Wait()
		call()
	}
	if !handingOver(ctx) {
		warnOfState(g.log, statefile.Remove(g.file))
	}
}

func (g *gateway) watch(ctx context.Context, check *uplinkCheck) {
	var uplink kernel.Uplink
	var err error
	var seen uint32
	var looked bool
	for ctx.Err() == nil {
		round, cancel := context.WithTimeout(ctx, g.config.Gateway.Interval)
		pings := len(check.targets) > 0
		if changes := g.routeChanges.Load(); !looked || pings && err != nil || changes != seen {
			seen, looked = changes, true
			uplink, err = g.findUplink(check)
		}
		if err == nil && pings {
			err = uplink.Ping(round, check.targets)
		}
		if ctx.Err() == nil {
			g.record(check, uplink.Name, err)
		}
		<-round.Done()
		cancel()
	}
}

func (g *gateway) findUplink(check *uplinkCheck) (kernel.Uplink, error) {
	if name := g.config.Gateway.Uplink; name != "" && len(check.targets) > 0 {
		return kernel.NamedUplink(name)
	}
	return kernel.DefaultUplink(check.family == "ipv4", g.config.Mesh)
}

func (g *gateway) record(check *uplinkCheck, uplink string, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	firstProblem := err != nil && check.problem == ""
	if check.uplink, check.problem = uplink, ""; err != nil {
		check.problem = err.Error()
	}
	changed := check.record(err == nil, time.Now())
	switch {
	case changed && err == nil:
		g.log.Info("the uplink works: announcing the default route", "family", check.family, "uplink", uplink)
	case changed || firstProblem && check.state == gatewayWaiting:
		g.log.Warn("the uplink does not work: not announcing the default route", "family", check.family, "uplink", uplink, "error", err)
	}
	if changed {
		g.publish()
	}
}

// offers reports whether the default route of an address's family is announced, and under which settings.
func (g *gateway) offers(a netip.Addr) (*config.Config, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.config, g.states[families[familyIndex(a)].name] == gatewayAnnounced
}

func (g *gateway) status() []api.Gateway {
	g.mu.Lock()
	defer g.mu.Unlock()
	list := []api.Gateway{}
	for _, check := range g.checks {
		list = append(list, api.Gateway{
			Family: check.family, State: string(check.state), StateSeconds: int64(time.Since(check.since).Seconds()),
			Targets: check.targets, Uplink: check.uplink, Error: check.problem,
		})
	}
	return list
}
