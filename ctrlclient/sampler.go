package ctrlclient

import (
	"cmp"
	"context"
	"slices"
	"time"

	"meshflow/ctrlclient/internal/report"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

const (
	flowInterval    = 100 * time.Millisecond
	slowInterval    = 500 * time.Millisecond // for ports, interfaces and talkers
	lowLoadInterval = 2 * time.Second        // for interfaces that are far from an alarm
	maxCookies      = 1024
)

// A sampler reads the counters that one peer wants watched. Unlike polling by the peer, that sends nothing over the mesh.
type sampler struct {
	sw         *Switch
	thresholds report.Thresholds
	cookies    []uint64 // sorted
	flows      []report.Rate
	ports      map[uint32]*report.Rate
	load       report.Load
	traffic    report.Traffic

	nextFlows, nextPorts, nextLoad, nextTraffic time.Time
}

var defaultThresholds = report.Thresholds{Percent: 20, BytesPerSecond: 2000}

// watch replaces the watched cookies, and keeps the rate estimates of those that stay.
func (s *sampler) watch(m *of.MeshRateWatch) error {
	cookies := slices.Compact(slices.Sorted(slices.Values(m.Cookies)))
	if len(cookies) > maxCookies {
		return of.Errorf(of.ErrBadLength, "%d cookies exceed the limit of %d", len(cookies), maxCookies)
	}
	flows := make([]report.Rate, len(cookies))
	for i, cookie := range cookies {
		if at, known := slices.BinarySearch(s.cookies, cookie); known {
			flows[i] = s.flows[at]
		}
	}
	s.cookies, s.flows = cookies, flows
	s.thresholds = report.Thresholds{Percent: m.ChangePercent, BytesPerSecond: m.ChangeBytes}
	return nil
}

// sample reads the counters that are due for the wanted reports. It returns messages only for those that are not held off.
func (s *sampler) sample(ctx context.Context, sched *schedule, wanted, notHeld of.Reports) (messages []of.Message) {
	var rates []of.MeshRate
	if len(s.cookies) > 0 && sched.every(flowInterval, &s.nextFlows) {
		rates = s.sampleFlows()
	}
	if wanted&of.ReportPortRates != 0 && sched.every(slowInterval, &s.nextPorts) {
		rates = append(rates, s.samplePorts(notHeld&of.ReportPortRates != 0)...)
	}
	if wanted&of.ReportAlarms != 0 && s.load.Watching() && sched.due(s.nextLoad) {
		if s.sampleLoad(ctx) == nil && notHeld&of.ReportAlarms != 0 {
			messages = s.load.Alarms()
		}
		interval := slowInterval
		if s.load.FarFromAlarm() {
			interval = lowLoadInterval
		}
		sched.every(interval, &s.nextLoad)
	}
	if notHeld&of.ReportTraffic != 0 && sched.every(slowInterval, &s.nextTraffic) {
		if sample, err := s.sw.config.Mesh.Traffic(ctx); err == nil { // a failed datapath is reported elsewhere
			messages = append(messages, s.traffic.Update(sample, sched.now)...)
		}
	}
	if len(rates) > 0 {
		messages = append(messages, &of.MeshRates{Rates: rates})
	}
	return messages
}

func (s *sampler) sampleFlows() (changes []of.MeshRate) {
	var counters []of.Counter
	var now time.Time
	s.sw.Inspect(func(p *flowtable.Pipeline) { counters, now = p.CookieCounters(s.cookies), time.Now() })
	for i, cookie := range s.cookies {
		s.flows[i].Sample(counters[i], now)
		if rate, changed := s.flows[i].Report(s.thresholds); changed {
			changes = append(changes, of.MeshRate{Cookie: cookie, BytesPerSecond: rate})
		}
	}
	return changes
}

func (s *sampler) samplePorts(send bool) (changes []of.MeshRate) {
	var stats []of.PortStats
	var now time.Time
	s.sw.Inspect(func(p *flowtable.Pipeline) {
		now = time.Now()
		stats = p.PortStats(of.PortAny, now)
	})
	old := s.ports
	s.ports = make(map[uint32]*report.Rate, len(stats))
	for _, port := range stats {
		if !flowtable.IsNeighbor(port.PortNo) {
			continue
		}
		r := cmp.Or(old[port.PortNo], new(report.Rate))
		s.ports[port.PortNo] = r
		r.Sample(of.Counter{Packets: port.TxPackets, Bytes: port.TxBytes}, now)
		if !send {
			continue
		}
		if rate, changed := r.Report(s.thresholds); changed {
			changes = append(changes, of.MeshRate{Port: port.PortNo, BytesPerSecond: rate})
		}
	}
	return changes
}

func (s *sampler) sampleLoad(ctx context.Context) error {
	readings, err := s.sw.config.Mesh.Readings(ctx)
	if err == nil {
		s.load.Sample(readings, time.Now())
	}
	return err
}

// currentLoad averages over the time since the last reading. Only without a recent one does it wait.
func (s *sampler) currentLoad(ctx context.Context) (*of.MeshLoad, error) {
	const shortest, longest = 100 * time.Millisecond, 10 * time.Second
	age := time.Since(s.load.ReadAt)
	if age > longest || age < shortest && !s.load.Measured {
		if err := s.sampleLoad(ctx); err != nil {
			return nil, err
		}
		time.Sleep(shortest)
	} else if age < shortest {
		return s.load.Current(), nil
	}
	err := s.sampleLoad(ctx)
	return s.load.Current(), err
}
