package slice

import (
	"context"
	"iter"
	"slices"

	of "meshflow/openflow"
)

// A Router is the mesh controller's connection to one.
type Router interface {
	// Call returns all answers to some messages, once these have taken effect.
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
	flows       int     // at most
	missCookie  *uint64 // of the tenant's table-miss flow, if it has one
}

// open learns what an earlier master's proxy knew.
func (p *proxy) open(ctx context.Context) error {
	p.settings, p.role, p.switchPorts, p.flows, p.missCookie = of.SwitchConfig{MissSendLen: 128}, of.RoleClaim{Role: of.RoleEqual}, nil, 0, nil
	answers, err := p.router.Call(ctx, &of.MultipartRequest{Type: of.MultipartPortDesc}, p.request(of.MultipartFlow, of.Match{tagged(p.Tag())}))
	for part := range parts(answers) {
		for _, port := range part.Ports {
			if port.PortNo < firstNeighborPort {
				p.switchPorts = append(p.switchPorts, port.PortNo)
			}
		}
		for _, f := range part.Flows {
			p.flows++
			p.noteMiss(f.Priority, f.Match, f.Cookie)
		}
	}
	return err
}

func parts(answers []of.Message) iter.Seq[*of.MultipartReply] {
	return func(yield func(*of.MultipartReply) bool) {
		for _, m := range answers {
			if part, ok := m.(*of.MultipartReply); ok && !yield(part) {
				return
			}
		}
	}
}

func (p *proxy) request(kind of.MultipartType, match of.Match) *of.MultipartRequest {
	m := &of.MultipartRequest{Type: kind, FlowFilter: of.AllFlows()}
	m.TableID, m.Match = Table, match
	return m
}

func (p *proxy) noteMiss(priority uint16, match of.Match, cookie uint64) {
	if priority == 1 && len(match) == 1 {
		p.missCookie = &cookie
	}
}

// handle answers a tenant. An *openflow.Error is a refusal; any other means that the router is lost.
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
		return p.describe(ctx, m)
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

// call turns the router's refusal into ours, since the router's quotes what the tenant never sent.
func (p *proxy) call(ctx context.Context, m of.Message) ([]of.Message, error) {
	answers, err := p.router.Call(ctx, m)
	for _, answer := range answers {
		if refusal, ok := answer.(*of.ErrorMessage); ok {
			return nil, of.Errorf(refusal.Code, "the router refuses: %v", refusal.Code)
		}
	}
	return answers, err
}

func (p *proxy) changeFlows(ctx context.Context, m *of.FlowMod) error {
	if err := p.confineFlow(m); err != nil {
		return err
	}
	if m.Command == of.FlowAdd {
		if err := p.makeRoom(ctx, m); err != nil {
			return err
		}
		p.noteMiss(m.Priority, m.Match, m.Cookie)
	}
	_, err := p.call(ctx, m)
	return err
}

// makeRoom counts every addition, and asks the router for the truth only at the quota.
func (p *proxy) makeRoom(ctx context.Context, m *of.FlowMod) error {
	if p.flows < p.MaxFlows {
		p.flows++
		return nil
	}
	answers, err := p.router.Call(ctx, p.request(of.MultipartAggregate, of.Match{tagged(p.Tag())}), p.request(of.MultipartFlow, m.Match))
	replaces := false
	for part := range parts(answers) {
		if part.Type == of.MultipartAggregate {
			p.flows = int(part.Aggregate.FlowCount)
		}
		replaces = replaces || slices.ContainsFunc(part.Flows, func(f of.FlowStats) bool { return f.Priority == m.Priority && sameMatch(f.Match, m.Match) })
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

func (p *proxy) describe(ctx context.Context, m *of.MultipartRequest) ([]of.Message, error) {
	switch m.Flags = 0; m.Type {
	case of.MultipartDesc, of.MultipartPortDesc:
	case of.MultipartFlow, of.MultipartAggregate:
		if err := p.confineFilter(&m.TableID, &m.Match); err != nil {
			return nil, err
		}
	case of.MultipartGroup, of.MultipartGroupDesc, of.MultipartGroupFeatures, of.MultipartMeter, of.MultipartMeterConfig, of.MultipartMeterFeatures:
		return []of.Message{&of.MultipartReply{Type: m.Type}}, nil
	default:
		return nil, forbidden("multipart type %d would tell of others' traffic", m.Type)
	}
	answers, err := p.call(ctx, m)
	for part := range parts(answers) {
		for i := range part.Flows {
			f := &part.Flows[i]
			reveal(&f.TableID, &f.Priority, &f.Match)
			f.Instructions = slices.DeleteFunc(f.Instructions, func(in of.Instruction) bool { return in.Type == of.InstructionMeter })
		}
	}
	return answers, err
}

// translate returns an event of the slice's as its tenant should see it.
func (p *proxy) translate(event of.Message) of.Message {
	switch event := event.(type) {
	case *of.PacketIn:
		m := *event
		reveal(&m.TableID, new(uint16), &m.Match)
		if p.missCookie != nil && m.Cookie == *p.missCookie {
			m.Reason = of.ReasonNoMatch // to the router, that flow is like any other
		}
		return &m
	case *of.FlowRemoved:
		m := *event
		reveal(&m.TableID, &m.Priority, &m.Match)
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
