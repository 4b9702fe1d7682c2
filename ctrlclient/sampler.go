package ctrlclient

import (
	"context"
	"slices"
	"time"

	"meshflow/ctrlclient/internal/report"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

const (
	flowInterval = 100 * time.Millisecond
	slowInterval = 500 * time.Millisecond // for ports, interfaces and talkers
	calmInterval = 2 * time.Second        // for interfaces that are far from an alarm
	maxCookies   = 1024
)

// A sampler reads the counters that one peer wants watched. Reading them here costs the mesh nothing.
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

func newSampler(sw *Switch) sampler {
	return sampler{sw: sw, thresholds: report.Thresholds{Percent: 20, BytesPerSecond: 2000}}
}

// watch keeps what is known of the cookies that stay.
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
	s.cookies, s.flows, s.thresholds = cookies, flows, report.Thresholds{Percent: m.ChangePercent, BytesPerSecond: m.ChangeBytes}
	return nil
}

// sample reads what is due of the wanted reports, and returns the news of those that are open.
func (s *sampler) sample(ctx context.Context, a *agenda, wanted, open of.Reports) (messages []of.Message) {
	var rates []of.MeshRate
	if len(s.cookies) > 0 && a.every(flowInterval, &s.nextFlows) {
		rates = s.sampleFlows()
	}
	if wanted&of.ReportPortRates != 0 && a.every(slowInterval, &s.nextPorts) {
		rates = append(rates, s.samplePorts(open&of.ReportPortRates != 0)...)
	}
	if wanted&of.ReportAlarms != 0 && s.load.Watching() && a.due(s.nextLoad) {
		if s.sampleLoad(ctx) == nil && open&of.ReportAlarms != 0 {
			messages = s.load.Alarms()
		}
		if s.load.Calm() {
			a.every(calmInterval, &s.nextLoad)
		} else {
			a.every(slowInterval, &s.nextLoad)
		}
	}
	if open&of.ReportTraffic != 0 && a.every(slowInterval, &s.nextTraffic) {
		if sample, err := s.sw.config.Mesh.Traffic(ctx); err == nil { // else the datapath has failed, and says so itself
			messages = append(messages, s.traffic.Update(sample, a.now)...)
		}
	}
	if len(rates) > 0 {
		messages = append(messages, &of.MeshRates{Rates: rates})
	}
	return messages
}

func (s *sampler) sampleFlows() (news []of.MeshRate) {
	var counters []of.Counter
	var now time.Time
	s.sw.Inspect(func(p *flowtable.Pipeline) { counters, now = p.CookieCounters(s.cookies), time.Now() })
	for i, cookie := range s.cookies {
		s.flows[i].Sample(counters[i], now)
		if rate, isNews := s.flows[i].Report(s.thresholds); isNews {
			news = append(news, of.MeshRate{Cookie: cookie, BytesPerSecond: rate})
		}
	}
	return news
}

func (s *sampler) samplePorts(tell bool) (news []of.MeshRate) {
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
		r := old[port.PortNo]
		if r == nil {
			r = new(report.Rate)
		}
		s.ports[port.PortNo] = r
		if r.Sample(of.Counter{Packets: port.TxPackets, Bytes: port.TxBytes}, now); !tell {
			continue
		}
		if rate, isNews := r.Report(s.thresholds); isNews {
			news = append(news, of.MeshRate{Port: port.PortNo, BytesPerSecond: rate})
		}
	}
	return news
}

func (s *sampler) sampleLoad(ctx context.Context) error {
	readings, err := s.sw.config.Mesh.Readings(ctx)
	if err == nil {
		s.load.Sample(readings, time.Now())
	}
	return err
}

// presentLoad averages over the time since the last reading. Only without a recent one does it wait.
func (s *sampler) presentLoad(ctx context.Context) (*of.MeshLoad, error) {
	const shortest, longest = 100 * time.Millisecond, 10 * time.Second
	age := time.Since(s.load.ReadAt)
	if age > longest || age < shortest && !s.load.Measured {
		if err := s.sampleLoad(ctx); err != nil {
			return nil, err
		}
		time.Sleep(shortest)
	} else if age < shortest {
		return s.load.Present(), nil
	}
	err := s.sampleLoad(ctx)
	return s.load.Present(), err
}
