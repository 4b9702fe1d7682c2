package kernel

import (
	"errors"
	"os"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Subsystem is a netlink socket to a part of the kernel that may be missing, or be loaded later.
type Subsystem struct {
	protocol int
	module   string
	handle   *nl.SocketHandle // nil until it is needed
	missing  bool
}

// NewSubsystem takes the netlink protocol, and the module that serves the requests.
func NewSubsystem(protocol int, module string) *Subsystem {
	return &Subsystem{protocol: protocol, module: module}
}

// Probe is like Ask, but a kernel without the subsystem gives no answer and no error.
func (s *Subsystem) Probe(request *nl.NetlinkRequest, take func(message []byte)) error {
	if s.missing { // each request would have the kernel run modprobe
		if _, err := os.Stat("/sys/module/" + s.module); err != nil {
			return nil
		}
	}
	err := s.Ask(request, take)
	s.missing = errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL)
	if s.missing {
		return nil
	}
	return err
}

// Ask sends a request, and gives each message of the answer to take.
func (s *Subsystem) Ask(request *nl.NetlinkRequest, take func(message []byte)) error {
	if s.handle == nil {
		socket, err := nl.Subscribe(s.protocol)
		if err != nil {
			return err
		}
		s.handle = &nl.SocketHandle{Socket: socket}
	}
	request.Sockets = map[int]*nl.SocketHandle{s.protocol: s.handle}
	return request.ExecuteIter(s.protocol, 0, func(message []byte) bool {
		take(message)
		return true
	})
}

// Close frees the socket, if there is one.
func (s *Subsystem) Close() {
	if s != nil && s.handle != nil {
		s.handle.Close()
		s.handle = nil
	}
}
