package scenario

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

// twoUplinks has three clients' routers next to one gateway, and a legacy relay between them and the other.
var twoUplinks = site{
	links: "A-Near B-Near C-Near A-Relay B-Relay C-Relay Relay-Far", kbps: 54000, controller: "Near", legacy: "Relay",
	clients: "A B C", gateways: "Near Far", uplinkKbps: 4000,
}

// balance has each client fetch files four at a time, beside connections that stay open throughout.
func balance(ctx context.Context, r *Run) error {
	s := twoUplinks
	s.nat = true
	all, err := r.compare(ctx, s, 3, func(t *trial) error {
		downloads, err := load.Serve(t.internet)
		if err != nil {
			return err
		}
		defer downloads.Stop()
		chat := func() {
			for client := range maps.Values(t.client) {
				downloads.Chat(client, t.internet.IPv4)
			}
		}
		chat()
		err1 := mesh.Pause(ctx, time.Second)
		for client := range maps.Values(t.client) {
			for _, kilobytes := range []int64{20, 50, 100, 200} {
				downloads.Repeat(client, t.internet.IPv4, 1000*kilobytes)
			}
		}
		err2 := t.awaitRelief(ctx)
		chat()
		goodput, err3 := downloads.Watch(ctx, 10*time.Second)
		broken := downloads.Stop()
		t.note("goodput_kbit_s", goodput)
		t.note("broken_connections", float64(len(broken)))
		for _, cause := range broken {
			r.say("%v", cause)
		}
		return cmp.Or(err1, err2, err3)
	})
	if err != nil {
		return err
	}
	r.atLeast("goodput_against_olsr", all.gain("goodput_kbit_s"), 1.7)
	r.always(all, "relief_s_controller", 0, 2)
	r.always(all, "broken_connections_controller", 0, 0)
	r.summary = fmt.Sprintf("%.2f times OLSR's goodput, relief after %.1f s, and no connection broken", all.gain("goodput_kbit_s").median(), all["relief_s_controller"].median())
	return nil
}

// awaitRelief takes three seconds, and notes when the far uplink began to carry a quarter of its capacity.
func (t *trial) awaitRelief(ctx context.Context) error {
	end := time.Now().Add(3 * time.Second)
	if t.process != nil {
		seconds, err := rises(ctx, t.uplink["Far"].Bytes, t.uplinkKbps/4, 10*time.Second)
		if t.note("relief_s", seconds); err != nil {
			return err
		}
	}
	return mesh.Pause(ctx, time.Until(end))
}

// gatewaySaturation offers half as much again as one uplink carries, in flows that stay open.
func gatewaySaturation(ctx context.Context, r *Run) error {
	all, err := r.compare(ctx, twoUplinks, 3, func(t *trial) error {
		var flows []load.Flow
		for client := range maps.Values(t.client) {
			flows = append(flows, load.Flow{From: client, To: t.internet, Kbps: t.uplinkKbps * 0.45})
		}
		steady, err := load.Start(flows...)
		if err != nil {
			return err
		}
		defer steady.Stop()
		return cmp.Or(t.awaitRelief(ctx), t.watchSettled(ctx, steady))
	})
	if err != nil {
		return err
	}
	r.always(all, "relief_s_controller", 0, 2)
	r.requireRelief(all)
	return nil
}
