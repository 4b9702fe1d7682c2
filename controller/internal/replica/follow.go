package replica

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/netip"
	"reflect"
	"time"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// orphanTimeout is how long a router that has lost its master stays programmable. It keeps its flows that long.
const orphanTimeout = 10 * time.Second

// A remote is a router whose master is another controller.
type remote struct {
	*topology.Router
	text         []byte    // its record as last read
	missingSince time.Time // while the store has no record of it
}

// Follow brings the remote routers up to date with the store's records. It skips those that are this controller's own.
// A router without a record is dropped at once, or after orphanTimeout if it is connected here and can be taken over.
func (s *Set) Follow(records map[netip.Addr][]byte, isOwn, isConnected func(netip.Addr) bool, now time.Time) {
	maps.DeleteFunc(s.rates, func(r *topology.Router, _ steppedRates) bool { return !r.Attached || r.Remote })
	for a, text := range records {
		if !isOwn(a) {
			s.read(a, text)
		}
	}
	for a, r := range s.remotes {
		expired := !r.missingSince.IsZero() && now.Sub(r.missingSince) > orphanTimeout
		switch {
		case r.Replaced, records[a] == nil && (expired || !isConnected(a)):
			s.drop(a)
		case records[a] != nil:
			r.missingSince = time.Time{}
		case r.missingSince.IsZero():
			r.missingSince = now
		}
	}
}

func (s *Set) read(a netip.Addr, text []byte) {
	r := s.remotes[a]
	known := r != nil && !r.Replaced
	if known && bytes.Equal(r.text, text) {
		return
	}
	rec := new(record.Router)
	if err := json.Unmarshal(text, rec); err != nil {
		s.config.Log.Refuse("cannot read another controller's record", "router", a, "error", err)
		return
	}
	if !known {
		r = &remote{Router: topology.NewRouter(rec.DatapathID, rec.Since)}
		r.Remote = true
		s.remotes[a] = r
	}
	r.text = text
	s.apply(r.Router, rec)
	s.config.Updated(r.Router)
}

// apply replaces all that is known of a remote router.
func (s *Set) apply(r *topology.Router, rec *record.Router) {
	oldNeighbors, wasRefusing := r.Neighbors, r.RefusesFlows
	r.Published = rec
	r.DatapathID, r.Since, r.RefusesFlows = rec.DatapathID, rec.Since, rec.Refusing
	clear(r.Traffic.Talkers)
	clear(r.PortRates)
	clear(r.Routes)
	clear(r.Classes)
	for _, c := range rec.Classes {
		pair := inet.Pair{Source: c.Source, Destination: c.Destination}
		r.Classes[pipeline.Class{Pair: pair, Priority: c.Priority, TunnelPort: c.TunnelPort}] = c.Port
	}
	s.replay(r, rec.Messages())
	if !r.Attached && r.Addr().IsValid() {
		s.config.Mesh.Attach(r)
	} else if !maps.Equal(oldNeighbors, r.Neighbors) || wasRefusing != r.RefusesFlows {
		s.config.Mesh.Refresh(r)
	}
}

// replay takes in a record's reports. These name a datapath problem or an alarm only while it lasts.
func (s *Set) replay(r *topology.Router, reports []of.Message) {
	mesh := s.config.Mesh
	var datapathProblem string
	endedAlarms := maps.Clone(r.Overloaded)
	for _, report := range reports {
		switch report := report.(type) {
		case *of.MeshRouter:
			s.describe(r, report)
		case *of.MeshDatapath:
			datapathProblem = report.Problem
		case *of.MeshNeighbors:
			r.SetNeighbors(report.Links)
		case *of.MeshLoadAlarm:
			delete(endedAlarms, report.Name)
			mesh.Report(r, report)
		case *of.MeshTraffic, *of.MeshMulticast, *of.MeshRates, *of.MeshNextHops:
			mesh.Report(r, report)
		}
	}
	mesh.SetDatapath(r, datapathProblem)
	for name := range endedAlarms {
		mesh.Report(r, &of.MeshLoadAlarm{InterfaceLoad: of.InterfaceLoad{Name: name}})
	}
}

func (s *Set) describe(r *topology.Router, d *of.MeshRouter) {
	if reflect.DeepEqual(d, &r.Description) || !topology.ValidateAddresses(d) || r.Addr().IsValid() && d.Addresses[0] != r.Addr() {
		return
	}
	detached := s.config.Mesh.Describe(r, d)
	if detached {
		s.config.Mesh.Attach(r)
	}
}

// HandOver makes a local router a remote one, as it is now, until its next master has published it.
func (s *Set) HandOver(r *topology.Router, peers map[string]record.Peer) {
	if r.Attached {
		r.Published = s.recordOf(r, peers)
		r.Remote = true
		s.remotes[r.Addr()] = &remote{Router: r}
		s.config.Mesh.BeginUpdate() // at whose end the watches are placed anew
	}
}

// DropAll takes all remote routers out of the topology.
func (s *Set) DropAll() {
	for a := range s.remotes {
		s.drop(a)
	}
}

func (s *Set) drop(a netip.Addr) {
	s.config.Mesh.Detach(s.remotes[a].Router)
	delete(s.remotes, a)
}
