package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Change is a set of things to look at again.
type Change uint8

// Changes.
const (
	InterfacesChanged Change = 1 << iota // links, addresses or qdiscs
	NeighborsChanged
	RouteRemoved
)

// A Watcher hears of changes to the network. It reports only what kind they are:
// the listener reads the state anew, so a lost event can do no harm.
type Watcher struct {
	socket        *os.File
	routeProtocol uint8
}

// NewWatcher starts to collect changes. Of routes it watches those with one protocol number.
func NewWatcher(routeProtocol int) (*Watcher, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	w := &Watcher{os.NewFile(uintptr(fd), "netlink"), uint8(routeProtocol)}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_TC |
		unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), w.Close())
	}
	return w, nil
}

// Close frees the watcher.
func (w *Watcher) Close() error { return w.socket.Close() }

// Run calls report for each change until ctx ends.
func (w *Watcher) Run(ctx context.Context, report func(Change)) error {
	defer context.AfterFunc(ctx, func() { _ = w.socket.SetReadDeadline(time.Now()) })()
	buf := make([]byte, 16<<10)
	for {
		n, err := w.socket.Read(buf)
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			report(w.classify(buf[:n]))
		case errors.Is(err, unix.ENOBUFS):
			report(^Change(0))
		default:
			return fmt.Errorf("read netlink: %w", err)
		}
	}
}

func (w *Watcher) classify(datagram []byte) (change Change) {
	messages, err := syscall.ParseNetlinkMessage(datagram)
	if err != nil { // cut short
		return ^Change(0)
	}
	for _, m := range messages {
		const protocolAt = 5 // in struct rtmsg
		switch m.Header.Type {
		case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_NEWADDR, unix.RTM_DELADDR, unix.RTM_NEWQDISC, unix.RTM_DELQDISC:
			change |= InterfacesChanged | RouteRemoved // IPv4 routes vanish with their interface, unannounced
		case unix.RTM_NEWNEIGH:
			change |= NeighborsChanged
		case unix.RTM_DELROUTE:
			if len(m.Data) > protocolAt && m.Data[protocolAt] == w.routeProtocol {
				change |= RouteRemoved
			}
		}
	}
	return change
}
