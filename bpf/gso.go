package bpf

import (
	"slices"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/ippacket"
)

// finishOffloads is flowtable.FinishOffloads for the packets of tunnels too, where it is the inner packet that is unfinished.
func finishOffloads(frame []byte, segmentSize int) [][]byte {
	at := findInner(frame)
	if at == 0 {
		return flowtable.FinishOffloads(frame, segmentSize)
	}
	innerType := uint16(unix.ETH_P_IP)
	if isIPv6(frame[at:]) {
		innerType = unix.ETH_P_IPV6
	}
	inner := slices.Concat(be.AppendUint16(make([]byte, 12), innerType), frame[at:])
	segments := flowtable.FinishOffloads(inner, segmentSize)
	for n, segment := range segments {
		segments[n] = slices.Concat(frame[:at], segment[ethernetHeader:])
		updateOuterHeaders(segments[n][ethernetHeader:], n)
	}
	return segments
}

// findInner returns the offset of an encapsulated IP packet, or 0. A port number does not prove
// a tunnel, so it looks for a header whose length is just the rest of the frame.
func findInner(frame []byte) int {
	const longestTunnelHeaders = 128
	if !isIP(frame) || isFragment(frame) {
		return 0
	}
	outer := frame[ethernetHeader:]
	start := ethernetHeader + headerSize(outer)
	switch readHeader(outer).Protocol {
	case unix.IPPROTO_UDP:
		start += udpHeader
	case unix.IPPROTO_GRE:
		start += greHeader
	case unix.IPPROTO_IPIP, unix.IPPROTO_IPV6:
	default:
		return 0
	}
	for at := start; at < start+longestTunnelHeaders && at+ipv4Header < len(frame); at += 2 {
		ip := frame[at:]
		if headerSize(ip) >= len(ip) || packetSize(ip) != len(ip) {
			continue
		}
		if isIPv6(ip) || ip[0]>>4 == 4 && ippacket.Checksum(ip[:headerSize(ip)]) == 0 {
			return at
		}
	}
	return 0
}

const (
	greHeader      = 4
	greHasChecksum = 0x80
)

// updateOuterHeaders sets the lengths and checksums of a tunnel's headers for its nth segment.
func updateOuterHeaders(ip []byte, n int) {
	if isIPv6(ip) {
		be.PutUint16(ip[4:], uint16(len(ip)-ipv6Header))
	} else {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(n))
		setHeaderChecksum(ip)
	}
	header, payload := readHeader(ip), ip[headerSize(ip):]
	switch {
	case header.Protocol == unix.IPPROTO_UDP:
		be.PutUint16(payload[4:], uint16(len(payload)))
		if be.Uint16(payload[6:]) != 0 {
			be.PutUint16(payload[6:], 0)
			be.PutUint16(payload[6:], header.TransportChecksum(payload))
		}
	case header.Protocol == unix.IPPROTO_GRE && payload[0]&greHasChecksum != 0:
		be.PutUint16(payload[greHeader:], 0)
		be.PutUint16(payload[greHeader:], ippacket.Checksum(payload))
	}
}
