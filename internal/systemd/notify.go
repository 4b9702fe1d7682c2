// Package systemd reports a daemon's state to its service manager, by the protocol of sd_notify(3).
package systemd

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// maxPending bounds the reports that wait for a manager that does not read. The oldest is dropped first.
const maxPending = 8

// A Manager is whoever has started this process. If that asked for no reports,
// the methods do nothing. They never wait, and are safe for concurrent use.
type Manager struct {
	socket       string
	pingInterval time.Duration // 0 without a watchdog

	mu       sync.Mutex    // guards the fields below
	nextPing time.Duration // by uptime
	pending  []string      // reports that found the manager's queue full, oldest first
}

// FromEnvironment leaves the variables set, for the program that a restart executes.
func FromEnvironment() *Manager {
	m := &Manager{socket: os.Getenv("NOTIFY_SOCKET")}
	microseconds, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 52)
	if pid := os.Getenv("WATCHDOG_PID"); err == nil && (pid == "" || pid == strconv.Itoa(os.Getpid())) {
		m.pingInterval = time.Duration(microseconds) * time.Microsecond / 4
	}
	return m
}

// Ready reports that the start or a reload is complete.
func (m *Manager) Ready() error { return m.report("READY=1") }

// Reloading reports that a reload has begun. Ready must follow.
func (m *Manager) Reloading() error {
	return m.report(fmt.Sprint("RELOADING=1\nMONOTONIC_USEC=", uptime().Microseconds()))
}

// Stopping reports that the daemon is shutting down, which also stops the watchdog.
func (m *Manager) Stopping() error { return m.report("STOPPING=1") }

// Alive sends the reports that are still pending, and pings the watchdog if that is due.
// Call it every few seconds: the next call repeats what failed.
func (m *Manager) Alive() {
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.sendPending() // report has returned the error
	now := uptime()
	if m.pingInterval == 0 || now < m.nextPing {
		return
	}
	if m.send("WATCHDOG=1") == nil {
		m.nextPing = now + m.pingInterval
	}
}

func (m *Manager) report(message string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.pending) == maxPending {
		m.pending = m.pending[1:]
	}
	m.pending = append(m.pending, message)
	return m.sendPending()
}

// sendPending needs the lock.
func (m *Manager) sendPending() error {
	for len(m.pending) > 0 {
		err := m.send(m.pending[0])
		if errors.Is(err, unix.EAGAIN) {
			return errors.New("its queue is full; the report follows when it reads again")
		}
		m.pending = m.pending[1:]
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *Manager) send(message string) error {
	if m.socket == "" {
		return nil
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Sendto(fd, []byte(message), 0, &unix.SockaddrUnix{Name: m.socket})
}

func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}
