package scenario

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/netip"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// The same bursts go to one port for each way of measuring them.
var monitorModes = []struct {
	name, mode string
	interval   float64
}{{"one_second_polling", "fixed", 1}, {"adaptive_polling", "adaptive", 0}, {"push", "push", 0}}

const (
	monitorPeriod = 50 * time.Second // within what a watch's history holds
	burstPayload  = 958
	burstFrame    = burstPayload + 14 + 20 + 8
)

// A rateSample is a rate that holds from some time on.
type rateSample struct {
	At            time.Time
	BitsPerSecond float64 `json:"bits_per_second"`
}

type watchState struct {
	ID       string
	Messages float64
	History  []rateSample
}

func monitor(ctx context.Context, r *Run) error {
	return withMesh(ctx, topology.Grid(3, 1), r.Hook, func(m *mesh.Mesh) error {
		source, host := m.Nodes[0], m.Nodes[2]
		if err := startWatches(ctx, m, source, host); err != nil {
			return err
		}
		before, err1 := watches(host)
		truth, err2 := sendBursts(ctx, source, host, r.Seed)
		after, err3 := watches(host)
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		messages, errs := map[string]float64{}, map[string]float64{}
		for _, w := range monitorModes {
			messages[w.name] = after[w.name].Messages - before[w.name].Messages
			errs[w.name] = rmsError(truth, after[w.name].History) / 1000
			r.figure(w.name+"_messages", messages[w.name])
			r.figure(w.name+"_rms_error_kbit_s", errs[w.name])
		}
		share := messages["push"] / messages["one_second_polling"]
		errorShare := errs["push"] / errs["one_second_polling"]
		r.atMost("push_messages_against_polling", samples{share}, 0.25)
		r.atMost("push_error_against_polling", samples{errorShare}, 1)
		r.summarize("pushed reports take %.0f%% of the messages of one-second polling, with %.0f%% of its error", 100*share, 100*errorShare)
		return nil
	})
}

func startWatches(ctx context.Context, m *mesh.Mesh, source, host *mesh.Node) error {
	if err := forEach(m.Nodes, func(n *mesh.Node) error { return n.StartDaemon("meshflow", "--discovery-trust", "any") }); err != nil {
		return err
	}
	if _, err := host.StartController(); err != nil {
		return err
	}
	if err := m.Await(ctx, time.Minute, func() error { return errors.Join(host.Controls(len(m.Nodes)), m.Converged()) }); err != nil {
		return err
	}
	for i, w := range monitorModes {
		if err := host.API(http.MethodPost, "/api/v1/watches", map[string]any{
			"id": w.name, "kind": "flow", "source": fmt.Sprint(source.IPv4, "/32"), "destination": fmt.Sprint(host.IPv4, "/32"),
			"protocol": "udp", "port": mesh.StreamPort + i, "mode": w.mode, "interval_seconds": w.interval,
		}, nil); err != nil {
			return err
		}
	}
	return mesh.Pause(ctx, 2*time.Second)
}

func watches(host *mesh.Node) (map[string]watchState, error) {
	var answer struct{ Watches []watchState }
	err := host.API(http.MethodGet, "/api/v1/watches", nil, &answer)
	byID := map[string]watchState{}
	for _, w := range answer.Watches {
		byID[w.ID] = w
	}
	return byID, err
}

// sendBursts alternates silence with 1 to 4 Mbit/s, each for 1 to 6 s. The last sample that it returns marks the end.
func sendBursts(ctx context.Context, source, sink *mesh.Node, seed uint64) (truth []rateSample, err error) {
	var socket *net.UDPConn
	if err := source.Do(func() (err error) { socket, err = net.ListenUDP("udp4", nil); return err }); err != nil {
		return nil, err
	}
	defer socket.Close()
	random := newRandom(seed)
	payload := make([]byte, burstPayload)
	for end := time.Now().Add(monitorPeriod); time.Now().Before(end) && err == nil; {
		now := rateSample{time.Now(), float64(1-len(truth)%2) * (1e6 + 3e6*random.Float64())}
		truth = append(truth, now)
		length := min(time.Second+time.Duration(random.Int64N(int64(5*time.Second))), time.Until(end))
		for sent := 0.0; time.Since(now.At) < length && err == nil; {
			for ; sent < now.BitsPerSecond*time.Since(now.At).Seconds(); sent += 8 * burstFrame {
				for i := range monitorModes {
					_, err = socket.WriteToUDPAddrPort(payload, netip.AddrPortFrom(sink.IPv4, uint16(mesh.StreamPort+i)))
				}
			}
			err = errors.Join(err, mesh.Pause(ctx, 2*time.Millisecond))
		}
	}
	return append(truth, rateSample{At: time.Now()}), err
}

// rmsError compares the true rate with what the controller showed at the time.
func rmsError(truth, reported []rateSample) float64 {
	rate := func(rates []rateSample, at time.Time) (bits float64) {
		for _, l := range rates {
			if !l.At.After(at) {
				bits = l.BitsPerSecond
			}
		}
		return bits
	}
	var squares samples
	for at := truth[0].At; at.Before(truth[len(truth)-1].At); at = at.Add(10 * time.Millisecond) {
		difference := rate(truth, at) - rate(reported, at)
		squares = append(squares, difference*difference)
	}
	return math.Sqrt(squares.mean())
}
