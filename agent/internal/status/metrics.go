package status

import (
	"bufio"
	"context"
	"fmt"
	"strconv"
	"strings"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/ctrlclient"
)

// Metrics answers in Prometheus' text format.
var Metrics = &Dialect{"metrics", "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n", openMetrics, "# %s\n"}

// Readings are the values from which the metrics are written.
type Readings struct {
	api.Status
	Links []api.Neighbor
	Ports []api.Port
}

func openMetrics(ctx context.Context, source Source, request request) (page, error) {
	if path := strings.Join(request.path, "/"); path != "metrics" && path != "" {
		return nil, notFound
	}
	r, err := source.Readings(ctx)
	return func(w *bufio.Writer) {
		r.daemonMetrics(w)
		r.olsrMetrics(w)
		r.babelMetrics(w)
		r.linkMetrics(w)
		r.portMetrics(w)
	}, err
}

// A series is a list of items, such as links, that have the same metrics under different labels.
type series[T any] struct {
	w      *bufio.Writer
	items  []T
	labels func(T) string
}

// metric writes a counter if its name says so, and a gauge otherwise. A nil value is left out.
func (s series[T]) metric(name, help string, value func(T) any) {
	kind := either(strings.HasSuffix(name, "_total"), "counter", "gauge")
	heading := fmt.Sprintf("# HELP meshflow_%s %s\n# TYPE meshflow_%[1]s %[3]s\n", name, help, kind)
	for _, item := range s.items {
		v := value(item)
		if b, ok := v.(bool); ok {
			v = either(b, 1, 0)
		}
		if v != nil {
			fmt.Fprintf(s.w, "%smeshflow_%s%s %v\n", heading, name, s.labels(item), v)
			heading = ""
		}
	}
}

// labels takes names and values in turn.
func labels(pairs ...string) string {
	var parts []string
	for i := 0; i < len(pairs); i += 2 {
		// Once all is printable, Go escapes just what Prometheus does.
		printable := strings.Map(func(r rune) rune { return either(strconv.IsPrint(r), r, '?') }, pairs[i+1])
		parts = append(parts, pairs[i]+"="+strconv.Quote(printable))
	}
	return either(len(parts) == 0, "", "{"+strings.Join(parts, ",")+"}")
}

// writeOne writes a metric that has a single value.
func writeOne(w *bufio.Writer, name, help string, value any, pairs ...string) {
	series[any]{w, []any{value}, func(any) string { return labels(pairs...) }}.metric(name, help, func(v any) any { return v })
}

func (r *Readings) daemonMetrics(w *bufio.Writer) {
	one := func(name, help string, value any, pairs ...string) { writeOne(w, name, help, value, pairs...) }
	d, f := r.Datapath, r.OpenFlow
	one("build_info", "The daemon's version and datapath id.", 1, "version", r.Version, "datapath_id", d.ID)
	one("uptime_seconds", "Time since the process started.", r.UptimeSeconds)
	one("log_dropped_lines_total", "Log lines that stderr did not take.", r.DroppedLogLines)
	one("unsaved_files", "Files that the daemon cannot write at present.", len(r.Unsaved))
	one("datapath_up", "Whether the BPF datapath runs.", d.Running)
	one("flows", "Flows in the tables.", d.Flows)
	one("flows_limit", "Flows that the tables can hold.", d.MaxFlows)
	one("datapath_cache_misses_total", "Packets that had to search the tables.", d.CacheMisses)
	one("datapath_slow_packets_total", "Packets that the interpreter finished.", d.SlowPackets)
	one("datapath_refused_packets_total", "Packets over the rate limit of the way to the daemon.", d.Refused)
	one("openflow_connections", "Open OpenFlow connections.", f.Connections)
	one("openflow_malformed_total", "OpenFlow messages that did not decode.", f.Malformed)
	one("openflow_refused_total", "Refusals on OpenFlow connections.", f.Refused)
	one("openflow_dropped_packet_ins_total", "Packet-ins that were not sent.", f.DroppedPacketIns)

	series[ctrlclient.ControllerStatus]{w, f.Controllers, func(c ctrlclient.ControllerStatus) string { return labels("target", c.Target) }}.
		metric("controller_up", "Whether the controller is connected.", func(c ctrlclient.ControllerStatus) any { return c.Connected })
	interfaceLabels := func(i api.Interface) string { return labels("interface", i.Name, "role", i.Role, "hook", i.Hook) }
	series[api.Interface]{w, r.Interfaces, interfaceLabels}.
		metric("interface_up", "Whether the interface is in use.", func(i api.Interface) any { return i.State == "up" })
	series[api.Gateway]{w, r.Gateways, func(g api.Gateway) string { return labels("family", g.Family) }}.
		metric("gateway_announced", "Whether the router offers its uplink.", func(g api.Gateway) any { return g.State == "announced" })
}

