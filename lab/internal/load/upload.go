package load

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// Put uploads some bytes, and returns when the server has them all.
func (c *Connection) Put(size int64) error {
	if err := c.SetDeadline(time.Now().Add(c.downloads.Patience)); err != nil {
		return err
	}
	if err := binary.Write(c, binary.BigEndian, -size); err != nil {
		return err
	}
	if _, err := io.CopyN(c, zeros{}, size); err != nil {
		return err
	}
	var seen [16]byte
	_, err := io.ReadFull(c, seen[:])
	return err
}

// PathMTU returns what the client's kernel has learnt of the way to the server.
func (c *Connection) PathMTU() (mtu int, err error) {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_MTU
	if c.RemoteAddr().(*net.TCPAddr).IP.To4() != nil {
		level, option = unix.IPPROTO_IP, unix.IP_MTU
	}
	raw, err := c.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(fd uintptr) { mtu, err = unix.GetsockoptInt(int(fd), level, option) })
	return mtu, errors.Join(closed, err)
}
