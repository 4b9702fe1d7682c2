package ctrlclient

import (
	"net"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// awaitBriefly polls for a local peer's next message before the reader goes to
// sleep. ovs-ofctl waits for a barrier after each flow, and waking an idle CPU
// takes longer than adding the flow does.
func (c *conn) awaitBriefly() {
	const patience = 100 * time.Microsecond
	tcp, ok := c.socket.(*net.TCPConn)
	if !ok || runtime.NumCPU() < 2 || !tcp.RemoteAddr().(*net.TCPAddr).IP.IsLoopback() {
		return
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return // the read will say why
	}
	_ = raw.Control(func(fd uintptr) {
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		for began := time.Now(); time.Since(began) < patience; {
			if ready, _ := unix.Poll(fds, 0); ready != 0 {
				return
			}
		}
	})
}
