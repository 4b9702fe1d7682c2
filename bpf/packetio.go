package bpf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// A Receiver takes the packets that the fast path punts to the daemon.
type Receiver interface {
	// SlowPacket gets a packet that has not passed the tables yet.
	SlowPacket(flowtable.Packet)
	// PacketIn gets a packet that the flow with the given counter sent to the controller.
	PacketIn(inPort uint32, out flowtable.Output, cause flowtable.CounterID)
}

// packetIO has the ring buffer for packets from the datapath, and the sockets for packets to it.
type packetIO struct {
	ring   *ringbuf.Reader
	socket int

	mu  sync.Mutex
	raw map[rawKind]int // sockets, opened on first use
}

type rawKind struct {
	family, protocol int
	mark             cMark
}

func newPacketIO(ring *ebpf.Map) (*packetIO, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	reader, err := ringbuf.NewReader(ring)
	if err != nil {
		return nil, errors.Join(err, unix.Close(socket))
	}
	return &packetIO{ring: reader, socket: socket, raw: map[rawKind]int{}}, nil
}

func (p *packetIO) close() error {
	if p == nil {
		return nil
	}
	errs := []error{p.ring.Close(), unix.Close(p.socket)}
	for _, socket := range p.raw {
		errs = append(errs, unix.Close(socket))
	}
	return errors.Join(errs...)
}

// Receive passes packets to r until ctx ends.
func (d *Datapath) Receive(ctx context.Context, r Receiver) error {
	defer context.AfterFunc(ctx, func() { _ = d.io.ring.Flush() })()
	var record ringbuf.Record
	for ctx.Err() == nil {
		if err := d.io.ring.ReadInto(&record); err == nil {
			d.dispatch(record.RawSample, r)
		} else if !errors.Is(err, ringbuf.ErrFlushed) {
			return fmt.Errorf("read the ring buffer: %w", err)
		}
	}
	return nil
}

func (d *Datapath) dispatch(sample []byte, r Receiver) {
	var p cPunt
	frame := sample[copy(bytesOf(&p), sample):]
	switch {
	case p.L3Type != 0:
		frame = slices.Concat(make([]byte, 12), native.AppendUint16(nil, p.L3Type), frame)
	case p.OuterTag != 0:
		frame = slices.Concat(frame[:12], be.AppendUint32(nil, p.OuterTag), frame[12:])
	default:
		frame = slices.Clone(frame)
	}
	if cOrigin(p.Origin) >= cOriginFROM_KERNEL {
		p.InPort = of.PortLocal
	}
	frames := finishOffloads(frame, int(p.SegmentSize))
	// What cannot be sent is dropped, as by a full queue: its sender tries again.
	switch cPuntKind(p.Kind) {
	case cPuntKindPUNT_ENCAP:
		_ = d.encapsulate(frames, int(p.Ifindex), toAddr(native.Uint16(frame[12:]), p.Gateway.Bytes), uint16(p.Cause))
	case cPuntKindPUNT_ICMP_ERROR:
		_ = d.copyICMPError(frame[ethernetHeader:], time.Now())
	case cPuntKindPUNT_TOO_BIG:
		if isIP(frame) {
			d.handleTooBig(frame[ethernetHeader:])
		}
	default:
		deliver(p, frames, r)
	}
}

func deliver(p cPunt, frames [][]byte, r Receiver) {
	for _, frame := range frames {
		if cPuntKind(p.Kind) == cPuntKindPUNT_SLOW {
			own := cOrigin(p.Origin) == cOriginFROM_ROUTER
			r.SlowPacket(flowtable.Packet{Frame: frame, InPort: p.InPort, Own: own, Ifindex: int(p.Ifindex)})
			continue
		}
		metadata, tunnelID := be.Uint64(p.Metadata[:]), be.Uint64(p.TunnelId[:])
		out := flowtable.Output{Port: of.PortController, Frame: frame, Metadata: metadata, TunnelID: tunnelID}
		r.PacketIn(p.InPort, out, flowtable.CounterID(p.Cause))
	}
}

// reinjectedMAC is REINJECTED_MAC of hook.h.
var reinjectedMAC = []byte{0x02, 0x6d, 0x65, 0x73, 0x68, 0x00}

