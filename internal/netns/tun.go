package netns

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Tunnel joins two tun devices, as a VPN does. They carry IP packets without Ethernet headers.
type Tunnel struct {
	devices [2]*os.File
	copying sync.WaitGroup
}

// ConnectTun makes a tun device for each end, brings them up, and copies packets between them until Close.
func ConnectTun(a, b *End) (*Tunnel, error) {
	first, err := a.openTun()
	if err != nil {
		return nil, err
	}
	second, err := b.openTun()
	if err != nil {
		return nil, errors.Join(err, first.Close())
	}
	t := &Tunnel{devices: [2]*os.File{first, second}}
	t.copying.Go(func() { copyPackets(first, second) })
	t.copying.Go(func() { copyPackets(second, first) })
	return t, nil
}

// Close removes both devices.
func (t *Tunnel) Close() error {
	err := errors.Join(t.devices[0].Close(), t.devices[1].Close())
	t.copying.Wait()
	return err
}

func copyPackets(from, to *os.File) {
	packet := make([]byte, 1<<16)
	for {
		size, err := from.Read(packet)
		if err != nil {
			return
		}
		_, _ = to.Write(packet[:size]) // a device that is down loses the packet
	}
}

func (e *End) openTun() (*os.File, error) {
	return Get(e.In, func() (*os.File, error) {
		// The device is made in the namespace in which this file was opened.
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return nil, fmt.Errorf("make tun device %s: %w", e.Name, err)
		}
		if err := e.configureTun(fd); err != nil {
			return nil, fmt.Errorf("make tun device %s: %w", e.Name, errors.Join(err, unix.Close(fd)))
		}
		return os.NewFile(uintptr(fd), e.Name), nil
	})
}

func (e *End) configureTun(fd int) error {
	request, err := unix.NewIfreq(e.Name)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	if err := e.up(); err != nil || e.MTU == 0 {
		return err
	}
	return netlink.LinkSetMTU(device(e.Index), e.MTU)
}
