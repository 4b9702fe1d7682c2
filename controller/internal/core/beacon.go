package core

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"time"
)

// BeaconConfig says what the beacons offer, and through which router they leave.
type BeaconConfig struct {
	Instance string
	ID       uint64
	Port     uint16
	TLS      bool
	Local    bool // only the local router can connect, so nothing is flooded
	Interval time.Duration
}

const (
	// While no router has come or gone for this long, beacons are slower.
	stableAfter    = 30 * time.Second
	stableInterval = 10 * time.Second
)

// Beacon has the local router flood beacons until ctx ends.
func (c *Core) Beacon(ctx context.Context, config BeaconConfig) {
	var sent time.Time
	var promised time.Duration
	var problem error
	for ticks := time.Tick(config.Interval); ; {
		interval := config.Interval
		if problem == nil && time.Since(c.started)-time.Duration(c.lastUpheaval.Load()) > stableAfter {
			interval = max(interval, stableInterval.Truncate(interval))
		}
		if time.Since(sent) > min(interval, promised)-config.Interval/2 {
			err := config.send(ctx, interval)
			if err != nil && problem == nil && ctx.Err() == nil {
				c.log.Warn("cannot send beacons: routers need --controller until meshflow runs on this machine", "instance", config.Instance, "error", err)
			} else if err == nil && problem != nil {
				c.log.Info("beacons leave through the local router", "instance", config.Instance)
			}
			sent, promised, problem = time.Now(), interval, err
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func (b BeaconConfig) send(ctx context.Context, next time.Duration) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join("/run/meshflow", b.Instance+".sock"))
	if err != nil {
		return err
	}
	defer conn.Close()
	beacon, _ := json.Marshal(map[string]any{"id": fmt.Sprintf("%016x", b.ID), "port": b.Port, "tls": b.TLS, "local": b.Local, "interval_ms": next.Milliseconds()})
	var answer struct{ Error string }
	if err := errors.Join(
		conn.SetDeadline(time.Now().Add(5*time.Second)),
		json.NewEncoder(conn).Encode(map[string]string{"command": "beacon", "argument": string(beacon)}),
		json.NewDecoder(io.LimitReader(conn, 4096)).Decode(&answer),
	); err != nil || answer.Error == "" {
		return err
	}
	return errors.New(answer.Error)
}
