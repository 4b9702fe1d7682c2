package plugins

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/status"
	"meshflow/olsr"
)

// A statusSource takes the snapshots that the status interfaces show.
type statusSource struct {
	*Plugins
	smartGateways    status.SmartGateways // owned by OLSR's goroutine
	report4, report6 recent[status.Report]
	readings         recent[status.Readings]
}

func (p *Plugins) addInfoServers() {
	t := &p.config.Tools
	if len(t.JSONInfo)+len(t.TxtInfo)+len(t.NetJSON)+len(t.Metrics) == 0 {
		return
	}
	source := &statusSource{Plugins: p, smartGateways: status.SmartGateways{}}
	p.in.Listen(func(_ *olsrv1.Protocol, m olsr.Overheard) { source.smartGateways.Hear(&m.Message, time.Now()) })
	server := status.NewServer(source, t.Allow, p.log)
	for dialect, endpoints := range map[*status.Dialect][]config.Endpoint{
		status.JSONInfo: t.JSONInfo, status.TxtInfo: t.TxtInfo, status.NetJSON: t.NetJSON, status.Metrics: t.Metrics,
	} {
		for _, at := range listenAddresses(endpoints) {
			implied := !slices.Contains(endpoints, config.Endpoint{Port: at.Port(), Addr: at.Addr()})
			p.tasks = append(p.tasks, func(ctx context.Context) {
				if !implied || p.awaitLoopback(ctx, at.Addr(), dialect) {
					server.Run(ctx, dialect, at)
				}
			})
		}
	}
}

// listenAddresses spells loopback out, and drops what a wildcard covers.
func listenAddresses(endpoints []config.Endpoint) (distinct []netip.AddrPort) {
	var all []netip.AddrPort
	for _, e := range endpoints {
		for _, loopback := range []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()} {
			all = append(all, netip.AddrPortFrom(cmp.Or(e.Addr, loopback), e.Port))
		}
	}
	for _, at := range all {
		wildcard := netip.AddrPortFrom(netip.PrefixFrom(at.Addr(), 0).Masked().Addr(), at.Port())
		if !slices.Contains(distinct, at) && (at == wildcard || !slices.Contains(all, wildcard)) {
			distinct = append(distinct, at)
		}
	}
	return distinct
}

// awaitLoopback reports whether to listen on a loopback address that no setting names. As with
// olsrd, ::1 is closed unless IPv6 is routed: a client of "localhost" would get empty tables there.
func (p *Plugins) awaitLoopback(ctx context.Context, loopback netip.Addr, dialect *status.Dialect) bool {
	if loopback.Is4() {
		return dialect == status.Metrics || slices.Contains(p.config.Families, "ipv4")
	}
	routed := false
	check := func(o *olsrv1.Protocol) { routed = o.Speaker(loopback) != nil }
	for wait := time.Second / 4; slices.Contains(p.config.Families, "ipv6"); wait = min(2*wait, interfaces.RetryInterval) {
		if p.in.OLSR(ctx, check) != nil || routed || !actor.Sleep(ctx, wait) {
			break
		}
	}
	return routed
}

// recent shares a snapshot among the clients of one second, so that no number of them keeps OLSR busy.
type recent[T any] struct {
	mu    sync.Mutex
	value *T
}

func (r *recent[T]) get(take func() (*T, error)) (*T, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.value != nil {
		return r.value, nil
	}
	value, err := take()
	if err != nil {
		return nil, err
	}
	r.value = value
	time.AfterFunc(time.Second, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.value = nil
	})
	return value, nil
}

func (s *statusSource) Report(ctx context.Context, ipv6 bool) (*status.Report, error) {
	if ipv6 {
		return s.report6.get(func() (*status.Report, error) { return s.takeReport(ctx, netip.IPv6Unspecified()) })
	}
	return s.report4.get(func() (*status.Report, error) { return s.takeReport(ctx, netip.IPv4Unspecified()) })
}

func (s *statusSource) takeReport(ctx context.Context, family netip.Addr) (*status.Report, error) {
	r := &status.Report{Version: s.in.Version, PID: os.Getpid(), RouteTable: s.config.RouteTable, RouteProtocol: s.config.RouteProtocol}
	var c *config.Config
	var table interfaces.Table
	destinations := map[string]netip.Addr{}
	err := s.in.OLSR(ctx, func(p *olsrv1.Protocol) {
		c, table, r.Time = p.Config, p.Interfaces, time.Now()
		r.Snapshot = &olsr.Snapshot{Main: family, Config: c.OLSR}
		if speaker := p.Speaker(family); speaker != nil {
			r.Snapshot = speaker.Snapshot(r.Time)
			r.SmartGateways = s.smartGateways.In(r.Snapshot, r.Time)
		}
		for _, i := range r.Interfaces {
			destinations[i.Name] = p.Endpoint(i.Name, family).Destination.Addr()
		}
	})
	if err != nil {
		return nil, err
	}
	r.Uptime = r.Time.Sub(s.in.Started)
	r.ConfigChecksum = fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(config.Format(c.Flags()))))
	r.Devices = sync.OnceValue(func() (devices []status.Device) {
		for _, link := range table.Mesh {
			for _, name := range table.Names[link] {
				device := status.Device{Interface: olsr.Interface{Name: name}}
				if at := slices.IndexFunc(r.Interfaces, func(i olsr.Interface) bool { return i.Name == name }); at >= 0 {
					device = describeDevice(r.Interfaces[at], table.ByName[link], destinations[name])
				}
				devices = append(devices, device)
			}
		}
		return devices
	})
	return r, nil
}

func describeDevice(running olsr.Interface, i kernel.Interface, destination netip.Addr) status.Device {
	device := status.Device{Interface: running, Up: true, Wireless: i.Wireless(), Index: i.Index, Destination: destination}
	if running.Addr.Is6() {
		return device
	}
	addresses, _ := (&net.Interface{Index: i.Index}).Addrs() // the mask is only for show
	for _, a := range addresses {
		if network, ok := a.(*net.IPNet); ok && network.IP.Equal(running.Addr.AsSlice()) {
			device.Netmask, _ = netip.AddrFromSlice(network.Mask)
		}
	}
	return device
}

func (s *statusSource) Readings(ctx context.Context) (*status.Readings, error) {
	return s.readings.get(func() (*status.Readings, error) { return s.in.Readings(ctx) })
}
