package scenario

import (
	"cmp"
	"context"
	"maps"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

// twoUplinks has three clients' routers next to one gateway, and a legacy relay between them and the other.
var twoUplinks = radioLayout{
	links: "A-Near B-Near C-Near A-Relay B-Relay C-Relay Relay-Far", kbps: 54000, controller: "Near", legacy: "Relay",
	clients: "A B C", gateways: "Near Far", uplinkKbps: 4000,
}

// balance makes each client fetch files four at a time, beside connections that stay open throughout.
func balance(ctx context.Context, r *Run) error {
	s := twoUplinks
	s.nat = true
	all, err := r.compare(ctx, s, 3, func(t *trial) error {
		downloads, err := load.Serve(t.internet)
		if err != nil {
			return err
		}
		defer downloads.Stop()
		openIdle := func() {
			for client := range maps.Values(t.client) {
				downloads.Chat(client, t.internet.IPv4)
			}
		}
		openIdle()
		err1 := mesh.Pause(ctx, time.Second)
		for client := range maps.Values(t.client) {
			for _, kilobytes := range []int64{20, 50, 100, 200} {
				downloads.Repeat(client, t.internet.IPv4, 1000*kilobytes)
			}
		}
		err2 := t.awaitOffload(ctx)
		openIdle()
		goodput, err3 := downloads.Watch(ctx, 10*time.Second)
		broken := downloads.Stop()
		t.record("goodput_kbit_s", goodput)
		t.record("broken_connections", float64(len(broken)))
		for _, cause := range broken {
			r.say("%v", cause)
		}
		return cmp.Or(err1, err2, err3)
	})
	if err != nil {
		return err
	}
	gain := all.gain("goodput_kbit_s")
	r.atLeast("goodput_against_olsr", gain, 1.7)
	r.requireEach(all, "relief_s_controller", 0, 2)
	r.requireEach(all, "broken_connections_controller", 0, 0)
	r.summarize("%.2f times OLSR's goodput, relief after %.1f s, and no connection broken",
		gain.median(), all["relief_s_controller"].median())
	return nil
}

// awaitOffload takes at least three seconds, and records when the far uplink began to carry a quarter of its capacity.
func (t *trial) awaitOffload(ctx context.Context) error {
	end := time.Now().Add(3 * time.Second)
	if t.process != nil {
		seconds, err := awaitRate(ctx, t.uplink["Far"].Bytes, t.uplinkKbps/4, 10*time.Second)
		t.record("relief_s", seconds)
		if err != nil {
			return err
		}
	}
	return mesh.Pause(ctx, time.Until(end))
}

// gatewaySaturation offers 1.35 times what one uplink carries, in flows that stay open.
func gatewaySaturation(ctx context.Context, r *Run) error {
	all, err := r.compare(ctx, twoUplinks, 3, func(t *trial) error {
		var flows []load.Flow
		for client := range maps.Values(t.client) {
			flows = append(flows, load.Flow{From: client, To: t.internet, Kbps: t.uplinkKbps * 0.45})
		}
		return withFlows(flows, func(steady *load.Steady) error { return cmp.Or(t.awaitOffload(ctx), t.watchSettled(ctx, steady)) })
	})
	if err != nil {
		return err
	}
	r.requireEach(all, "relief_s_controller", 0, 2)
	r.requireOffload(all, 1.2)
	return nil
}
