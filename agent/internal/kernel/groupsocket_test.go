package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

func kernelBefore(t *testing.T, major, minor int) bool {
	var name unix.Utsname
	testenv.Check(t, unix.Uname(&name))
	var haveMajor, haveMinor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &haveMajor, &haveMinor)
	testenv.Check(t, err)
	return haveMajor < major || haveMajor == major && haveMinor < minor
}

func TestGroupSocketDescribesASuperPacketOrReportsItsLoss(t *testing.T) {
	router := &netns.End{In: testenv.QuietNamespace(t), Name: "lan"}
	host := &netns.End{In: testenv.QuietNamespace(t), Name: "eth0"}
	testenv.Check(t, netns.Connect(router, host))
	testenv.Check(t, host.AddAddresses(netip.MustParsePrefix("192.168.1.2/24")))
	var socket *GroupSocket
	testenv.Check(t, router.In.Do(func() (err error) {
		socket, err = OpenGroupSocket(router.Index)
		return err
	}))
	heard := make(chan string, 2)
	var receiving sync.WaitGroup
	defer receiving.Wait()
	defer socket.Close()
	receiving.Go(func() {
		socket.Receive(func(p GroupPacket) {
			const format = "%d bytes, segments of %d, checksum at %d+%d"
			heard <- fmt.Sprintf(format, len(p.Data), p.SegmentSize, p.ChecksumStart, p.ChecksumOffset)
		}, func(why error) { heard <- why.Error() })
	})

	testenv.Check(t, host.In.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
		if err != nil {
			return err
		}
		group := &unix.SockaddrInet4{Addr: [4]byte{239, 1, 0, 1}, Port: 5000}
		return errors.Join(
			unix.BindToDevice(fd, host.Name),
			unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, 1000),
			unix.Sendto(fd, make([]byte, 60_000), 0, group),
			unix.Sendto(fd, make([]byte, 100), 0, group),
			unix.Close(fd),
		)
	}))
	wanted := []string{"60028 bytes, segments of 1000, checksum at 20+6", "128 bytes, segments of 0, checksum at 20+6"}
	if kernelBefore(t, 6, 2) {
		wanted[0] = errUndescribed.Error()
	}
	for _, want := range wanted {
		select {
		case got := <-heard:
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		case <-time.After(time.Minute):
			t.Fatalf("got nothing, want %q", want)
		}
	}
}
