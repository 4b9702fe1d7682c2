// Package gatewaycheck finds gateways that announce the Internet and do not deliver it. Each neighbour of a gateway
// pings through it, as a client's packets would go, and floods its verdict so that all routers avoid the same gateways.
package gatewaycheck

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/internal/announce"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

const (
	roundTime = 2 * time.Second
	// Verdicts are flooded when they change, and every floodInterval while a gateway is suspect.
	floodInterval, validity = 6 * time.Second, 30 * time.Second
)

// Inputs are what a Checker takes from other services.
type Inputs struct {
	Policies actor.Mailbox[announce.Policy]
	Routes   *actor.Feed[protocol.Snapshot]
	Ports    *actor.Feed[ports.Snapshot]
	OLSR     olsrv1.Access
}

// A Checker does nothing unless the mesh's policy names addresses to ping.
type Checker struct {
	Failing actor.Feed[[]netip.Addr]

	log      *slog.Logger
	in       Inputs
	messages chan wire.Message
	targets  []netip.Addr
	verdicts
	suspect []netip.Addr
	floodAt time.Time
}

// New returns a checker that keeps the verdicts that it hears until Run.
func New(log *slog.Logger) *Checker {
	return &Checker{log: log, messages: make(chan wire.Message, 64), verdicts: verdicts{heard: map[heardKey]heardVerdict{}}}
}

// Hear takes flooded messages on OLSR's goroutine. It never waits.
func (c *Checker) Hear(_ *olsrv1.Protocol, m olsr.Overheard) {
	if m.Type == messageType {
		actor.TrySend(c.messages, m.Message) // another will come
	}
}

// Run checks until ctx ends.
func (c *Checker) Run(ctx context.Context, in Inputs) {
	c.in = in
	var pinging sync.WaitGroup
	defer pinging.Wait()
	results := make(chan map[netip.Addr]bool, 1)
	for inRound := false; ; {
		if !inRound && len(c.targets) > 0 {
			inRound = true
			checks := c.plan()
			pinging.Go(func() { results <- pingAll(ctx, checks) })
		}
		select {
		case <-ctx.Done():
			return
		case policy := <-in.Policies:
			c.targets = policy.Check
		case m := <-c.messages:
			c.hear(m, time.Now())
		case answered := <-results:
			inRound = false
			c.record(answered)
		}
		c.conclude(ctx)
	}
}

type check struct {
	gateway netip.Addr
	by      kernel.Pinger
	targets []netip.Addr
}

// plan returns a check for each gateway that the routes reach in one hop.
func (c *Checker) plan() (checks []check) {
	routing := c.in.Routes.Latest()
	for _, gateway := range slices.Concat(routing.Gateways, c.suspect) { // an avoided one has left the former
		route, _ := routing.HostRoute(gateway)
		isPlanned := slices.ContainsFunc(checks, func(k check) bool { return k.gateway == gateway })
		targets := slices.DeleteFunc(slices.Clone(c.targets), func(a netip.Addr) bool { return a.Is4() != gateway.Is4() })
		source := routing.MainAddress(gateway)
		if route.Neighbor != gateway || isPlanned || len(targets) == 0 || !source.IsValid() || len(checks) == maxChecked {
			continue
		}
		for _, port := range c.in.Ports.Latest().Ports {
			if port.Up && (port.Has(route.Interface, route.NextHop) || port.Interface == route.Interface && port.Router == gateway) {
				by := kernel.Pinger{Ifindex: routing.Interfaces.ByName[route.Interface].Index, MAC: port.MAC, Source: source}
				checks = append(checks, check{gateway, by, targets})
				break
			}
		}
	}
	return checks
}

// pingAll takes one round. It leaves out a gateway if this router could not even send.
func pingAll(ctx context.Context, checks []check) map[netip.Addr]bool {
	ctx, cancel := context.WithTimeout(ctx, roundTime)
	defer cancel()
	var pinging sync.WaitGroup
	var mu sync.Mutex
	results := map[netip.Addr]bool{}
	for _, k := range checks {
		pinging.Go(func() {
			if answered, err := k.by.Ping(ctx, k.targets); err == nil {
				mu.Lock()
				defer mu.Unlock()
				results[k.gateway] = answered
			}
		})
	}
	pinging.Wait()
	<-ctx.Done()
	return results
}

func (c *Checker) record(results map[netip.Addr]bool) {
	before := c.own
	c.own = map[netip.Addr]verdict{}
	for gateway, answered := range results {
		c.own[gateway] = before[gateway].after(answered)
		if c.own[gateway].failing != before[gateway].failing {
			c.floodAt = time.Time{}
		}
	}
}

// conclude publishes the failing gateways, and floods the router's own verdicts if that is due.
func (c *Checker) conclude(ctx context.Context) {
	if len(c.targets) == 0 {
		c.own = nil
		clear(c.heard)
	}
	suspect, failing := c.judge(time.Now())
	if !slices.Equal(failing, c.Failing.Latest()) {
		c.log.Warn("the gateways through which pings get no answer have changed", "failing", failing)
		c.Failing.Publish(failing)
	}
	news := slices.Concat(suspect, slices.DeleteFunc(c.suspect, func(a netip.Addr) bool { return slices.Contains(suspect, a) }))
	isDue := len(news) != len(suspect) || len(suspect) > len(c.suspect) || time.Now().After(c.floodAt)
	c.suspect = suspect
	if len(news) == 0 || !isDue {
		return
	}
	c.floodAt = time.Now().Add(floodInterval)
	_ = c.in.OLSR(ctx, func(p *olsrv1.Protocol) { // it fails only when ctx ends
		for _, s := range p.Speakers {
			if body := c.encode(news, s.Main()); len(body) > 0 {
				_ = s.Flood(messageType, validity, body, time.Now()) // maxChecked verdicts fit any packet
			}
		}
	})
}
