// Package replica shares routers among the controllers of a cluster. It writes a record of each router
// of which this controller is the master, and puts the routers in other masters' records into the topology.
package replica

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"net/netip"
	"slices"

	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/ratelog"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// Config is what a Set needs.
type Config struct {
	ID   string // this controller's
	Mesh *topology.Mesh
	Log  *ratelog.Logger
	// Publishers add to a router's record what other packages have decided or measured.
	Publishers []func(*topology.Router, *record.Router)
	// Updated is called when a remote router has a new record.
	Updated func(*topology.Router)
}

// A Set holds the remote routers, and what has been published of the local ones.
type Set struct {
	config  Config
	remotes map[netip.Addr]*remote
	rates   map[*topology.Router]steppedRates
}

// NewSet returns an empty Set.
func NewSet(config Config) *Set {
	return &Set{config: config, remotes: map[netip.Addr]*remote{}, rates: map[*topology.Router]steppedRates{}}
}

// Encode returns a local router's record, or nil if that is too large. peers are the live controllers.
func (s *Set) Encode(r *topology.Router, peers map[string]record.Peer) []byte {
	text, _ := json.Marshal(s.recordOf(r, peers)) // every field of a record can be encoded
	if len(text) > record.MaxSize {
		const message = "a router's record is over the limit, so other controllers take it for a legacy router"
		s.config.Log.WarnLimited(message, "router", r.Addr(), "limit", record.MaxSize)
		return nil
	}
	return text
}

func (s *Set) recordOf(r *topology.Router, peers map[string]record.Peer) *record.Router {
	rec := &record.Router{
		Master: s.config.ID, DatapathID: r.DatapathID, Since: r.Since, Refusing: !r.TakesFlows(),
		Grants: map[string]record.Route{}, Watches: map[string]float64{},
	}
	for _, m := range s.reports(r, peers) {
		rec.Reports, _ = of.Append(rec.Reports, 0, m) // each came in one frame, so it fits into one
	}
	for _, c := range slices.SortedFunc(maps.Keys(r.Classes), pipeline.Class.Compare) {
		rec.Classes = append(rec.Classes, record.Class{
			Source: c.Source, Destination: c.Destination, Priority: c.Priority, TunnelPort: c.TunnelPort, Port: r.Classes[c],
		})
	}
	for _, publish := range s.config.Publishers {
		publish(r, rec)
	}
	return rec
}

// reports returns a router's state as its own messages, in a fixed order.
//
// Publishing a rate causes traffic, which changes rates. So that this comes to rest, records
// leave out what controllers send to each other, and follow a router's totals only in steps.
func (s *Set) reports(r *topology.Router, peers map[string]record.Peer) []of.Message {
	if s.rates[r] == nil {
		s.rates[r] = steppedRates{}
	}
	links := slices.SortedFunc(maps.Values(r.Neighbors), func(a, b of.MeshLink) int { return a.Neighbor.Compare(b.Neighbor) })
	traffic := &of.MeshTraffic{
		RestKbps: uint32(s.rates[r].follow(0, r.Traffic.RestKbps)),
		Gateways: r.Traffic.Gateways, Uplinks: r.Traffic.Uplinks, Talkers: talkers(r, peers),
	}
	rates := new(of.MeshRates)
	for _, port := range slices.Sorted(maps.Keys(r.PortRates)) {
		kbps := s.rates[r].follow(port, r.PortRates[port]*8/1000)
		if kbps > 0 {
			rates.Rates = append(rates.Rates, of.MeshRate{Port: port, BytesPerSecond: uint64(kbps * 1000 / 8)})
		}
	}
	messages := []of.Message{&r.Description, &of.MeshNeighbors{Links: links}, traffic, rates, &r.Multicast}
	const maxRoutes = 600 // a record has no room for more, and other controllers then steer nothing past the router
	if len(r.Routes) > 0 && len(r.Routes) <= maxRoutes {
		routes := &of.MeshNextHops{Reset: true}
		for _, to := range slices.SortedFunc(maps.Keys(r.Routes), netip.Addr.Compare) {
			routes.Routers = append(routes.Routers, of.MeshNextHop{To: to, Via: r.Routes[to]})
		}
		messages = append(messages, routes)
	}
	if r.DatapathProblem != "" {
		messages = append(messages, &of.MeshDatapath{Problem: r.DatapathProblem})
	}
	for _, name := range slices.Sorted(maps.Keys(r.Overloaded)) {
		messages = append(messages, &of.MeshLoadAlarm{Over: true, InterfaceLoad: r.Load[name]})
	}
	return messages
}

func talkers(r *topology.Router, peers map[string]record.Peer) (all []of.MeshTalker) {
	hasController := map[netip.Addr]bool{}
	for _, peer := range peers {
		hasController[peer.Router] = true
	}
	for talker, kbps := range r.Traffic.Talkers {
		if !hasController[talker.Source] || !hasController[talker.Destination] {
			talker.Kbps = uint32(kbps)
			all = append(all, talker)
		}
	}
	slices.SortFunc(all, func(a, b of.MeshTalker) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination), cmp.Compare(a.Kbps, b.Kbps))
	})
	return all
}

// steppedRates are a router's published rates in kbit/s, by port. Port 0 stands for the traffic of unlisted pairs.
type steppedRates map[uint32]float64

// follow takes a measured rate and returns the one to publish.
func (published steppedRates) follow(port uint32, kbps float64) float64 {
	const stepKbps = 128
	if math.Abs(kbps-published[port]) > stepKbps {
		published[port] = kbps
	}
	if kbps < stepKbps/4 {
		delete(published, port)
	}
	return published[port]
}
