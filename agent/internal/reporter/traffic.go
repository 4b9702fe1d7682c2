package reporter

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/uplink"
	of "meshflow/openflow"
)

// A trafficMeter keeps the latest period's rates, which all controllers share.
type trafficMeter struct {
	mu               sync.Mutex
	readAt           time.Time
	latest           *of.MeshTraffic
	uplink4, uplink6 uplinkMeter
}

type uplinkMeter struct {
	kernel.Interface
	measured config.UplinkCapacity
	wireless bool
	foundAt  time.Time
	last     kernel.Traffic
}

func kbps(bytes uint64, period time.Duration) uint32 {
	return uint32(min(float64(bytes)*8/1000/period.Seconds(), math.MaxUint32))
}

// Traffic implements ctrlclient.Mesh.
func (r *Reporter) Traffic(context.Context) (*of.MeshTraffic, error) {
	const shortest = 400 * time.Millisecond
	t := &r.traffic
	t.mu.Lock()
	defer t.mu.Unlock()
	period := time.Since(t.readAt)
	if period < shortest {
		return t.latest, nil
	}
	m := new(of.MeshTraffic)
	t.readAt, t.latest = time.Now(), m
	if r.Hooks.Datapath != nil {
		talkers, err := r.Hooks.Datapath.Talkers()
		if err != nil && r.Hooks.Working() { // a failed datapath counts nothing, and the uplinks still need reporting
			return m, err
		}
		for _, p := range talkers {
			talker := of.MeshTalker{Source: p.Source, Destination: p.Destination, Enters: p.Enters, Own: p.Own, Kbps: kbps(p.Bytes, period)}
			m.Talkers = append(m.Talkers, talker)
		}
	}
	routing := r.Protocols.Routes.Latest()
	for _, main := range routing.MainAddresses {
		if route, found := routing.DefaultRoute(main); found && route.Originator.IsValid() {
			m.Gateways = append(m.Gateways, route.Originator)
		}
		meter := &t.uplink6
		if main.Is4() {
			meter = &t.uplink4
		}
		if r.Uplink.States.Latest().Of(main) == uplink.Announced {
			load := meter.read(r.Uplink.Config(), main, routing.Interfaces, period)
			load.Unwraps = r.Hooks.Working()
			m.Uplinks = append(m.Uplinks, load)
		}
	}
	return m, nil
}

// read leaves the load zero while the uplink cannot be found.
func (u *uplinkMeter) read(c *config.Config, main netip.Addr, table interfaces.Table, period time.Duration) of.MeshUplink {
	const lifetime = 5 * time.Second
	was := u.Index
	if time.Since(u.foundAt) > lifetime {
		name := c.Gateway.Uplink
		if name == "" {
			found, _ := kernel.DefaultUplink(main.Is4(), table.IsMesh)
			name = found.Name
		}
		u.Interface, u.measured, u.foundAt = table.ByName[name], config.UplinkCapacity{}, time.Now()
		if u.Index != 0 {
			sending := measureCapacity(u.Interface, config.Capacity{})
			// Without a shaper for downloads, the one for uploads is a better guess than the cable to the modem.
			receiving := cmp.Or(u.IngressShapedKbps(), sending.whole)
			u.measured = config.UplinkCapacity{Down: config.Rate(receiving), Up: config.Rate(sending.whole)}
			u.wireless = sending.wireless
		}
	}
	capacity := c.Traffic.Uplink
	if capacity.Down == 0 {
		capacity = u.measured
	}
	m := of.MeshUplink{Gateway: main, Routed: c.Traffic.Routed}
	m.DownCapacityKbps, m.UpCapacityKbps = uint32(capacity.Down), uint32(capacity.Up)
	now, err := u.Traffic(u.wireless)
	if err == nil && was == u.Index && period < lifetime && now.RxBytes >= u.last.RxBytes && now.TxBytes >= u.last.TxBytes {
		m.DownKbps, m.UpKbps = kbps(now.RxBytes-u.last.RxBytes, period), kbps(now.TxBytes-u.last.TxBytes, period)
		m.QueuePackets = min(now.QueuePackets, u.last.QueuePackets) // a queue counts only if it has lasted for two readings
	}
	u.last = now
	return m
}
