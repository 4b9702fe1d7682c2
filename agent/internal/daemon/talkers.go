package daemon

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	of "meshflow/openflow"
)

// A trafficMeter keeps the latest period's rates, which all controllers share.
type trafficMeter struct {
	mu      sync.Mutex
	readAt  time.Time
	latest  *of.MeshTraffic
	uplinks [2]uplinkMeter // IPv4 and IPv6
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

func (r *reporter) Traffic(context.Context) (*of.MeshTraffic, error) {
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
	if r.datapath != nil {
		talkers, err := r.datapath.Talkers()
		if err != nil && r.plane.unwraps.Load() { // a failed datapath counts nothing, and the uplinks still need reporting
			return m, err
		}
		for _, p := range talkers {
			m.Talkers = append(m.Talkers, of.MeshTalker{Source: p.Source, Destination: p.Destination, Enters: p.Enters, Own: p.Own, Kbps: kbps(p.Bytes, period)})
		}
	}
	now := r.exits.latest.Load()
	for _, f := range now.families {
		if route, ok := f.defaultRoute(); ok && route.Originator.IsValid() {
			m.Gateways = append(m.Gateways, route.Originator)
		}
		if c, offers := r.gateway.offers(f.main); offers {
			uplink := t.uplinks[familyIndex(f.main)].read(c, f.main, now.interfaces, period)
			uplink.Unwraps = r.plane.unwraps.Load()
			m.Uplinks = append(m.Uplinks, uplink)
		}
	}
	return m, nil
}

func familyIndex(a netip.Addr) int {
	return slices.IndexFunc(families, func(f addressFamily) bool { return f.everything.Contains(a) })
}

// read leaves the load zero while the uplink cannot be found.
func (u *uplinkMeter) read(c *config.Config, main netip.Addr, interfaces map[string]kernel.Interface, period time.Duration) of.MeshUplink {
	const lifetime = 5 * time.Second
	was := u.Index
	if time.Since(u.foundAt) > lifetime {
		name := c.Gateway.Uplink
		if name == "" {
			found, _ := kernel.DefaultUplink(main.Is4(), c.Mesh)
			name = found.Name
		}
		u.Interface, u.measured, u.foundAt = interfaces[name], config.UplinkCapacity{}, time.Now()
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
	m := of.MeshUplink{Gateway: main, Routed: c.Traffic.Routed, DownCapacityKbps: uint32(capacity.Down), UpCapacityKbps: uint32(capacity.Up)}
	now, err := readTraffic(u.Interface, u.wireless)
	if err == nil && was == u.Index && period < lifetime && now.RxBytes >= u.last.RxBytes && now.TxBytes >= u.last.TxBytes {
		m.DownKbps, m.UpKbps = kbps(now.RxBytes-u.last.RxBytes, period), kbps(now.TxBytes-u.last.TxBytes, period)
		m.QueuePackets = min(now.QueuePackets, u.last.QueuePackets) // only a standing one
	}
	u.last = now
	return m
}
