// Package beacon announces this controller to the mesh, and finds other controllers.
// Both go through the control socket of the router on this machine, which floods and hears the beacons.
package beacon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Config says what the beacons offer, and through which router they leave.
type Config struct {
	Instance string
	ID       uint64
	Port     uint16
	TLS      bool
	Local    bool // only the local router can connect, so nothing is flooded
	Interval time.Duration
	// MembershipChanged returns when a router last came or went.
	MembershipChanged func() time.Time
	Log               *slog.Logger
}

// When no router has come or gone for stableAfter, beacons are sent only every stableInterval.
const stableAfter, stableInterval = 30 * time.Second, 10 * time.Second

var socketDir = "/run/meshflow"

// Run sends beacons until ctx ends.
func Run(ctx context.Context, c Config) {
	var sentAt time.Time
	var announced time.Duration // the interval in the last beacon
	var failing bool
	for ticks := time.Tick(c.Interval); ; {
		interval := c.Interval
		if !failing && time.Since(c.MembershipChanged()) > stableAfter {
			interval = max(interval, stableInterval.Truncate(interval))
		}
		if time.Since(sentAt) > min(interval, announced)-c.Interval/2 {
			err := c.send(ctx, interval)
			if err != nil && !failing && ctx.Err() == nil {
				const message = "cannot send beacons: routers need --controller until meshflow runs on this machine"
				c.Log.Warn(message, "instance", c.Instance, "error", err)
			} else if err == nil && failing {
				c.Log.Info("beacons leave through the local router", "instance", c.Instance)
			}
			sentAt, announced = time.Now(), interval
			failing = err != nil
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func (c Config) send(ctx context.Context, interval time.Duration) error {
	beacon, _ := json.Marshal(map[string]any{
		"id": fmt.Sprintf("%016x", c.ID), "port": c.Port, "tls": c.TLS, "local": c.Local, "interval_ms": interval.Milliseconds(),
	})
	return callRouter(ctx, c.Instance, "beacon", string(beacon), new(struct{}))
}

// Heard returns the addresses of other controllers whose beacons reach the local router.
func Heard(ctx context.Context, instance string) (all []netip.Addr) {
	type target struct{ Target string }
	var status struct {
		OpenFlow  struct{ Controllers []target }
		Discovery struct{ Ignored []target }
	}
	_ = callRouter(ctx, instance, "status", "", &status) // Run warns if the router is not there
	for _, t := range slices.Concat(status.OpenFlow.Controllers, status.Discovery.Ignored) {
		_, address, _ := strings.Cut(t.Target, ":")
		if at, err := netip.ParseAddrPort(address); err == nil && !at.Addr().IsLoopback() {
			all = append(all, at.Addr())
		}
	}
	return all
}

func callRouter(ctx context.Context, instance, command, argument string, result any) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(socketDir, instance+".sock"))
	if err != nil {
		return err
	}
	defer conn.Close()
	answer := struct {
		Error  string
		Result any
	}{Result: result}
	err = errors.Join(
		conn.SetDeadline(time.Now().Add(5*time.Second)),
		json.NewEncoder(conn).Encode(map[string]string{"command": command, "argument": argument}),
		json.NewDecoder(io.LimitReader(conn, 4<<20)).Decode(&answer),
	)
	if err != nil || answer.Error == "" {
		return err
	}
	return errors.New(answer.Error)
}
