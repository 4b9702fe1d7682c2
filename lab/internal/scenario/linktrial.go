package scenario

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

// A linkTrial is one mesh of the scenario links: one condition, daemon and seed. It runs IPv4 alone.
type linkTrial struct {
	*mesh.Mesh
	condition
	daemon    string
	seed      uint64
	link      radio.Link       // what all links are like, unless the routers move
	waypoints *radio.Waypoints // if they do
	routes    *mesh.RouteWatch
	readings  []reading
}

// A reading is one quantity of one phase of a trial.
type reading struct {
	phase, quantity string
	value           float64
}

// Quantities.
const (
	deliveredPercent = "delivered_percent" // of UDP packets; for TCP, the goodput in percent of one link's rate
	controlBytes     = "control_bytes_per_s"
	controlPerData   = "control_frames_per_data_frame"
	routeChanges     = "route_changes"
	loopedPackets    = "looped_packets"
	linkFailures     = "link_failures"
	outageSeconds    = "outage_s"
	lostPerFade      = "time_lost_per_time_faded"
	behindPercent    = "host_behind_percent" // frames that this machine carried late
)

func (t *linkTrial) record(phase, quantity string, value float64) {
	t.readings = append(t.readings, reading{phase, quantity, value})
}

// start builds the mesh and starts its daemons. Call stop whatever it returns.
func (t *linkTrial) start(ctx context.Context, fairQueues bool) (err error) {
	var links [][]radio.Link
	if t.graph != nil {
		t.link = radio.Link{Kbps: t.kbps, Delivery: 1, Delay: linkDelay, NoRetries: true}
		links = radioLinks(t.graph, t.link)
	} else {
		const routers, mixing = 20, 1000 // metres, after which random waypoints have drawn the routers towards the middle
		t.waypoints = radio.NewWaypoints(radio.Field{Side: 280, Range: 110, Kbps: t.kbps, Delay: linkDelay}, routers, t.seed)
		t.waypoints.Advance(mixing)
		links = t.waypoints.Links()
	}
	t.Mesh, err = mesh.NewOnAir(ctx, links, radioHook, t.seed, fairQueues)
	if err != nil {
		return err
	}
	t.routes, err = t.WatchRoutes()
	if err != nil {
		return err
	}
	switch t.daemon {
	case "olsrd":
		return forEach(t.Nodes, func(n *mesh.Node) error { return n.StartOlsrd(4, "") })
	case "babeld":
		return forEach(t.Nodes, func(n *mesh.Node) error {
			return n.StartBabeld("redistribute local ip 10.0.0.0/16 allow", "redistribute local deny")
		})
	}
	return startTogether(ctx, t.Mesh, t.Nodes, func(n *mesh.Node) error { return n.StartDaemon("meshflow", "--olsr-family", "ipv4") })
}

func (t *linkTrial) stop() error {
	if t.routes != nil {
		t.routes.Stop()
	}
	if t.Mesh == nil {
		return nil
	}
	return t.Close()
}

// failures counts the links that meshflow has declared failed, by its logs.
func (t *linkTrial) failures() (count int) {
	for _, n := range t.Nodes {
		log, _ := os.ReadFile(n.LogPath()) // a daemon that has ended is noticed elsewhere
		count += bytes.Count(log, []byte("a link has stopped returning probes"))
	}
	return count
}

// observe records what the daemons do during a phase.
func (t *linkTrial) observe(ctx context.Context, phase string, during func(context.Context) error) error {
	began, before, changes, failures := time.Now(), t.Air.Stats(), t.routes.Changes(), t.failures()
	err := during(ctx)
	air := t.Air.Stats().Since(before)
	t.record(phase, controlBytes, float64(air.ControlBytes)/time.Since(began).Seconds()/float64(len(t.Nodes)))
	t.record(phase, routeChanges, float64(t.routes.Changes()-changes))
	t.record(phase, behindPercent, 100*air.Behind())
	if air.DataFrames > 0 {
		t.record(phase, controlPerData, float64(air.ControlFrames)/float64(air.DataFrames))
		t.record(phase, loopedPackets, float64(air.Looped))
	}
	if t.daemon == "meshflow" {
		t.record(phase, linkFailures, float64(t.failures()-failures))
	}
	return cmp.Or(err, t.Await(ctx, 0, func() error { return nil }))
}

// streams observes a phase under UDP flows that start with it.
func (t *linkTrial) streams(ctx context.Context, phase string, flows []load.Flow, during func(context.Context) error) (load.Stats, error) {
	var stats load.Stats
	began := time.Now()
	err := withFlows(flows, func(s *load.Steady) error {
		err := t.observe(ctx, phase, during)
		stats = s.Between(began, time.Now())
		t.record(phase, deliveredPercent, 100*(1-stats.Loss))
		return err
	})
	return stats, err
}

// downloads observes a phase under TCP connections that start with it.
func (t *linkTrial) downloads(ctx context.Context, phase string, count int, during func(context.Context) error) error {
	const endless = 1 << 40
	var servers []*load.Downloads
	defer func() {
		for _, server := range servers {
			server.Stop() // a connection that broke shows in the goodput
		}
	}()
	for _, p := range t.pairs(count) {
		server, err := load.Serve(p[0].Self())
		if err != nil {
			return err
		}
		servers = append(servers, server)
		server.Repeat(p[1].Self(), p[0].IPv4, endless)
	}
	began := time.Now()
	err := t.observe(ctx, phase, during)
	var kbits float64
	for _, server := range servers {
		kbits += float64(server.Bytes()) * 8 / 1000
	}
	t.record(phase, deliveredPercent, 100*kbits/time.Since(began).Seconds()/t.link.Kbps)
	for _, server := range servers {
		server.Stop()
	}
	const drain = 3 * time.Second // so that the next phase begins with empty queues
	return errors.Join(err, mesh.Pause(ctx, drain))
}