func (r *Readings) olsrMetrics(w *bufio.Writer) {
	s := series[api.OLSRStatus]{w, r.OLSR, func(o api.OLSRStatus) string { return labels("family", o.Family) }}
	s.metric("olsr_neighbors", "Routers one hop away.", func(o api.OLSRStatus) any { return o.Neighbors })
	s.metric("olsr_routes", "Routes that OLSR has found.", func(o api.OLSRStatus) any { return o.Routes })
	s.metric("olsr_received_packets_total", "OLSR packets received.", func(o api.OLSRStatus) any { return o.PacketsReceived })
	s.metric("olsr_sent_packets_total", "OLSR packets sent.", func(o api.OLSRStatus) any { return o.PacketsSent })
	s.metric("olsr_sent_bytes_total", "OLSR bytes sent.", func(o api.OLSRStatus) any { return o.BytesSent })
	s.metric("olsr_relayed_messages_total", "Messages relayed for others.", func(o api.OLSRStatus) any { return o.Relayed })
	s.metric("olsr_malformed_total", "Malformed packets and messages.", func(o api.OLSRStatus) any { return o.Malformed })
	s.metric("olsr_over_limit_total", "Messages refused by a full table.", func(o api.OLSRStatus) any { return o.OverLimit })
}

func (r *Readings) babelMetrics(w *bufio.Writer) {
	b := r.Babel
	if b == nil {
		return
	}
	writeOne(w, "babel_neighbors", "Links that Babel hears.", b.Neighbors)
	writeOne(w, "babel_routes", "Routes that Babel has selected.", b.Routes)
	writeOne(w, "babel_received_packets_total", "Babel packets received.", b.PacketsReceived)
	writeOne(w, "babel_sent_packets_total", "Babel packets sent.", b.PacketsSent)
	writeOne(w, "babel_sent_bytes_total", "Babel bytes sent.", b.BytesSent)
	writeOne(w, "babel_malformed_total", "Malformed Babel packets.", b.Malformed)
	writeOne(w, "babel_over_limit_total", "Messages refused by a full table.", b.OverLimit)
	writeOne(w, "babel_filtered_total", "Updates that a filter has denied.", b.Filtered)
}

func (r *Readings) linkMetrics(w *bufio.Writer) {
	s := series[api.Neighbor]{w, r.Links, func(n api.Neighbor) string {
		return labels("interface", n.Interface, "neighbor", n.Address.String(), "address", n.LinkAddress.String())
	}}
	scaled := func(x *float64, divisor float64) any {
		if x == nil {
			return nil
		}
		return *x / divisor
	}
	s.metric("link_up", "Whether the routing protocol can use the link.", func(n api.Neighbor) any { return n.ETX != nil })
	s.metric("link_quality_ratio", "Share of the neighbour's packets that arrive here.", func(n api.Neighbor) any { return n.LQ })
	s.metric("link_neighbor_quality_ratio", "Share of our packets that arrive there.", func(n api.Neighbor) any { return n.NLQ })
	s.metric("link_etx", "Expected transmissions for a packet.", func(n api.Neighbor) any { return scaled(n.ETX, 1) })
	s.metric("link_babel_cost", "Babel's cost of the link.", func(n api.Neighbor) any {
		if n.Babel == nil {
			return nil
		}
		return n.Babel.Cost
	})
	s.metric("link_round_trip_seconds", "Round trip of link probes.", func(n api.Neighbor) any { return scaled(n.DelayMs, 1000) })
	s.metric("link_jitter_seconds", "Variation of that round trip.", func(n api.Neighbor) any { return scaled(n.JitterMs, 1000) })

	radio := func(name, help string, value func(*kernel.Radio) any) {
		s.metric(name, help, func(n api.Neighbor) any {
			if n.Radio == nil || n.Radio.Gone {
				return nil
			}
			return value(n.Radio)
		})
	}
	known := func(x float64) any { return either[any](x != 0, x, nil) }
	radio("radio_signal_dbm", "Signal of the neighbour's last frame.", func(r *kernel.Radio) any { return known(float64(r.SignalDBm)) })
	radio("radio_transmit_bits_per_second", "Bitrate towards the neighbour.", func(r *kernel.Radio) any { return known(r.TxMbps * 1e6) })
	radio("radio_receive_bits_per_second", "Bitrate from the neighbour.", func(r *kernel.Radio) any { return known(r.RxMbps * 1e6) })
	radio("radio_capacity_bits_per_second", "Estimated throughput towards the neighbour.",
		func(r *kernel.Radio) any { return known(float64(r.CapacityKbps) * 1e3) })
	radio("radio_retries_total", "Frames sent again.", func(r *kernel.Radio) any { return uint32(r.TxRetries) })
	radio("radio_failed_total", "Frames given up.", func(r *kernel.Radio) any { return uint32(r.TxFailed) })
}

func (r *Readings) portMetrics(w *bufio.Writer) {
	s := series[api.Port]{w, r.Ports, func(p api.Port) string {
		neighbor := either(p.Neighbor.IsValid(), p.Neighbor.String(), "")
		return labels("port", fmt.Sprint(p.Number), "interface", p.Interface, "neighbor", neighbor)
	}}
	s.metric("port_up", "Whether the OpenFlow port is live.", func(p api.Port) any { return p.Up })
	s.metric("port_received_packets_total", "Packets from the port.", func(p api.Port) any { return p.RxPackets })
	s.metric("port_received_bytes_total", "Bytes from the port.", func(p api.Port) any { return p.RxBytes })
	s.metric("port_sent_packets_total", "Packets to the port.", func(p api.Port) any { return p.TxPackets })
	s.metric("port_sent_bytes_total", "Bytes to the port.", func(p api.Port) any { return p.TxBytes })
}
