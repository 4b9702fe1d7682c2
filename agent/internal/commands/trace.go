package commands

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	of "meshflow/openflow"
)

func (h *Handler) trace(ctx context.Context, description string) (out api.Trace, err error) {
	ports, err := h.PortList(ctx) // first, since it waits until the router knows its addresses
	if err != nil {
		return out, err
	}
	packet, err := parsePacket(description, h.Protocols.Routes.Latest().Interfaces.LocalAddresses())
	if err != nil {
		return out, err
	}
	var steps []flowtable.Step
	var outputs []flowtable.Output
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) {
		if _, ok := p.Port(packet.InPort); ok || packet.InPort == of.PortLocal || packet.InPort == flowtable.PortUnknownNeighbor {
			steps, outputs, err = p.Trace(packet, time.Now())
		} else {
			err = fmt.Errorf("there is no port %s: see `meshflow ports`", ofsyntax.Port(packet.InPort))
		}
	})
	out = api.Trace{Steps: []api.TraceStep{}, Outputs: []api.TraceOutput{}}
	for _, s := range steps {
		step := api.TraceStep{Note: s.Note}
		if s.Flow != nil {
			step.Flow = new(formatFlow(*s.Flow, h.takesSlowPath(*s.Flow)))
		}
		out.Steps = append(out.Steps, step)
	}
	for _, o := range outputs {
		output := api.TraceOutput{Port: ofsyntax.Port(o.Port), Where: where(o, ports), Changes: changes(packet.Frame, o.Frame)}
		out.Outputs = append(out.Outputs, output)
	}
	return out, err
}

// parsePacket returns a packet that comes from the router itself unless the description says otherwise.
func parsePacket(description string, local []netip.Addr) (packet flowtable.Packet, err error) {
	match, ttl, err := ofsyntax.ParsePacket(description)
	if err == nil {
		packet, err = flowtable.ComposePacket(match, ttl)
	}
	if err != nil {
		return packet, fmt.Errorf("%w; describe a packet such as in_port=1001,tcp,nw_dst=10.0.0.9,tp_dst=80", err)
	}
	if _, stated := match.Get(of.FieldInPort); !stated {
		packet.InPort = of.PortLocal
	}
	source := addressIn(match, of.FieldIPv4Src, of.FieldIPv6Src)
	packet.Own = packet.InPort == of.PortLocal && (!source.IsValid() || slices.Contains(local, source))
	return packet, nil
}

func addressIn(m of.Match, fields ...of.Field) (addr netip.Addr) {
	for _, o := range m {
		if slices.Contains(fields, o.Field) {
			addr, _ = netip.AddrFromSlice(o.Value)
		}
	}
	return addr
}

func where(o flowtable.Output, ports api.Ports) string {
	if o.Port == of.PortController {
		return "to the controller"
	}
	for _, p := range ports.Ports {
		if p.Number == o.Port && p.Neighbor.IsValid() {
			return fmt.Sprintf("to neighbour %v on %s", p.Neighbor, p.Interface)
		} else if p.Number == o.Port {
			return "out of " + p.Interface
		}
	}
	fields, _ := flowtable.Dissect(o.Frame)
	if to := addressIn(fields, of.FieldIPv4Dst, of.FieldIPv6Dst); to.IsValid() && !to.IsUnspecified() {
		return "to the kernel; " + kernel.DescribeRoute(to)
	}
	return "to the kernel"
}

func changes(before, after []byte) string {
	old, oldTTL := flowtable.Dissect(before)
	fields, ttl := flowtable.Dissect(after)
	text := ofsyntax.Match(slices.DeleteFunc(fields, func(o of.OXM) bool {
		was, _ := old.Get(o.Field)
		return bytes.Equal(was.Value, o.Value)
	}))
	if ttl != oldTTL && ttl != 0 {
		text += fmt.Sprint(",nw_ttl=", ttl)
	}
	return strings.TrimPrefix(text, ",")
}
