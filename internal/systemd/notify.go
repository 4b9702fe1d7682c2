// Package systemd tells a service manager how a daemon fares, by the protocol of sd_notify(3).
package systemd

import (
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A Manager is whoever has started this process. If that asked for no
// reports, the methods do nothing. They are safe for concurrent use.
type Manager struct {
	socket      string
	pingSpacing time.Duration // 0 without a watchdog
	nextPing    atomic.Int64  // by uptime
}

// FromEnvironment leaves the variables set, for the program that a restart becomes.
func FromEnvironment() *Manager {
	m := &Manager{socket: os.Getenv("NOTIFY_SOCKET")}
	microseconds, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 52)
	if pid := os.Getenv("WATCHDOG_PID"); err == nil && (pid == "" || pid == strconv.Itoa(os.Getpid())) {
		m.pingSpacing = time.Duration(microseconds) * time.Microsecond / 4
	}
	return m
}

// Ready ends the start, or a reload.
func (m *Manager) Ready() error { return m.send("READY=1", 0) }

// Reloading holds until Ready.
func (m *Manager) Reloading() error {
	return m.send(fmt.Sprint("RELOADING=1\nMONOTONIC_USEC=", uptime().Microseconds()), 0)
}

// Stopping also ends the watch.
func (m *Manager) Stopping() error { return m.send("STOPPING=1", 0) }

// Alive pings the watchdog if that is due. It never waits: the next call repeats a ping that failed.
func (m *Manager) Alive() {
	if m.pingSpacing == 0 {
		return
	}
	if now := uptime(); int64(now) >= m.nextPing.Load() && m.send("WATCHDOG=1", unix.MSG_DONTWAIT) == nil {
		m.nextPing.Store(int64(now + m.pingSpacing))
	}
}

func (m *Manager) send(message string, flags int) error {
	if m.socket == "" {
		return nil
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 5}); err != nil {
		return err
	}
	for {
		if err := unix.Sendto(fd, []byte(message), flags, &unix.SockaddrUnix{Name: m.socket}); err != unix.EINTR { //nolint:errorlint // a bare errno
			return err
		}
	}
}

func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}
