package protocol

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/rib"
	"meshflow/internal/announce"
)

// This file applies the mesh's policy. The protocols judge what other routers announce, and the Runner what this one does.

// A Policy says whose announcements a protocol refuses or avoids.
type Policy struct {
	announce.Policy
	Failing []netip.Addr // gateways through which pings get no answer
}

// Avoids reports whether a route is only for when no other gateway is left.
func (p *Policy) Avoids(prefix netip.Prefix, originator netip.Addr) bool {
	return slices.Contains(p.Failing, originator) && announce.IsInternet(prefix)
}

func (r *Runner) applyPolicy() {
	for _, p := range r.instances {
		p.SetPolicy(r.policy, time.Now())
	}
	r.configure()
	r.publish(false)
}

// judgeOwn refuses nothing until the router knows its address. The others judge it too.
func (r *Runner) judgeOwn(prefix netip.Prefix) (own api.RefusedRoute) {
	if len(r.current.MainAddresses) == 0 {
		return own
	}
	main := cmp.Or(r.current.MainAddress(prefix.Addr()), r.current.MainAddresses[0])
	return api.RefusedRoute{Originator: main, Announced: prefix.String(), Reason: r.policy.Refuses(prefix, main)}
}

func (r *Runner) mayAnnounce(prefix netip.Prefix) bool { return r.judgeOwn(prefix).Reason == "" }

// Withheld lists the networks of the settings that the policy does not allow. It is for any goroutine.
func (r *Runner) Withheld(ctx context.Context) (all []api.RefusedRoute, err error) {
	err = r.Call(ctx, func() {
		for _, network := range r.config.Announce {
			if own := r.judgeOwn(network); own.Reason != "" {
				all = append(all, own)
			}
		}
	})
	return all, err
}

// allowedNetworks returns those of the settings that are to be announced at present.
func (r *Runner) allowedNetworks() []netip.Prefix {
	for _, main := range r.current.MainAddresses {
		r.in.RefuseGateway(main, !r.mayAnnounce(rib.DefaultPrefix(main)))
	}
	return slices.DeleteFunc(r.uplinks.Filter(r.config.Announce), func(network netip.Prefix) bool {
		isRefused := !r.mayAnnounce(network)
		if isRefused {
			r.log.Warn("not announcing a network, because the mesh's policy does not allow it", "network", network)
		}
		return isRefused
	})
}

func (r *Runner) allowedImports(imports []rib.Import) []rib.Import {
	if r.policy.AllowsAll() {
		return imports
	}
	isRefused := func(i rib.Import) bool { return i.Kind == rib.KernelRoute && !r.mayAnnounce(i.Prefix) }
	return slices.DeleteFunc(slices.Clone(imports), isRefused)
}
