package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshflow/agent/internal/api"
	"meshflow/flowtable"
)

// answer serves the command line.
func (d *daemon) answer(ctx context.Context, r api.Request) (result any, err error) {
	fromMesh := func(f func() any) (any, error) {
		err := d.mesh.call(ctx, func() { result = f() })
		return result, err
	}
	switch r.Command {
	case "status":
		return d.status(ctx)
	case "neighbors":
		return d.neighbors(ctx)
	case "mpr":
		return fromMesh(d.mesh.mprs)
	case "topology":
		return fromMesh(func() any { return d.mesh.topology(d.version) })
	case "routes":
		return fromMesh(d.mesh.routeList)
	case "ports":
		return d.ports(ctx)
	case "flows":
		return d.flows()
	case "groups":
		return d.groups(), nil
	case "meters":
		return d.meters(), nil
	case "multicast":
		return d.caster.status(ctx, d.plane.announcedPorts())
	case "beacon":
		return d.beacon(ctx, r.Argument)
	case "path":
		return d.path(ctx, r.Argument)
	case "trace":
		return d.trace(ctx, r.Argument)
	}
	return nil, fmt.Errorf("this daemon, version %s, does not know the command %q", d.version, r.Command)
}

func (d *daemon) status(ctx context.Context) (api.Status, error) {
	s := api.Status{
		Instance: d.config.Instance, Version: d.version, Gateways: d.gateway.status(),
		OLSR: []api.Speaker{}, OpenFlow: d.channel.Status(),
		Datapath: api.Datapath{ID: fmt.Sprintf("%016x", d.id), FailMode: d.config.FailMode},
	}
	s.Unsaved = append(d.unsavedState(), d.tools.unsavedFiles()...)
	s.DroppedLogLines = droppedLogLines(d.log)
	d.channel.Inspect(func(p *flowtable.Pipeline) { s.Datapath.Flows, s.Datapath.MaxFlows = p.Len() })
	if d.datapath != nil {
		s.Datapath.Events = d.datapath.Events()
	}
	var err error
	s.Discovery, err = d.discovery.status(ctx)
	exits, exitErr := d.exits.status(ctx)
	s.Exits = exits
	err = errors.Join(err, exitErr, d.mesh.call(ctx, func() {
		s.Discovery.ControllerOnly = d.mesh.controlState()
		for _, name := range slices.Concat(d.config.Mesh, d.config.SwitchPorts) {
			s.Interfaces = append(s.Interfaces, d.mesh.describe(name))
		}
		s.OLSR = d.mesh.describeSpeakers()
	}), d.plane.call(ctx, func() { d.plane.describe(&s) }))
	return s, err
}

func (m *mesh) describe(name string) api.Interface {
	i, exists := m.interfaces[name]
	out := api.Interface{Name: name, Role: "switch", State: "up", Addresses: []netip.Addr{}}
	if slices.Contains(m.config.Mesh, name) {
		out.Role, out.State = "mesh", "no address"
	}
	for _, s := range m.speakers {
		if open := s.sockets[name]; open != nil {
			out.State, out.Addresses = "up", append(out.Addresses, open.address.Addr)
		} else if _, usable := s.address(i); usable && out.State == "no address" {
			out.State = "no socket"
		}
	}
	if !exists {
		out.State = "missing"
	} else if !i.Up {
		out.State = "down"
	}
	return out
}
