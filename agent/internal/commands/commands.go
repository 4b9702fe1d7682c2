// Package commands answers what the command line asks of a running daemon, such as `meshflow status`.
package commands

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/channel"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/discovery"
	"meshflow/agent/internal/drain"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/provision"
	"meshflow/agent/internal/reporter"
	"meshflow/flowtable"
	"meshflow/internal/announce"
)

// A Handler reads the services' state. It is safe for concurrent use.
type Handler struct {
	reporter.Services
	Channel    *channel.Channel
	Discovery  *discovery.Service
	Interfaces *interfaces.Monitor
	Drainer    *drain.Drainer
	Provision  *provision.Keeper

	Config     *config.Config
	Version    string
	DatapathID uint64
	// AwaitReady returns once the hooks are in place and the ports are known.
	AwaitReady func(context.Context) error
	// Complete adds to a status what no service knows, such as the uptime.
	Complete func(*api.Status)
}

// Answer returns a type of package api.
func (h *Handler) Answer(ctx context.Context, r api.Request) (result any, err error) {
	switch r.Command {
	case "status":
		return h.Status(ctx)
	case "neighbors":
		return h.Neighbors(ctx)
	case "mpr":
		err = h.OLSR(ctx, func(p *olsrv1.Protocol) { result = listMPRs(p) })
	case "topology":
		err = h.OLSR(ctx, func(p *olsrv1.Protocol) { result = describeTopology(p, h.Version) })
	case "routes":
		return h.routes(ctx)
	case "ports":
		return h.PortList(ctx)
	case "flows":
		return h.flows()
	case "groups":
		return h.groups(), nil
	case "meters":
		return h.meters(), nil
	case "multicast":
		return h.Multicast.Status(ctx, h.Ports.Snapshots.Latest().Ports)
	case "beacon":
		return h.Discovery.Announce(ctx, r.Argument)
	case "path":
		return h.path(ctx, r.Argument)
	case "trace":
		return h.trace(ctx, r.Argument)
	case "interface-add", "interface-remove":
		return h.changeInterface(r, r.Command == "interface-add")
	case "drain", "undrain":
		return h.Drainer.Set(ctx, r.Command == "drain")
	case "doctor":
		return h.examine(ctx)
	default:
		err = fmt.Errorf("this daemon, version %s, does not know the command %q", h.Version, r.Command)
	}
	return result, err
}

// Status serves `meshflow status`.
func (h *Handler) Status(ctx context.Context) (api.Status, error) {
	s := api.Status{
		Instance: h.Config.Instance, Version: h.Version, OLSR: []api.OLSRStatus{},
		Gateways: h.Uplink.Status(), OpenFlow: h.Channel.Switch.Status(), Unsaved: h.Channel.Unsaved(), Drain: h.Drainer.Status.Latest(),
		Datapath: api.Datapath{ID: fmt.Sprintf("%016x", h.DatapathID), FailMode: h.Config.FailMode},
	}
	h.Complete(&s)
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) { s.Datapath.Flows, s.Datapath.MaxFlows = p.Len() })
	var discoveryErr, egressErr, authErr error
	s.Policy = describePolicy(h.Provision.Policies.Latest(), h.GatewayCheck.Failing.Latest())
	s.Authentication, authErr = h.Protocols.Authentication(ctx)
	s.Discovery, discoveryErr = h.Discovery.Status(ctx)
	s.EgressGateways, egressErr = h.Egress.Status(ctx)
	olsrErr := h.OLSR(ctx, func(p *olsrv1.Protocol) {
		s.Discovery.ControllerOnly = p.ControlState()
		s.OLSR = describeSpeakers(p)
	})
	babelErr := h.Babel(ctx, func(p *babelv2.Protocol) { s.Babel = describeBabel(p) })
	routing := h.Protocols.Routes.Latest()
	for _, name := range routing.Interfaces.Mesh {
		s.Interfaces = append(s.Interfaces, describeInterface(routing, name, "mesh"))
	}
	for _, name := range h.Config.SwitchPorts {
		s.Interfaces = append(s.Interfaces, describeInterface(routing, name, "switch"))
	}
	hooksErr := h.Hooks.Describe(ctx, &s)
	return s, errors.Join(discoveryErr, egressErr, authErr, olsrErr, babelErr, hooksErr)
}

func describePolicy(p announce.Policy, failing []netip.Addr) *api.Policy {
	if !p.OnlyGateways && len(p.Networks)+len(p.Check) == 0 {
		return nil
	}
	described := &api.Policy{Networks: len(p.Networks), Check: p.Check, Failing: failing}
	if p.OnlyGateways {
		described.Gateways = append([]netip.Prefix{}, p.Gateways...)
	}
	return described
}

func describeInterface(routing protocol.Snapshot, name, role string) api.Interface {
	out := api.Interface{Name: name, Role: role, Addresses: routing.Addresses(name)}
	switch i, exists := routing.Interfaces.ByName[name]; {
	case !exists:
		out.State = "missing"
	case !i.Up:
		out.State = "down"
	case role == "switch" || len(out.Addresses) > 0:
		out.State = "up"
	case slices.ContainsFunc(routing.Failed, func(e protocol.Endpoint) bool { return e.Interface == name }):
		out.State = "no socket"
	default:
		out.State = "no address"
	}
	return out
}

// path asks the controller for its path to an address.
func (h *Handler) path(ctx context.Context, text string) (api.ControllerPath, error) {
	to, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || to.Zone() != "" {
		return api.ControllerPath{}, fmt.Errorf("%q is not an IP address", text)
	}
	m, err := h.Channel.Switch.AskPath(ctx, to.Unmap())
	if err != nil {
		return api.ControllerPath{}, err
	}
	return api.ControllerPath{Destination: to.Unmap(), Hops: append([]netip.Addr{}, m.Hops...), Reason: m.Reason}, nil
}
