package slice

import (
	"context"
	"slices"

	of "meshflow/openflow"
)

// A Router is the mesh controller's connection to a router.
type Router interface {
	// Call sends messages and returns their replies, once the messages have taken effect.
	Call(context.Context, ...of.Message) ([]of.Message, error)
}

// A proxy is the switch that one tenant sees of one router. It has one request
// under way at a time, so a tenant cannot crowd the router's connection.
type proxy struct {
	Slice
	router     Router
	datapathID uint64

	settings    of.SwitchConfig
	role        of.RoleClaim
	switchPorts []uint32
	flows       int     // an upper bound on the tenant's flows
	missCookie  *uint64 // of the tenant's table-miss flow, if it has one
}

// reset starts a new connection's state from the router's ports and flows, which an earlier master may have installed.
func (p *proxy) reset(ctx context.Context) error {
	*p = proxy{Slice: p.Slice, router: p.router, datapathID: p.datapathID}
	p.settings.MissSendLen = 128
	p.role.Role = of.RoleEqual
	ownFlows := p.request(of.MultipartFlow, of.Match{tagged(p.Tag())})
	replies, err := p.router.Call(ctx, &of.MultipartRequest{Type: of.MultipartPortDesc}, ownFlows)
	for _, part := range multipartReplies(replies) {
		for _, port := range part.Ports {
			if port.PortNo < firstNeighborPort {
				p.switchPorts = append(p.switchPorts, port.PortNo)
			}
		}
		for _, f := range part.Flows {
			p.flows++
			p.recordTableMiss(f.Priority, f.Match, f.Cookie)
		}
	}
	return err
}

func multipartReplies(replies []of.Message) (parts []*of.MultipartReply) {
	for _, m := range replies {
		if part, ok := m.(*of.MultipartReply); ok {
			parts = append(parts, part)
		}
	}
	return parts
}

func (p *proxy) request(kind of.MultipartType, match of.Match) *of.MultipartRequest {
	m := &of.MultipartRequest{Type: kind, FlowFilter: of.AllFlows()}
	m.TableID, m.Match = Table, match
	return m
}

func (p *proxy) recordTableMiss(priority uint16, match of.Match, cookie uint64) {
	if priority == 1 && len(match) == 1 {
		p.missCookie = &cookie
	}
}

// handle returns the replies to a tenant's message. An *openflow.Error is for the tenant; any other means that the router is lost.
func (p *proxy) handle(ctx context.Context, m of.Message) ([]of.Message, error) {
	var answer of.Message
	switch m := m.(type) {
	case *of.Hello, *of.EchoReply, *of.ErrorMessage, *of.SetAsync:
		return nil, nil
	case *of.SetConfig:
		p.settings.MissSendLen = m.MissSendLen
		return nil, nil
	case *of.FlowMod:
		return nil, p.changeFlows(ctx, m)
	case *of.PacketOut:
		if err := p.confinePacket(m, p.switchPorts); err != nil {
			return nil, err
		}
		return p.call(ctx, m)
	case *of.MultipartRequest:
		return p.multipart(ctx, m)
	case *of.EchoRequest:
		answer = &of.EchoReply{Data: m.Data}
	case *of.BarrierRequest:
		answer = &of.BarrierReply{}
	case *of.FeaturesRequest:
		answer = &of.FeaturesReply{DatapathID: p.datapathID, Tables: 1, Capabilities: of.CapFlowStats}
	case *of.GetConfigRequest:
		answer = &of.GetConfigReply{SwitchConfig: p.settings}
	case *of.RoleRequest: // a tenant is alone in its slice
		if m.Role != of.RoleNoChange {
			p.role = m.RoleClaim
		}
		answer = &of.RoleReply{RoleClaim: p.role}
	default:
		return nil, forbidden("a slice does not take %T", m)
	}
	return []of.Message{answer}, nil
}

