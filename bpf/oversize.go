package bpf

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
)

// refuseOversize does for a packet that is too large for its tunnel what a router does at a narrow link.
// The datapath has checked its header.
func refuseOversize(ip []byte, mtu int) error {
	const dontFragment, quoted = 0x40, 512
	quote := ip[:min(len(ip), quoted)]
	if ip[0]>>4 == 6 {
		const packetTooBig = 2
		message := binary.BigEndian.AppendUint32([]byte{packetTooBig, 0, 0, 0}, uint32(mtu)) // the kernel sums it
		return sendRaw(netip.AddrFrom16([16]byte(ip[8:])), unix.IPPROTO_ICMPV6, 0, append(message, quote...))
	}
	if ip[6]&dontFragment == 0 {
		var err error
		for _, part := range fragment(ip, mtu) {
			err = errors.Join(err, sendRaw(netip.AddrFrom4([4]byte(ip[16:])), unix.IPPROTO_RAW, 0, part))
		}
		return err
	}
	const unreachable, fragmentationNeeded = 3, 4
	message := append(binary.BigEndian.AppendUint32([]byte{unreachable, fragmentationNeeded, 0, 0}, uint32(mtu)), quote...)
	binary.BigEndian.PutUint16(message[2:], ippacket.Checksum(message))
	return sendRaw(netip.AddrFrom4([4]byte(ip[12:])), unix.IPPROTO_ICMP, 0, message)
}

// fragment cuts an IPv4 packet, which may be a fragment itself. The kernel fills in lengths and checksums.
func fragment(ip []byte, mtu int) (parts [][]byte) {
	const moreFragments = 0x2000
	size := 4 * int(ip[0]&0xf)
	header, payload := ip[:size], ip[size:binary.BigEndian.Uint16(ip[2:])]
	if header[4]|header[5] == 0 { // for that id, the kernel would make up a different one for each part
		header[4] = 0x80
	}
	for at, step := 0, max(8, (mtu-size)&^7); at < len(payload); at += step {
		part, position := slices.Concat(header, payload[at:min(at+step, len(payload))]), binary.BigEndian.Uint16(header[6:])+uint16(at/8)
		if at+step < len(payload) {
			position |= moreFragments
		}
		binary.BigEndian.PutUint16(part[6:], position)
		parts = append(parts, part)
	}
	return parts
}
