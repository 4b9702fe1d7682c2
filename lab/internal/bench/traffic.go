package bench

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
)

var be = binary.BigEndian

// Traffic describes packets. They belong to its connections in turn.
type Traffic struct {
	Destinations int
	Sources      int   // each sends to every destination; 0 means one
	Connections  int   // 0 means one for each destination
	Fresh        bool  // each packet is a new connection
	Sizes        []int // of the frames on a wire, in turn; none means 64 bytes
	TCP          bool  // runs of segments that GRO can merge, instead of UDP
	IPv6         bool
	// LeastSource makes the sink count packets as stale that arrive with a lower source address.
	LeastSource *atomic.Uint32
}

const (
	discardPort   = 9
	firstPort     = 10000
	sourcePorts   = 50000
	segmentsInRun = 16
)

// Source is where the packets come from, unless there are several.
var Source = netip.MustParseAddr("10.1.0.1")

// inFamily returns an IPv4 address, or the IPv6 address that ends in it.
func (t Traffic) inFamily(a netip.Addr) netip.Addr {
	if !t.IPv6 {
		return a
	}
	address := [16]byte{0xfd}
	copy(address[12:], a.AsSlice())
	return netip.AddrFrom16(address)
}

// destination returns the address that the ith flow or route is for.
func (t Traffic) destination(i int) netip.Addr {
	return t.inFamily(netip.AddrFrom4([4]byte{10, 128 + byte(i>>16), byte(i >> 8), byte(i)}))
}

func (t Traffic) source(i int) netip.Addr {
	return t.inFamily(netip.AddrFrom4([4]byte{10, 1, byte(i), 1 + 2*byte(i>>8)})) // the router has 10.1.0.2
}

// frame returns the nth packet.
func (t Traffic) frame(n int) []byte {
	connections := max(t.Connections, t.Destinations)
	turn := n
	if t.TCP {
		turn = n / segmentsInRun
	}
	connection := turn
	if !t.Fresh {
		connection %= connections
	}
	sources := max(t.Sources, 1)
	header := ippacket.Header{
		Source: t.source(connection / t.Destinations % sources), Destination: t.destination(connection % t.Destinations), TTL: 64,
	}
	port := uint16(firstPort + connection/t.Destinations/sources%sourcePorts)

	payload := make([]byte, t.payloadSize(n))
	if t.LeastSource != nil {
		be.PutUint32(payload, t.LeastSource.Load())
	}
	var packet []byte
	if t.TCP {
		segmentsBefore := turn/connections*segmentsInRun + n%segmentsInRun
		packet = wrapTCP(header, port, uint32(segmentsBefore*len(payload)), payload)
	} else {
		packet = header.WrapUDP(port, discardPort, payload)
	}
	etherType := uint16(unix.ETH_P_IP)
	if t.IPv6 {
		etherType = unix.ETH_P_IPV6
		be.PutUint16(packet[2:], port) // hosts give each connection a flow label
	}
	return slices.Concat(mac(2), mac(1), be.AppendUint16(nil, etherType), packet)
}

func (t Traffic) payloadSize(n int) int {
	size, headers := 64, 14+20+8+4 // with the frame's check sequence
	if len(t.Sizes) > 0 {
		size = t.Sizes[n%len(t.Sizes)]
	}
	if t.IPv6 {
		headers += 20
	}
	if t.TCP {
		headers += 12
	}
	return max(size-headers, 4)
}

func wrapTCP(h ippacket.Header, port uint16, sequence uint32, payload []byte) []byte {
	const fiveWordsAndACK = 0x5010
	h.Protocol = unix.IPPROTO_TCP
	segment := append(make([]byte, 20), payload...)
	be.PutUint16(segment, port)
	be.PutUint16(segment[2:], discardPort)
	be.PutUint32(segment[4:], sequence)
	be.PutUint16(segment[12:], fiveWordsAndACK)
	be.PutUint16(segment[14:], 0xffff) // the window
	be.PutUint16(segment[16:], h.TransportChecksum(segment))
	return h.Wrap(segment)
}