// call passes on only the code of a router's error, since the error quotes the rewritten request, which the tenant never sent.
func (p *proxy) call(ctx context.Context, m of.Message) ([]of.Message, error) {
	replies, err := p.router.Call(ctx, m)
	for _, answer := range replies {
		if failure, ok := answer.(*of.ErrorMessage); ok {
			return nil, of.Errorf(failure.Code, "the router refuses: %v", failure.Code)
		}
	}
	return replies, err
}

func (p *proxy) changeFlows(ctx context.Context, m *of.FlowMod) error {
	if err := p.confineFlow(m); err != nil {
		return err
	}
	if m.Command == of.FlowAdd {
		if err := p.checkQuota(ctx, m); err != nil {
			return err
		}
		p.recordTableMiss(m.Priority, m.Match, m.Cookie)
	}
	_, err := p.call(ctx, m)
	return err
}

// checkQuota counts every addition as a new flow, and asks the router for the true count only at the quota.
func (p *proxy) checkQuota(ctx context.Context, m *of.FlowMod) error {
	if p.flows < p.MaxFlows {
		p.flows++
		return nil
	}
	replies, err := p.router.Call(ctx, p.request(of.MultipartAggregate, of.Match{tagged(p.Tag())}), p.request(of.MultipartFlow, m.Match))
	sameFlow := func(f of.FlowStats) bool { return f.Priority == m.Priority && sameMatch(f.Match, m.Match) }
	replaces := false
	for _, part := range multipartReplies(replies) {
		if part.Type == of.MultipartAggregate {
			p.flows = int(part.Aggregate.FlowCount)
		}
		replaces = replaces || slices.ContainsFunc(part.Flows, sameFlow)
	}
	if err != nil || replaces {
		return err
	} else if p.flows >= p.MaxFlows {
		return of.Errorf(of.ErrTableFull, "the slice's quota is %d flows", p.MaxFlows)
	}
	p.flows++
	return nil
}

func sameMatch(a, b of.Match) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(o of.OXM) bool {
		other, _ := b.Get(o.Field)
		return of.Match{o}.Pack() != of.Match{other}.Pack()
	})
}

func (p *proxy) multipart(ctx context.Context, m *of.MultipartRequest) ([]of.Message, error) {
	m.Flags = 0
	switch m.Type {
	case of.MultipartDesc, of.MultipartPortDesc:
	case of.MultipartFlow, of.MultipartAggregate:
		if err := p.confineFilter(&m.TableID, &m.Match); err != nil {
			return nil, err
		}
	case of.MultipartGroup, of.MultipartGroupDesc, of.MultipartGroupFeatures,
		of.MultipartMeter, of.MultipartMeterConfig, of.MultipartMeterFeatures:
		return []of.Message{&of.MultipartReply{Type: m.Type}}, nil
	default:
		return nil, forbidden("multipart type %d would tell of others' traffic", m.Type)
	}
	replies, err := p.call(ctx, m)
	for _, part := range multipartReplies(replies) {
		for i := range part.Flows {
			f := &part.Flows[i]
			toTenant(&f.TableID, &f.Priority, &f.Match)
			f.Instructions = slices.DeleteFunc(f.Instructions, func(in of.Instruction) bool { return in.Type == of.InstructionMeter })
		}
	}
	return replies, err
}

// translate returns an event of the slice's as its tenant should see it.
func (p *proxy) translate(event of.Message) of.Message {
	switch event := event.(type) {
	case *of.PacketIn:
		m := *event
		toTenant(&m.TableID, new(uint16), &m.Match)
		if p.missCookie != nil && m.Cookie == *p.missCookie {
			m.Reason = of.ReasonNoMatch // the router does not know that flow as a table miss, since it matches the tag
		}
		return &m
	case *of.FlowRemoved:
		m := *event
		toTenant(&m.TableID, &m.Priority, &m.Match)
		return &m
	}
	return event
}

// concerns reports whether the tenant may know of an event.
func (s Slice) concerns(event of.Message) bool {
	switch m := event.(type) {
	case *of.PacketIn:
		return s.owns(m.TableID, m.Match)
	case *of.FlowRemoved:
		return s.owns(m.TableID, m.Match)
	case *of.PortStatus:
		return true
	}
	return false
}
