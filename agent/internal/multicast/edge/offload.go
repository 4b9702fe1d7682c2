package edge

import (
	"slices"

	"meshflow/internal/ippacket"
)

const udpHeaderSize = 8

// Offload is the work on a packet that the kernel has left to a network card. Offsets count from the IP header.
type Offload struct {
	// ChecksumStart is where an unfinished checksum begins, or 0. The result belongs ChecksumOffset bytes further on.
	ChecksumStart, ChecksumOffset int
	// SegmentSize is the payload of each datagram but the last in a UDP super-packet, or 0.
	// GRO makes super-packets of what a card receives, and senders on virtual cables make them with UDP_SEGMENT.
	SegmentSize int
}

// Complete returns the packets that a cable would have carried. It may change data.
// It returns none for a super-packet that it cannot cut.
func (o Offload) Complete(data []byte) [][]byte {
	p, ok := parse(data)
	switch {
	case ok && o.SegmentSize > 0:
		return o.segment(p)
	case o.SegmentSize > 0:
		return nil
	case ok && o.ChecksumStart > 0:
		o.finishChecksum(p.bytes)
	}
	return [][]byte{data}
}

// finishChecksum relies on the sender's having put the sum of the pseudo-header into the checksum field.
func (o Offload) finishChecksum(packet []byte) {
	field := o.ChecksumStart + o.ChecksumOffset
	if field+2 > len(packet) {
		return
	}
	sum := ippacket.Checksum(packet[o.ChecksumStart:])
	if sum == 0 { // which UDP takes for no checksum
		sum = 0xffff
	}
	be.PutUint16(packet[field:], sum)
}

// segment computes new checksums. That hides no damage, because GRO merges only datagrams whose checksum is right.
func (o Offload) segment(p packet) (datagrams [][]byte) {
	udpStart := len(p.bytes) - len(p.payload)
	inTunnel := o.ChecksumStart > udpStart // the segments then have inner headers, which we do not know
	if p.Protocol != ippacket.UDP || len(p.payload) <= udpHeaderSize || inTunnel {
		return nil
	}
	headers, payload := p.bytes[:udpStart+udpHeaderSize], p.payload[udpHeaderSize:]
	for part := range slices.Chunk(payload, o.SegmentSize) {
		datagram := slices.Concat(headers, part)
		ip, udp := datagram[:udpStart], datagram[udpStart:]
		if p.Source.Is4() {
			be.PutUint16(ip[2:], uint16(len(datagram)))
			be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(len(datagrams))) // the identification counts up
			be.PutUint16(ip[10:], 0)
			be.PutUint16(ip[10:], ippacket.Checksum(ip))
		} else {
			const fixedHeaderSize = 40
			be.PutUint16(ip[4:], uint16(len(datagram)-fixedHeaderSize))
		}
		be.PutUint16(udp[4:], uint16(len(udp)))
		be.PutUint16(udp[6:], 0)
		be.PutUint16(udp[6:], p.TransportChecksum(udp))
		datagrams = append(datagrams, datagram)
	}
	return datagrams
}
