package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

func networkOrder(etherType uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
}

func attachFilter(fd int, instructions ...bpf.Instruction) error {
	program, err := bpf.Assemble(instructions)
	if err != nil {
		return err
	}
	var filter []unix.SockFilter
	for _, i := range program {
		filter = append(filter, unix.SockFilter{Code: i.Op, Jt: i.Jt, Jf: i.Jf, K: i.K})
	}
	header := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, header)
}

// withFD calls use with the socket's descriptor, unless it is closed.
func withFD(socket syscall.Conn, use func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = use(int(fd)) })
	return errors.Join(closed, err)
}

// send never waits.
func send(socket syscall.Conn, data, control []byte, to unix.Sockaddr) error {
	return withFD(socket, func(fd int) error { return unix.Sendmsg(fd, data, control, to, 0) })
}

func sockaddr(a netip.Addr, port uint16) unix.Sockaddr {
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4(), Port: int(port)}
	}
	return &unix.SockaddrInet6{Addr: a.As16(), Port: int(port)}
}

// receive passes on a copy of each message with its one control message, until the file is closed.
func receive(file *os.File, take func(unix.Sockaddr, []byte, unix.SocketControlMessage)) {
	raw, err := file.SyscallConn()
	if err != nil {
		return
	}
	const largestFrame = 9216
	buf, control := make([]byte, largestFrame), make([]byte, 64)
	var size, controlSize int
	var from unix.Sockaddr
	read := func(fd uintptr) (done bool) {
		size, controlSize, _, from, err = unix.Recvmsg(int(fd), buf, control, 0)
		return !errors.Is(err, unix.EAGAIN)
	}
	for raw.Read(read) == nil {
		if err != nil { // the interface has gone down
			continue
		}
		if all, _ := unix.ParseSocketControlMessage(control[:controlSize]); len(all) == 1 {
			take(from, slices.Clone(buf[:size]), all[0])
		}
	}
}
