// Package precedence marks connections as network control, which Wi-Fi sends ahead of users' traffic.
package precedence

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// NetworkControl is the traffic class CS6.
const NetworkControl = 0xc0

// Mark is a Control function for a dialer or a listener.
func Mark(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { // one of the two may not apply to the socket's family
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, NetworkControl)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, NetworkControl)
	})
}
