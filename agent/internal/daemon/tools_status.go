package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/status"
	"meshflow/olsr"
)

var processStart = time.Now()

// A statusSource takes the snapshots that the status interfaces show.
type statusSource struct {
	*daemon
	smartGateways    status.SmartGateways // owned by the mesh's goroutine
	report4, report6 recent[status.Report]
	readings         recent[status.Readings]
}

func (d *daemon) startStatus() {
	t := &d.config.Tools
	if len(t.JSONInfo)+len(t.TxtInfo)+len(t.NetJSON)+len(t.Metrics) == 0 {
		return
	}
	source := &statusSource{daemon: d, smartGateways: status.SmartGateways{}}
	d.mesh.listeners = append(d.mesh.listeners, func(_ *speaker, m olsr.Overheard) { source.smartGateways.Hear(&m.Message, time.Now()) })
	server := status.NewServer(source, t.Allow, d.log)
	for dialect, endpoints := range map[*status.Dialect][]config.Endpoint{
		status.JSONInfo: t.JSONInfo, status.TxtInfo: t.TxtInfo, status.NetJSON: t.NetJSON, status.Metrics: t.Metrics,
	} {
		for _, at := range listenAddresses(endpoints) {
			implied := !slices.Contains(endpoints, config.Endpoint{Port: at.Port(), Addr: at.Addr()})
			d.spawn(endless(func(ctx context.Context) {
				if !implied || d.awaitLoopback(ctx, at.Addr(), dialect) {
					server.Run(ctx, dialect, at)
				}
			}))
		}
	}
}

// listenAddresses spells loopback out, and drops what a wildcard covers.
func listenAddresses(endpoints []config.Endpoint) (distinct []netip.AddrPort) {
	var all []netip.AddrPort
	for _, e := range endpoints {
		all = append(all, netip.AddrPortFrom(cmp.Or(e.Addr, netip.AddrFrom4([4]byte{127, 0, 0, 1})), e.Port), netip.AddrPortFrom(cmp.Or(e.Addr, netip.IPv6Loopback()), e.Port))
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
func (d *daemon) awaitLoopback(ctx context.Context, loopback netip.Addr, dialect *status.Dialect) bool {
	if loopback.Is4() {
		return dialect == status.Metrics || slices.Contains(d.config.Families, "ipv4")
	}
	routed := false
	check := func() { routed = d.mesh.speakerOf(loopback) != nil }
	for wait := time.Second / 4; slices.Contains(d.config.Families, "ipv6") && d.mesh.call(ctx, check) == nil; wait = min(2*wait, rescanInterval) {
		if routed || !rest(ctx, wait) {
			break
		}
	}
	return routed
}

// speakerOf returns the speaker of an address's family, or nil if that does not run.
func (m *mesh) speakerOf(a netip.Addr) *speaker {
	for _, s := range m.speakers {
		if s.router != nil && s.serves(a) {
			return s
		}
	}
	return nil
}

// recent shares a snapshot among the clients of one second, so that no number of them keeps the mesh busy.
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
	r := &status.Report{Version: s.version, PID: os.Getpid(), RouteTable: s.config.RouteTable, RouteProtocol: s.config.RouteProtocol}
	var c *config.Config
	var interfaces map[string]kernel.Interface
	if err := s.mesh.call(ctx, func() {
		c, interfaces, r.Time = s.mesh.config, s.mesh.interfaces, time.Now()
		r.Snapshot = &olsr.Snapshot{Main: family, Config: c.OLSR}
		if speaker := s.mesh.speakerOf(family); speaker != nil {
			r.Snapshot = speaker.router.Snapshot(r.Time)
			r.SmartGateways = s.smartGateways.In(r.Snapshot, r.Time)
		}
	}); err != nil {
		return nil, err
	}
	r.Uptime = r.Time.Sub(processStart)
	r.ConfigChecksum = fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(config.Format(c.Flags()))))
	r.Devices = sync.OnceValue(func() (devices []status.Device) {
		for _, name := range c.Mesh {
			device := status.Device{Interface: olsr.Interface{Name: name}}
			if at := slices.IndexFunc(r.Interfaces, func(i olsr.Interface) bool { return i.Name == name }); at >= 0 {
				device = describeDevice(r.Interfaces[at], interfaces[name], c.OfInterface(name))
			}
			devices = append(devices, device)
		}
		return devices
	})
	return r, nil
}

func describeDevice(running olsr.Interface, i kernel.Interface, own config.Interface) status.Device {
	device := status.Device{Interface: running, Up: true, Wireless: i.Wireless(), Index: i.Index, Destination: cmp.Or(own.Multicast, allRouters)}
	if running.Addr.Is6() {
		return device
	}
	for _, a := range i.Addresses {
		if a.Addr == running.Addr {
			device.Destination = cmp.Or(own.Broadcast, a.Broadcast, netip.AddrFrom4([4]byte{255, 255, 255, 255}))
		}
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
	// The plane runs once the datapath and the channel are there.
	if err := s.plane.call(ctx, func() {}); err != nil {
		return nil, err
	}
	return s.readings.get(func() (*status.Readings, error) {
		state, err1 := s.status(ctx)
		links, err2 := s.neighbors(ctx)
		ports, err3 := s.ports(ctx)
		state.UptimeSeconds = int64(time.Since(processStart).Seconds())
		return &status.Readings{Status: state, Links: links.Neighbors, Ports: ports.Ports}, errors.Join(err1, err2, err3)
	})
}
