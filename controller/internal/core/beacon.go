package core

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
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
	beacon, _ := json.Marshal(map[string]any{"id": fmt.Sprintf("%016x", b.ID), "port": b.Port, "tls": b.TLS, "local": b.Local, "interval_ms": next.Milliseconds()})
	return askRouter(ctx, b.Instance, "beacon", string(beacon), new(struct{}))
}

// Heard returns the addresses of other controllers whose beacons reach the local router.
func Heard(ctx context.Context, instance string) (all []netip.Addr) {
	type target struct{ Target string }
	var status struct {
		OpenFlow  struct{ Controllers []target }
		Discovery struct{ Ignored []target }
	}
	_ = askRouter(ctx, instance, "status", "", &status) // Beacon says so if the router is not there
	for _, t := range slices.Concat(status.OpenFlow.Controllers, status.Discovery.Ignored) {
		_, address, _ := strings.Cut(t.Target, ":")
		if at, err := netip.ParseAddrPort(address); err == nil && !at.Addr().IsLoopback() {
			all = append(all, at.Addr())
		}
	}
	return all
}

func askRouter(ctx context.Context, instance, command, argument string, result any) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join("/run/meshflow", instance+".sock"))
	if err != nil {
		return err
	}
	defer conn.Close()
	answer := struct {
		Error  string
		Result any
	}{Result: result}
	if err := errors.Join(
		conn.SetDeadline(time.Now().Add(5*time.Second)),
		json.NewEncoder(conn).Encode(map[string]string{"command": command, "argument": argument}),
		json.NewDecoder(io.LimitReader(conn, 4<<20)).Decode(&answer),
	); err != nil || answer.Error == "" {
		return err
	}
	return errors.New(answer.Error)
}
