package babel

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"meshflow/babel/internal/wire"
)

// This file carries a router's state over a restart, so that its neighbours notice nothing.

const (
	stateVersion = 1
	// Older state gives only the sequence number.
	maxStateAge = 2 * time.Minute
	// inheritTime is how long the router still announces what it did before, while its owner finds that out anew.
	inheritTime = 5 * time.Second
	// seqnoMargin covers the requests that may have raised the seqno between the last Save and a crash.
	seqnoMargin = 16
)

type savedState struct {
	Version    int              `json:"version"`
	Seqno      uint16           `json:"seqno"`
	Interfaces []savedInterface `json:"interfaces"`
	Entries    []savedEntry     `json:"entries"`
}

type savedInterface struct {
	Name       string          `json:"name"`
	LinkLocal  netip.Addr      `json:"link_local"`
	HelloSeqno uint16          `json:"hello_seqno"`
	Neighbors  []savedNeighbor `json:"neighbors,omitempty"`
}

type savedNeighbor struct {
	Address         netip.Addr `json:"address"`
	RouterID        RouterID   `json:"router_id"`
	Arrived         uint32     `json:"arrived"`
	Hellos          int        `json:"hellos"`
	HelloIntervalMs int64      `json:"hello_interval_ms"`
	TxCost          uint16     `json:"tx_cost"`
	RTTUs           int64      `json:"rtt_us,omitempty"`
	PathMTU         int        `json:"path_mtu,omitempty"`
}

type savedEntry struct {
	Destination
	Own      *savedOrigin    `json:"own,omitempty"`
	Selected *savedRoute     `json:"selected,omitempty"`
	Sources  []savedDistance `json:"sources,omitempty"`
}

type savedOrigin struct {
	Metric        uint16 `json:"metric"`
	Redistributed bool   `json:"redistributed,omitempty"`
}

type savedDistance struct {
	RouterID RouterID `json:"router_id"`
	Seqno    uint16   `json:"seqno"`
	Metric   uint16   `json:"metric"`
}

type savedRoute struct {
	Hop
	savedDistance
	NextHop    netip.Addr `json:"next_hop"`
	IntervalMs int64      `json:"interval_ms"`
}

// Save returns the state for Resume, as JSON. The router-id is the owner's to keep.
func (r *Router) Save() []byte {
	state := savedState{Version: stateVersion, Seqno: r.seqno, Entries: make([]savedEntry, 0, len(r.entries))}
	for _, i := range r.interfaces {
		saved := savedInterface{Name: i.Name, LinkLocal: i.LinkLocal, HelloSeqno: i.helloSeqno}
		for _, n := range i.neighbors {
			h := n.history()
			saved.Neighbors = append(saved.Neighbors, savedNeighbor{
				n.Neighbor, n.id, h.arrived, h.length, h.interval.Milliseconds(), uint16(n.txCost), n.timing.rtt.Microseconds(), n.pathMTU,
			})
		}
		state.Interfaces = append(state.Interfaces, saved)
	}
	for _, e := range r.entries {
		state.Entries = append(state.Entries, e.saved())
	}
	text, _ := json.Marshal(state) // every field can be encoded
	return text
}

func (e *entry) saved() savedEntry {
	saved := savedEntry{Destination: e.Destination}
	if e.origin != nil {
		saved.Own = &savedOrigin{uint16(min(e.origin.Metric, Infinity)), e.origin.Redistributed}
	}
	if rt := e.selected; rt != nil {
		saved.Selected = &savedRoute{rt.neighbor.Hop, savedDistance{rt.id, rt.seqno, rt.advertised}, rt.nextHop, int64(rt.intervalMs)}
	}
	for _, s := range e.sources {
		saved.Sources = append(saved.Sources, savedDistance{s.id, s.seqno, uint16(s.metric)})
	}
	return saved
}

// Resume carries on from a state that was saved some time ago. It follows the first SetInterfaces, and comes before the first Tick.
func (r *Router) Resume(text []byte, age time.Duration, now time.Time) error {
	r.setTime(now)
	var state savedState
	if err := json.Unmarshal(text, &state); err != nil {
		return err
	}
	if state.Version != stateVersion {
		return fmt.Errorf("version %d is not %d", state.Version, stateVersion)
	}
	r.seqno = state.Seqno + seqnoMargin
	if age > maxStateAge {
		return nil
	}
	for _, saved := range state.Interfaces {
		if i := r.byName[saved.Name]; i != nil && i.LinkLocal == saved.LinkLocal {
			r.resumeInterface(i, saved, age)
		}
	}
	for _, saved := range state.Entries[:min(len(state.Entries), maxDestinations)] {
		if checkDestination(saved.Destination) == nil {
			r.resumeEntry(r.addEntry(saved.Destination), saved)
		}
	}
	r.changed = true
	r.reselect()
	return nil
}

func (r *Router) resumeInterface(i *iface, saved savedInterface, age time.Duration) {
	// Hellos may have been sent since the state was saved. A seqno that is a little low does no harm, but a high one counts as loss.
	const margin = 2
	i.helloSeqno = saved.HelloSeqno + uint16(max(age/i.HelloInterval-margin, 0))
	i.isNew, i.retractsDenied = false, true
	for _, old := range saved.Neighbors {
		interval := time.Duration(old.HelloIntervalMs) * time.Millisecond
		n, err := r.findOrAddNeighbor(i, old.Address)
		if err != nil || interval <= 0 {
			continue
		}
		length := min(max(old.Hellos, 1), historySize)
		n.hellos[0] = history{arrived: old.Arrived, length: length, interval: interval, overdue: r.now + interval*3/2, resumed: true}
		n.id, n.txCost, n.ihuExpires = old.RouterID, int(old.TxCost), r.now+n.ihuHoldTime(hellosPerIHU*interval)
		n.timing.rtt, n.pathMTU = time.Duration(old.RTTUs)*time.Microsecond, old.PathMTU
		r.updateCost(n)
		r.wakeAt(n.deadline())
	}
}

func (r *Router) resumeEntry(e *entry, saved savedEntry) {
	r.markDirty(e)
	for _, s := range saved.Sources[:min(len(saved.Sources), maxSources)] {
		e.noteAdvertised(advertisement{id: s.RouterID, seqno: s.Seqno, metric: int(s.Metric)}, r.now+leastSourceTime)
	}
	if saved.Own != nil && e.origin == nil {
		e.origin, e.inheritedUntil = &Origin{e.Destination, int(saved.Own.Metric), saved.Own.Redistributed}, r.now+inheritTime
	}
	old := saved.Selected
	if old == nil {
		return
	}
	// The neighbours hold this route, and must hear of it if it cannot be resumed.
	e.advertised = advertisement{id: old.RouterID, seqno: old.Seqno, metric: int(old.Metric)}
	n := r.neighbors[old.Hop]
	if n == nil {
		return
	}
	if _, rt, err := r.findOrAddRoute(n, e.Destination); err == nil {
		interval := time.Duration(old.IntervalMs) * time.Millisecond
		*rt = route{
			neighbor: n, nextHop: old.NextHop, id: old.RouterID, seqno: old.Seqno, advertised: old.Metric,
			added: asMetric(r.in.apply(e.Destination, old.RouterID, n.Hop)), intervalMs: uint32(old.IntervalMs),
			expires: r.now + max(holdTime(interval), 1),
		}
		e.selected, e.reported.RouterID = rt, rt.id
		e.advertised = r.advertisementOf(e)
		// The neighbour may have retracted it meanwhile, and would not say so again.
		r.sendTo(n, wire.RouteRequest{Destination: wire.Destination(e.Destination)})
	}
}
