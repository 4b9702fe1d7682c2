package bpf

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
)

const (
	ethernetHeader = 14
	ipv4Header     = 20 // without options
	ipv6Header     = 40
	udpHeader      = 8
	icmpHeader     = 8
)

var be, native = binary.BigEndian, binary.NativeEndian

func etherType(frame []byte) uint16 { return be.Uint16(frame[12:]) }

// isIP reports whether a frame holds a whole IP header, with no tag before it.
func isIP(frame []byte) bool {
	if len(frame) < ethernetHeader+ipv4Header {
		return false
	}
	ip := frame[ethernetHeader:]
	isIPv4 := etherType(frame) == unix.ETH_P_IP && ip[0]>>4 == 4
	isIPv6 := etherType(frame) == unix.ETH_P_IPV6 && ip[0]>>4 == 6
	return (isIPv4 || isIPv6) && headerSize(ip) <= len(ip)
}

func isFragment(frame []byte) bool {
	const offsetAndMore = 0x3fff
	if !isIP(frame) {
		return false
	}
	ip := frame[ethernetHeader:]
	if isIPv6(ip) {
		return ip[6] == unix.IPPROTO_FRAGMENT
	}
	return be.Uint16(ip[6:])&offsetAndMore != 0
}

// The functions below take a packet whose header is complete.

func isIPv6(ip []byte) bool { return ip[0]>>4 == 6 }

func headerSize(ip []byte) int {
	if isIPv6(ip) {
		return ipv6Header
	}
	return max(ipv4Header, 4*int(ip[0]&0xf))
}

// packetSize returns the length that the header states.
func packetSize(ip []byte) int {
	if isIPv6(ip) {
		return ipv6Header + int(be.Uint16(ip[4:]))
	}
	return int(be.Uint16(ip[2:]))
}

func readHeader(ip []byte) ippacket.Header {
	if isIPv6(ip) {
		return ippacket.Header{
			Source: netip.AddrFrom16([16]byte(ip[8:])), Destination: netip.AddrFrom16([16]byte(ip[24:])),
			Protocol: ip[6], TTL: ip[7], TOS: ip[0]<<4 | ip[1]>>4,
		}
	}
	return ippacket.Header{
		Source: netip.AddrFrom4([4]byte(ip[12:])), Destination: netip.AddrFrom4([4]byte(ip[16:])),
		Protocol: ip[9], TTL: ip[8], TOS: ip[1],
	}
}

func setHeaderChecksum(ipv4 []byte) {
	be.PutUint16(ipv4[10:], 0)
	be.PutUint16(ipv4[10:], ippacket.Checksum(ipv4[:headerSize(ipv4)]))
}
