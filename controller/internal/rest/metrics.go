package rest

import (
	"cmp"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"meshflow/controller/internal/api"
)

func (s *server) metrics(w http.ResponseWriter, r *http.Request) error {
	mesh, err1 := s.Mesh.Snapshot(r.Context())
	watches, err2 := s.Mesh.Watches(r.Context())
	traffic, err3 := s.Mesh.Traffic(r.Context())
	cluster, err4 := s.Mesh.Cluster(r.Context())
	if err := cmp.Or(err1, err2, err3, err4); err != nil {
		return err
	}
	// A registry for each scrape lets the errors above be the answer, and leaves etcd's metrics out.
	registry := prometheus.NewRegistry()
	registry.MustRegister(scrape{s.Version, mesh, watches, traffic, cluster})
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	return nil
}

// A scrape is one moment's figures, as a Prometheus collector.
type scrape struct {
	version string
	mesh    api.Snapshot
	watches []api.WatchState
	traffic api.Traffic
	cluster api.ClusterState
}

func (scrape) Describe(chan<- *prometheus.Desc) {}

func (s scrape) Collect(out chan<- prometheus.Metric) {
	e := emitter(out)
	e.gauge("controller_info", "The version, and what paths are chosen by.", "version", "metric")(1, s.version, s.mesh.Metric)
	e.stats(s.mesh.Stats)
	e.routers(s.mesh)
	e.links(s.mesh.Links)
	e.traffic(s.traffic)
	e.cluster(s.cluster)
	rate := e.gauge("watch_bytes_per_second", "The rate of a watch that is being measured.", "watch")
	cost := e.counter("watch_messages_total", "Messages that measuring a watch has cost.", "watch")
	for _, w := range s.watches {
		cost(float64(w.Messages), w.ID)
		if w.Problem == "" {
			rate(w.BitsPerSecond/8, w.ID)
		}
	}
}

type emitter chan<- prometheus.Metric

// A series emits one value of a metric.
type series func(value float64, labels ...string)

func (e emitter) series(kind prometheus.ValueType, name, help string, labels []string) series {
	description := prometheus.NewDesc("meshflow_"+name, help, labels, nil)
	return func(value float64, labels ...string) {
		if m, err := prometheus.NewConstMetric(description, kind, value, labels...); err == nil {
			e <- m
		} else {
			e <- prometheus.NewInvalidMetric(description, err)
		}
	}
}

func (e emitter) gauge(name, help string, labels ...string) series {
	return e.series(prometheus.GaugeValue, name, help, labels)
}

func (e emitter) counter(name, help string, labels ...string) series {
	return e.series(prometheus.CounterValue, name, help, labels)
}

func (e emitter) stats(s api.Stats) {
	e.gauge("controller_connections", "Open connections from routers.")(float64(s.Connections))
	messages := e.counter("controller_messages_total", "OpenFlow messages.", "direction")
	messages(float64(s.MessagesSent), "sent")
	messages(float64(s.MessagesReceived), "received")
	bytes := e.counter("controller_bytes_total", "Bytes of OpenFlow messages.", "direction")
	bytes(float64(s.BytesSent), "sent")
	bytes(float64(s.BytesReceived), "received")
	e.counter("controller_refused_total", "Connections and messages that were malformed or over a limit.")(float64(s.Refused))
	e.counter("controller_flow_changes_total", "Flows added, changed or removed.")(float64(s.FlowChanges))
	e.counter("controller_updates_total", "Completed updates of routing.")(float64(s.Updates))
	e.gauge("controller_last_update_seconds", "From the first event of the last update to its last confirmation.")(s.LastUpdateSeconds)
}

func (e emitter) routers(mesh api.Snapshot) {
	routers := e.gauge("routers", "Routers in the graph.", "family", "kind")
	gateways := e.gauge("gateways", "Routers that announce a default route.", "family")
	links := e.gauge("links", "Usable links, one for each direction.", "family")
	for family, c := range count(mesh) {
		routers(float64(c.Programmable), family, "programmable")
		routers(float64(c.Routers-c.Programmable), family, "legacy")
		gateways(float64(c.Gateways), family)
		links(float64(c.Links), family)
	}
	flows := e.gauge("router_flows", "This controller's flows in a programmable router.", "router")
	for _, r := range mesh.Routers {
		if r.Programmable {
			flows(float64(r.Flows), r.Address.String())
		}
	}
}

func (e emitter) links(links []api.Link) {
	for _, m := range []struct {
		name, help string
		scale      float64
		value      func(*api.Link) *float64
	}{
		{"etx", "Expected transmissions for each packet.", 1, func(l *api.Link) *float64 { return &l.ETX }},
		{"loss_ratio", "The share of packets lost.", 1, func(l *api.Link) *float64 { return &l.Loss }},
		{"delay_seconds", "Delay, where it is measured.", 1e-3, func(l *api.Link) *float64 { return l.DelayMs }},
		{"jitter_seconds", "Jitter, where it is measured.", 1e-3, func(l *api.Link) *float64 { return l.JitterMs }},
		{"bytes_per_second", "Traffic, where it is measured.", 1. / 8, func(l *api.Link) *float64 { return l.BitsPerSecond }},
		{"utilisation_ratio", "Traffic as a share of capacity, where that is known.", 1,
			func(l *api.Link) *float64 { return l.Utilisation }},
	} {
		emit := e.gauge("link_"+m.name, m.help, "source", "target")
		for i, l := range links {
			if value := m.value(&links[i]); value != nil {
				emit(*value*m.scale, l.Source.String(), l.Target.String())
			}
		}
	}
}

func (e emitter) traffic(t api.Traffic) {
	moved := map[string]float64{"relief": 0, "contention": 0}
	for _, f := range t.Flows {
		if f.Policy != "" {
			moved[f.Policy]++
		}
	}
	flows := e.gauge("moved_flows", "Flows that a policy keeps off OLSR's path.", "policy")
	for policy, count := range moved {
		flows(count, policy)
	}
	e.gauge("congested", "Airspaces, links, queues and uplinks that are over 80% full.")(float64(len(t.Congested)))
	uplink := e.gauge("uplink_bytes_per_second", "The traffic of a gateway's uplink.", "gateway", "direction")
	for _, g := range t.Gateways {
		if g.Uplink != nil {
			uplink(g.Uplink.Down/8, g.Address.String(), "down")
			uplink(g.Uplink.Up/8, g.Address.String(), "up")
		}
	}
	met := e.gauge("reservation_met", "1 while a reservation holds.", "reservation")
	for _, r := range t.Reservations {
		met(map[bool]float64{true: 1}[r.Problem == ""], r.ID)
	}
}

func (e emitter) cluster(c api.ClusterState) {
	e.gauge("cluster_quorum", "1 while this controller reaches a majority of its store.")(map[bool]float64{true: 1}[c.Quorum])
	routers := e.gauge("cluster_routers", "Routers that a live controller masters.", "controller")
	for _, one := range c.Controllers {
		if one.Alive {
			routers(float64(one.Routers), one.Controller)
		}
	}
}
