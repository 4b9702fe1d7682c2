package topology

import (
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	of "meshflow/openflow"
)

// These limits bound the memory that one router's reports can take. Routers report far less.
const maxPorts, maxInterfaces, maxTalkers = 2048, 1024, 256

// StandingQueue is the number of queued packets from which an interface counts as congested.
const StandingQueue = 20

// Traffic is what a router reports of the traffic that it forwards.
type Traffic struct {
	Talkers  map[of.MeshTalker]float64 // kbit/s; the keys have no rate
	RestKbps float64
	Gateways []netip.Addr // where its default routes lead
	Uplinks  []of.MeshUplink
	reported bool // by this Router, and not inherited from the one that it replaces
}

// Report takes in a router's report on its links, load or traffic. It ignores other messages.
func (m *Mesh) Report(r *Router, report of.Message) {
	switch report := report.(type) {
	case *of.MeshNeighbors:
		r.SetNeighbors(report.Links)
		m.Refresh(r)
	case *of.MeshLinkError: // the neighbour table that follows says whether another link remains
		if r.Neighbors[report.Neighbor].Port == report.Port {
			delete(r.Neighbors, report.Neighbor)
			m.Refresh(r)
		}
	case *of.MeshNextHops:
		r.setRoutes(report)
		m.Changed.Traffic = true
	case *of.MeshGateways:
		m.setGateways(r, report)
	case *of.MeshRates:
		m.setRates(r, report.Rates)
	case *of.MeshTraffic:
		r.Traffic.update(report)
		m.Changed.Traffic = true
	case *of.MeshMulticast:
		m.setMulticast(r, report)
	case *of.MeshLoad:
		r.setLoad(report.Interfaces...)
	case *of.MeshLoadAlarm:
		m.setAlarm(r, report)
	}
}

// SetNeighbors keeps the best link to each neighbour. The graphs follow at the next Refresh.
func (r *Router) SetNeighbors(links []of.MeshLink) {
	r.Neighbors = make(map[netip.Addr]of.MeshLink, len(links))
	for _, link := range links {
		if best, ok := r.Neighbors[link.Neighbor]; link.Neighbor.IsValid() && (!ok || link.Cost < best.Cost) {
			r.Neighbors[link.Neighbor] = link
		}
	}
}

// SetDatapath takes in the state of a router's datapath, and reports whether an attached router's has just failed.
// A router that reports none, as earlier versions do, counts as having a datapath.
func (m *Mesh) SetDatapath(r *Router, problem string) (failed bool) {
	wasDown, isDown := r.DatapathProblem != "", problem != ""
	r.DatapathProblem = problem
	m.Changed.Traffic = true // the next traffic plan also publishes the router's record
	if !r.Attached || wasDown == isDown {
		return false
	}
	event := api.Event{Kind: "datapath-up", Router: r.Addr(), Reason: problem}
	if isDown {
		event.Kind = "datapath-down"
		r.ForgetFlows()
	}
	m.config.Emit(event)
	m.Changed.Multicast = true
	m.Refresh(r)
	return isDown
}

func (m *Mesh) setRates(r *Router, rates []of.MeshRate) {
	for _, rate := range rates {
		if rate.Port != 0 && rate.Port < maxPorts {
			r.PortRates[rate.Port] = float64(rate.BytesPerSecond)
		}
	}
	for _, n := range m.NodesOf(r) {
		for to := range n.Links {
			n.recordLink(to, m.config.Now())
		}
	}
}

// update takes in a report, which lists only the talkers that have changed.
func (t *Traffic) update(report *of.MeshTraffic) {
	if !t.reported {
		*t = Traffic{Talkers: map[of.MeshTalker]float64{}, reported: true}
	}
	t.RestKbps = float64(report.RestKbps)
	t.Gateways, t.Uplinks = report.Gateways, report.Uplinks
	for _, talker := range report.Talkers {
		kbps := float64(talker.Kbps)
		talker.Kbps = 0
		delete(t.Talkers, talker)
		if kbps > 0 && len(t.Talkers) < maxTalkers && talker.Source.IsValid() && inet.SameFamily(talker.Source, talker.Destination) {
			t.Talkers[talker] = kbps
		}
	}
}

func (m *Mesh) setMulticast(r *Router, report *of.MeshMulticast) {
	if len(report.Joined) > of.MaxJoinedGroups || len(report.Sent) > of.MaxSentGroups || len(report.Branches) > 2*of.MaxTrees {
		m.config.Refuse("a router's multicast report is over the limits", "router", r.Description.Addresses)
		return
	}
	report.Sent = slices.DeleteFunc(report.Sent, func(g of.SentGroup) bool { return !g.Group.IsMulticast() })
	r.Multicast = *report
	m.Changed.Multicast = true
}

func (r *Router) setLoad(loads ...of.InterfaceLoad) {
	for _, load := range loads {
		if len(r.Load) < maxInterfaces {
			r.Load[load.Name] = load
		}
	}
}

func (m *Mesh) setAlarm(r *Router, alarm *of.MeshLoadAlarm) {
	if !r.Attached || r.Overloaded[alarm.Name] == alarm.Over || alarm.Over && len(r.Overloaded) == maxInterfaces {
		return
	}
	kind := "relieved"
	delete(r.Overloaded, alarm.Name)
	if alarm.Over {
		kind = "overloaded"
		r.Overloaded[alarm.Name] = true
		r.AlarmedAt = m.config.Now()
	}
	r.setLoad(alarm.InterfaceLoad)
	m.Changed.Traffic = true
	m.config.Emit(api.Event{Kind: kind, Router: r.Addr()})
}
