package olsr

import (
	"maps"

	"meshflow/olsr/wire"
)

// This file notices neighbours that use another metric. Their links carry no route, and nothing else says why.

const maxOtherMetrics = 64

type otherMetric struct {
	Metric
	validUntil instant
}

// OtherMetrics returns the metrics of up to 64 routers in range whose HELLOs show another than this router's.
func (r *Router) OtherMetrics() map[Hop]Metric {
	metrics := map[Hop]Metric{}
	for hop, other := range r.otherMetrics {
		if other.validUntil > r.now && other.Metric != r.config.Metric {
			metrics[hop] = other.Metric
		}
	}
	return metrics
}

// noteMetric takes a HELLO of the other type.
func (r *Router) noteMetric(from Hop, m *wire.Message) {
	if hello, err := m.Hello(); err == nil {
		r.compareMetric(from, m, hello)
	}
}

func (r *Router) compareMetric(from Hop, m *wire.Message, hello wire.Hello) {
	metric := metricOf(m.Type, hello)
	if metric == "" && m.Type != r.helloType() {
		metric = MetricETX // until it lists a link, the usual one
	}
	if metric == "" || metric == r.config.Metric {
		delete(r.otherMetrics, from)
		return
	}
	maps.DeleteFunc(r.otherMetrics, func(hop Hop, other otherMetric) bool { return hop == from || other.validUntil <= r.now })
	if len(r.otherMetrics) < maxOtherMetrics {
		r.otherMetrics[from] = otherMetric{metric, r.now + m.Validity.Duration()}
	}
}

// metricOf returns "" if a HELLO does not tell. The two kinds of ETX differ in which bytes hold the qualities.
func metricOf(t wire.Type, hello wire.Hello) Metric {
	if t == wire.TypeHello {
		return MetricHops
	}
	for _, l := range hello.Links {
		for _, metric := range []Metric{MetricETX, MetricETXEther} {
			if q := metric.decode(l.Quality); q != (quality{}) && metric.encode(q) == l.Quality {
				return metric
			}
		}
	}
	return ""
}
