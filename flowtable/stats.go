package flowtable

import (
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

// FlowInfo is a flow at one moment. It stays valid while the pipeline changes.
type FlowInfo struct {
	Flow    *Flow
	Counter of.Counter
	Age     time.Duration
}

// Stats returns the flow as OpenFlow shows it.
func (i FlowInfo) Stats() of.FlowStats {
	f := i.Flow
	return of.FlowStats{
		TableID: f.Subtable.Table, Age: of.AgeOf(i.Age), Priority: f.Priority,
		IdleTimeout: f.IdleTimeout, HardTimeout: f.HardTimeout, Flags: f.Flags, Cookie: f.Cookie,
		Counter: i.Counter, Match: of.UnpackMatch(f.match), Instructions: f.Program.instructions,
	}
}

// Flows returns the flows that a filter selects.
func (p *Pipeline) Flows(filter of.FlowFilter, now time.Time) ([]FlowInfo, error) {
	if filter.TableID >= NumTables && filter.TableID != of.TableAll {
		return nil, of.Errorf(of.ErrRequestTable, "no table %d: there are %d", filter.TableID, NumTables)
	}
	match, err := compileMatch(filter.Match)
	if err != nil {
		return nil, err
	}
	return p.describe(p.selectFlows(filter, &match), now), nil
}

func (p *Pipeline) describe(flows []*Flow, now time.Time) []FlowInfo {
	ids := make([]CounterID, len(flows))
	for i, f := range flows {
		ids[i] = f.Counter
	}
	infos := make([]FlowInfo, len(flows))
	for i, u := range p.usage(ids...) {
		infos[i] = FlowInfo{flows[i], u.Counter, now.Sub(p.epoch) - flows[i].created}
	}
	return infos
}

// CookieCounters returns the sum of the flows' counters for each of some sorted cookies.
func (p *Pipeline) CookieCounters(cookies []uint64) []of.Counter {
	var ids []CounterID
	var cookieIndexes []int
	for id := range p.tables {
		for _, s := range p.tables[id].subtables {
			for _, f := range s.flows {
				for ; f != nil; f = f.shadowed {
					if at, wanted := slices.BinarySearch(cookies, f.Cookie); wanted {
						ids = append(ids, f.Counter)
						cookieIndexes = append(cookieIndexes, at)
					}
				}
			}
		}
	}
	sums := make([]of.Counter, len(cookies))
	for i, u := range p.usage(ids...) {
		sums[cookieIndexes[i]].Add(u.Counter)
	}
	return sums
}

// TableStats counts the flows, lookups and matches of each table.
func (p *Pipeline) TableStats() []of.TableStats {
	stats := make([]of.TableStats, NumTables)
	for _, f := range p.describe(p.allFlows(), p.epoch) {
		stats[f.Flow.Subtable.Table].MatchedCount += f.Counter.Packets
	}
	for id := range stats {
		s, t := &stats[id], &p.tables[id]
		s.TableID = uint8(id)
		s.ActiveCount = t.flows
		s.MatchedCount += t.pastMatches
		s.LookupCount = s.MatchedCount + p.usage(CounterID(id))[0].Packets
	}
	return stats
}

// Groups returns one group, or all for GroupAll, in order of id.
func (p *Pipeline) Groups(id uint32, now time.Time) (groups []Group, stats []of.GroupStats) {
	references, _ := p.references()
	for _, g := range selectByID(p.groups, id, of.GroupAll) {
		s := of.GroupStats{
			GroupID: g.GroupID, RefCount: references[g.GroupID],
			Counter: p.usage(g.Counter)[0].Counter, Age: of.AgeOf(now.Sub(g.created)),
		}
		for _, u := range p.usage(g.BucketCounters...) {
			s.Buckets = append(s.Buckets, u.Counter)
		}
		groups = append(groups, *g)
		stats = append(stats, s)
	}
	return groups, stats
}

// Meters returns one meter, or all for MeterAll, in order of id.
func (p *Pipeline) Meters(id uint32, now time.Time) (meters []of.Meter, stats []of.MeterStats) {
	_, references := p.references()
	for _, m := range selectByID(p.meters, id, of.MeterAll) {
		in, bands := p.datapath.MeterUsage(m)
		meters = append(meters, m.Meter)
		stats = append(stats, of.MeterStats{
			MeterID: m.MeterID, FlowCount: references[m.MeterID],
			Counter: in, Age: of.AgeOf(now.Sub(m.created)), Bands: bands[:len(m.Bands)],
		})
	}
	return meters, stats
}

// PortStats returns the counters of one port, or of all for PortAny.
func (p *Pipeline) PortStats(number uint32, now time.Time) (stats []of.PortStats) {
	for _, port := range selectByID(p.ports, number, of.PortAny) {
		rx, tx := p.datapath.PortUsage(port.Number)
		stats = append(stats, of.PortStats{
			PortNo: port.Number, Age: of.AgeOf(now.Sub(port.created)),
			RxPackets: rx.Packets, RxBytes: rx.Bytes, TxPackets: tx.Packets, TxBytes: tx.Bytes,
		})
	}
	return stats
}

func selectByID[T any](items map[uint32]*T, id, all uint32) (picked []*T) {
	for _, key := range slices.Sorted(maps.Keys(items)) {
		if id == all || id == key {
			picked = append(picked, items[key])
		}
	}
	return picked
}
