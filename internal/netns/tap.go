package netns

import (
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// A Tap sends and captures raw frames on one interface.
type Tap struct{ fd int }

// Tap captures what the interface with an index receives, and optionally what it sends.
func (ns *Namespace) Tap(index int, outgoing bool) (*Tap, error) {
	t := new(Tap)
	ignoreOutgoing := 1
	if outgoing {
		ignoreOutgoing = 0
	}
	return t, ns.Do(func() (err error) {
		t.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		allProtocols := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(
			unix.SetsockoptInt(t.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(t.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, ignoreOutgoing),
			unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
			unix.Bind(t.fd, &unix.SockaddrLinklayer{Protocol: allProtocols, Ifindex: index}),
		)
	})
}

// Send transmits a frame.
func (t *Tap) Send(frame []byte) error {
	_, err := unix.Write(t.fd, frame)
	return err
}

// Drain returns the frames that have arrived since the last call, with their VLAN tags.
func (t *Tap) Drain() (frames [][]byte) {
	var buf [1 << 16]byte
	var control [64]byte
	for {
		n, controlLen, _, _, err := unix.Recvmsg(t.fd, buf[:], control[:], unix.MSG_DONTWAIT)
		if err != nil {
			return frames
		}
		frame := slices.Clone(buf[:n])
		var aux unix.TpacketAuxdata
		_, err = binary.Decode(control[unix.CmsgLen(0):controlLen], binary.NativeEndian, &aux)
		if err == nil && aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			frame = slices.Insert(frame, 12, binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))...)
		}
		frames = append(frames, frame)
	}
}

// Close ends the capture.
func (t *Tap) Close() error { return unix.Close(t.fd) }
