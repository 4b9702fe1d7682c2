package session

import (
	"net/netip"
	"reflect"
	"slices"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/slice"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// installed is what a router has been told, beside the next hops and traffic classes in its topology.Router.
type installed struct {
	// StaleRoutes is set while a controller-only router may have routes that only an earlier master knew.
	StaleRoutes bool
	// SliceTags are those of the slices that it had flows for when this controller became its master.
	SliceTags []uint16
	// Unconfirmed are the traffic classes whose flows await their barrier.
	Unconfirmed map[pipeline.Class]classFlow

	hasEntry     bool           // table 0 leads to the controller's tables
	queuedRoutes []of.MeshRoute // for the next Flush
	changes      uint64         // of next hops since the last Flush
	confirmedXID uint32         // of the latest barrier that it has answered
	meters       map[pipeline.Class]meter
	transit      map[inet.Pair]bool // forwarded pairs that a flow passes to the kernel, which puts them into a tunnel

	// These are nil at first, when the router may still have an earlier master's.
	gatewayRules *of.MeshGatewayRules
	multicast    *of.MeshMulticastPlan
}

type classFlow struct{ port, barrierXID uint32 }

func newInstalled() installed {
	return installed{Unconfirmed: map[pipeline.Class]classFlow{}, meters: map[pipeline.Class]meter{}, transit: map[inet.Pair]bool{}}
}

// adopt notes the flows that the router has kept from an earlier connection or master.
func (s *Session) adopt(flows []of.FlowStats) {
	const limit = 1 << 17
	r := s.Router
	for _, f := range flows {
		if len(f.Instructions) == 0 || len(r.NextHops)+len(r.Classes)+len(s.transit)+len(s.meters) >= limit {
			continue
		}
		var port uint32
		if actions := f.Instructions[0].Actions; len(actions) == 1 {
			port = actions[0].Port
		}
		class, isIP := pipeline.ClassOf(f)
		switch kind := f.Cookie & pipeline.KindMask; {
		case kind == slice.Cookie && !slices.Contains(s.SliceTags, uint16(f.Cookie)):
			s.SliceTags = append(s.SliceTags, uint16(f.Cookie))
		case !isIP:
		case kind == pipeline.SteerCookie && port != 0:
			r.NextHops[class.Destination] = topology.NextHop{Via: routing.None, Port: port}
		case kind != pipeline.TrafficCookie:
		case f.TableID == pipeline.MeterTable:
			s.meters[class] = meter{id: meterOf(f.Instructions)}
		case port == of.PortLocal:
			s.transit[class.Pair] = true
		case port != 0:
			r.Classes[class] = port
		}
	}
}

// EnterPipeline leads packets into the controller's tables, unless that has been done.
func (s *Session) EnterPipeline() {
	if s.hasEntry {
		return
	}
	s.hasEntry = true
	for _, flow := range pipeline.Entry() {
		s.Send(flow)
	}
}

// SteerPrefix sends a prefix to a port, or with port 0 leaves it to OLSR.
func (s *Session) SteerPrefix(prefix netip.Prefix, port uint32) {
	s.EnterPipeline()
	s.Send(pipeline.Steer(prefix, port))
	s.changes++
}

// QueueRoute changes a controller-only router's route at the next Flush.
func (s *Session) QueueRoute(route of.MeshRoute) {
	s.queuedRoutes = append(s.queuedRoutes, route)
	s.changes++
}

const routesPerMessage = 1500

// Flush sends the queued routes, and returns the number of next hops changed since the last call.
func (s *Session) Flush() uint64 {
	for routes := range slices.Chunk(s.queuedRoutes, routesPerMessage) {
		s.Send(&of.MeshPathUpdate{Routes: routes})
	}
	changes := s.changes
	s.queuedRoutes = nil
	s.changes = 0
	return changes
}

// ReplaceRoutes replaces all routes of a controller-only router.
func (s *Session) ReplaceRoutes(routes []of.MeshRoute) {
	first := min(len(routes), routesPerMessage)
	s.Send(&of.MeshPathUpdate{Reset: true, Routes: routes[:first]})
	s.queuedRoutes = routes[first:]
	s.Flush()
}

// clearNextHops deletes all flows and routes for destinations.
func (s *Session) clearNextHops() {
	if s.Router.Description.ControllerOnly {
		s.Send(&of.MeshPathUpdate{Reset: true})
	}
	s.Send(pipeline.DeleteFlows(pipeline.SteerCookie, pipeline.KindMask))
	clear(s.Router.NextHops)
}

// withdrawFlows deletes all that steers or meters. What stayed would follow an old plan when the datapath returns.
func (s *Session) withdrawFlows() {
	s.SetMeters(nil)
	s.Send(pipeline.DeleteFlows(pipeline.TrafficCookie, pipeline.KindMask))
	clear(s.Unconfirmed)
	clear(s.transit)
	s.gatewayRules = nil
	s.Send(&of.MeshGatewayRules{})
	if !s.Router.Description.ControllerOnly {
		s.clearNextHops()
	}
	s.Router.ForgetFlows()
}

// SteerClass sends a traffic class to a port, or with port 0 deletes its flow. It is unconfirmed until a barrier is answered.
func (s *Session) SteerClass(class pipeline.Class, port uint32) {
	if port != 0 {
		s.EnterPipeline()
	}
	s.Send(class.Steer(port))
	s.Unconfirmed[class] = classFlow{port, s.Send(&of.BarrierRequest{})}
}

// ConfirmClasses moves the classes whose barriers have been answered from Unconfirmed to the router's Classes.
func (s *Session) ConfirmClasses() {
	for class, flow := range s.Unconfirmed {
		if int32(s.confirmedXID-flow.barrierXID) < 0 {
			continue
		}
		delete(s.Unconfirmed, class)
		if flow.port == 0 {
			delete(s.Router.Classes, class)
		} else {
			s.Router.Classes[class] = flow.port
		}
	}
}

// SetGatewayRules sends what has changed of the rules, and of the flows that pass forwarded pairs to those rules.
func (s *Session) SetGatewayRules(rules of.MeshGatewayRules, transit []inet.Pair) {
	if !reflect.DeepEqual(&rules, s.gatewayRules) {
		s.gatewayRules = &rules
		s.Send(&rules)
	}
	for pair := range s.transit {
		if !slices.Contains(transit, pair) {
			delete(s.transit, pair)
			s.Send(pipeline.Class{Pair: pair, Priority: pipeline.PairPriority}.Steer(0))
		}
	}
	for _, pair := range transit {
		if !s.transit[pair] {
			s.transit[pair] = true
			s.EnterPipeline()
			s.Send(pipeline.Class{Pair: pair, Priority: pipeline.PairPriority}.Steer(of.PortLocal))
		}
	}
}

// SetMulticast sends the plan if it has changed. A router that has never had a part in multicast gets none.
func (s *Session) SetMulticast(plan *of.MeshMulticastPlan) {
	report := &s.Router.Multicast
	involved := s.multicast != nil || report.HasClients || len(report.Branches)+len(plan.Branches) > 0
	if involved && !reflect.DeepEqual(plan, s.multicast) {
		s.multicast = plan
		s.Send(plan)
	}
}