// Transmit sends an output of the interpreter to a port, or to the kernel.
func (d *Datapath) Transmit(from flowtable.Packet, out flowtable.Output) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.leavesZone(from, out) {
		out.Port = of.PortNormal
		out.Frame = slices.Concat(from.Frame[:12], out.Frame[12:])
	}
	mark := cMarkMARK_RECEIVE
	if out.Port != of.PortNormal {
		if !d.needsKernel(from, out) {
			return d.send(int(d.portRecords[out.Port].Ifindex), cMarkMARK_TRANSMIT, out)
		}
		frame, err := undoRoutedHop(from, out)
		if err != nil {
			return err
		}
		out.Frame = frame
		mark = cMarkMARK_RECEIVE_FOR | cMark(out.Port)
	}
	a := d.inputInterface(from)
	switch {
	case a == nil:
		return d.io.sendRouted(out.Frame)
	case from.InPort == of.PortLocal:
		return d.send(a.Index, cMarkMARK_SELECT_GATEWAY, out)
	case a.Hook == HookXDPGeneric:
		out.Frame = slices.Concat(out.Frame[:6], reinjectedMAC, out.Frame[12:])
	}
	return d.send(a.Index, mark, out)
}

// send sends a frame, or on an interface without Ethernet headers its IP packet. The caller holds the lock.
func (d *Datapath) send(ifindex int, mark cMark, out flowtable.Output) error {
	to := &unix.SockaddrLinklayer{Ifindex: ifindex}
	if a := d.interfaces[ifindex]; a != nil && a.Bare {
		if !isIP(out.Frame) {
			return errors.New("the interface carries only IP packets")
		}
		to.Protocol = networkOrder(etherType(out.Frame))
		out.Frame = out.Frame[ethernetHeader:]
	}
	return d.io.send(to, mark, out)
}

// inputInterface returns the interface that a packet came from, or nil if a packet-out does not tell.
func (d *Datapath) inputInterface(p flowtable.Packet) *attachment {
	if p.Ifindex != 0 {
		return d.interfaces[p.Ifindex]
	}
	for _, a := range d.interfaces {
		if p.InPort == flowtable.PortUnknownNeighbor && a.Port == p.InPort && a.MAC == [6]byte(p.Frame) {
			return a
		}
	}
	return d.interfaces[int(d.portRecords[p.InPort].Ifindex)]
}

func (p *packetIO) send(to *unix.SockaddrLinklayer, mark cMark, out flowtable.Output) error {
	return errors.Join(
		unix.SetsockoptInt(p.socket, unix.SOL_SOCKET, unix.SO_MARK, int(mark)),
		unix.SetsockoptInt(p.socket, unix.SOL_SOCKET, unix.SO_PRIORITY, int(out.Priority)),
		unix.Sendto(p.socket, out.Frame, 0, to),
	)
}

// sendRouted sends a controller's IP packet by the kernel's routes, as one of the router's own.
func (p *packetIO) sendRouted(frame []byte) error {
	switch ip := frame[ethernetHeader:]; {
	case etherType(frame) == unix.ETH_P_IP && len(ip) >= ipv4Header:
		return p.sendRaw(netip.AddrFrom4([4]byte(ip[16:])), unix.IPPROTO_RAW, cMarkMARK_TRANSMIT, ip)
	case etherType(frame) == unix.ETH_P_IPV6 && len(ip) >= ipv6Header:
		return p.sendRaw(netip.AddrFrom16([16]byte(ip[24:])), unix.IPPROTO_RAW, cMarkMARK_TRANSMIT, ip)
	}
	return errors.New("the kernel routes only IP packets")
}

func (p *packetIO) sendRaw(to netip.Addr, protocol int, mark cMark, data []byte) error {
	family, address := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		family, address = unix.AF_INET, &unix.SockaddrInet4{Addr: to.As4()}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	kind := rawKind{family, protocol, mark}
	if _, open := p.raw[kind]; !open {
		socket, err := openRaw(kind)
		if err != nil {
			return fmt.Errorf("open a raw socket: %w", err)
		}
		p.raw[kind] = socket
	}
	return unix.Sendto(p.raw[kind], data, 0, address)
}

// openRaw opens a socket that only sends.
func openRaw(kind rawKind) (int, error) {
	socket, err := unix.Socket(kind.family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, kind.protocol)
	if err != nil {
		return 0, err
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}
	err = errors.Join(
		unix.SetsockoptSockFprog(socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll),
		unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_MARK, int(kind.mark)),
	)
	if err != nil {
		return 0, errors.Join(err, unix.Close(socket))
	}
	return socket, nil
}
