package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// subscribe opens a netlink socket for the multicast groups in a mask.
func subscribe(protocol int, groups uint32) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), socket.Close())
	}
	return socket, nil
}

// interruptReads makes reading fail once ctx ends. Call the result when done.
func interruptReads(ctx context.Context, socket *os.File) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = socket.SetReadDeadline(time.Now()) })
}

// readEvents calls event for each message, and lost where some are missing, until ctx ends.
func readEvents(ctx context.Context, socket *os.File, event func(syscall.NetlinkMessage), lost func()) error {
	defer interruptReads(ctx, socket)()
	buf := make([]byte, 16<<10)
	for {
		n, err := socket.Read(buf)
		if ctx.Err() != nil {
			return nil
		} else if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("read netlink: %w", err)
		}
		messages, cutShort := syscall.ParseNetlinkMessage(buf[:n])
		if err != nil || cutShort != nil {
			lost()
		}
		for _, m := range messages {
			event(m)
		}
	}
}

// attribute follows a path of types into the netlink attributes behind a header. It returns nil if one is missing.
func attribute(data []byte, headerSize int, path ...uint16) []byte {
	data = data[min(headerSize, len(data)):]
	for _, kind := range path {
		data = findAttribute(data, kind)
	}
	return data
}

func findAttribute(data []byte, kind uint16) []byte {
	for len(data) >= unix.SizeofNlAttr {
		size := int(nl.NativeEndian().Uint16(data))
		if size < unix.SizeofNlAttr || size > len(data) {
			break
		}
		if nl.NativeEndian().Uint16(data[2:])&nl.NLA_TYPE_MASK == kind {
			return data[unix.SizeofNlAttr:size]
		}
		data = data[min((size+3)&^3, len(data)):]
	}
	return nil
}

// number reads a 32-bit value, and anything else as 0.
func number(value []byte) int {
	if len(value) != 4 {
		return 0
	}
	return int(nl.NativeEndian().Uint32(value))
}
