package kernel

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"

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
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// send never waits.
func send(file *os.File, data, control []byte, to unix.Sockaddr) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), data, control, to, 0) })
	return errors.Join(closed, err)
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
