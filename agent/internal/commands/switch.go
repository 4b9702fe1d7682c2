package commands

import (
	"context"
	"fmt"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/ports"
	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	of "meshflow/openflow"
)

// PortList serves `meshflow ports`.
func (h *Handler) PortList(ctx context.Context) (api.Ports, error) {
	err := h.AwaitReady(ctx)
	neighbors := h.Ports.Snapshots.Latest().Ports
	out := api.Ports{Ports: []api.Port{}}
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) {
		for _, s := range p.PortStats(of.PortAny, time.Now()) {
			port, _ := p.Port(s.PortNo)
			one := api.Port{
				Number: s.PortNo, Kind: "switch", Interface: port.Name, Up: port.Describe().State == of.PortStateLive,
				RxPackets: s.RxPackets, RxBytes: s.RxBytes, TxPackets: s.TxPackets, TxBytes: s.TxBytes,
			}
			if at := slices.IndexFunc(neighbors, func(n ports.Neighbor) bool { return n.Number == s.PortNo }); at >= 0 {
				n := neighbors[at]
				one.Kind, one.Interface = "neighbor", n.Interface
				one.Neighbor, one.Addresses = n.Router, n.Addresses
				if n.MAC != (ports.MAC{}) {
					one.MAC = n.MAC.String()
				}
			} else if flowtable.IsNeighbor(s.PortNo) { // newer than the snapshot
				continue
			}
			out.Ports = append(out.Ports, one)
		}
	})
	return out, err
}

func (h *Handler) takesSlowPath(f flowtable.FlowInfo) bool {
	return h.Hooks.Datapath != nil && h.Hooks.Datapath.NeedsDaemon(f.Flow)
}

func formatFlow(f flowtable.FlowInfo, slowPath bool) api.Flow {
	s := f.Stats()
	flow := api.Flow{
		Table: s.TableID, Priority: s.Priority, Cookie: fmt.Sprintf("%#x", s.Cookie),
		Match: ofsyntax.Match(s.Match), Actions: ofsyntax.Instructions(s.Instructions), Text: ofsyntax.Flow(s),
		Traffic: api.Traffic(s.Counter), DurationSeconds: rounded(f.Age.Seconds()),
		IdleTimeout: s.IdleTimeout, HardTimeout: s.HardTimeout, Owner: "operator", SlowPath: slowPath,
	}
	if f.Flow.Owner == flowtable.Controller {
		flow.Owner = "controller"
	}
	return flow
}

func (h *Handler) groups() api.Groups {
	out := api.Groups{Groups: []api.Group{}}
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) {
		groups, stats := p.Groups(of.GroupAll, time.Now())
		for i, g := range groups {
			group := api.Group{ID: g.GroupID, Type: ofsyntax.GroupType(g.Type), Buckets: []api.Bucket{}}
			group.Traffic = api.Traffic(stats[i].Counter)
			for j, b := range g.Buckets {
				bucket := api.Bucket{Text: ofsyntax.Bucket(g.Type, b), Live: g.Live[j], Traffic: api.Traffic(stats[i].Buckets[j])}
				group.Buckets = append(group.Buckets, bucket)
			}
			out.Groups = append(out.Groups, group)
		}
	})
	return out
}

func (h *Handler) meters() api.Meters {
	out := api.Meters{Meters: []api.Meter{}}
	h.Channel.Switch.Inspect(func(p *flowtable.Pipeline) {
		meters, stats := p.Meters(of.MeterAll, time.Now())
		for i, m := range meters {
			meter := api.Meter{ID: m.MeterID, Unit: "kbps", Flows: stats[i].FlowCount, Bands: []api.Band{}}
			meter.Traffic = api.Traffic(stats[i].Counter)
			if m.Flags&of.MeterPktps != 0 {
				meter.Unit = "pktps"
			}
			for j, b := range m.Bands {
				band := api.Band{Type: "drop", Rate: b.Rate, Burst: b.BurstSize, Traffic: api.Traffic(stats[i].Bands[j])}
				if b.Type == of.BandDSCPRemark {
					band.Type = "dscp_remark"
				}
				meter.Bands = append(meter.Bands, band)
			}
			out.Meters = append(out.Meters, meter)
		}
	})
	return out
}
