package medium

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// A loopFinder remembers the latest IPv4 packets that each station has sent, with their TTL.
type loopFinder struct{ newer, older map[sentPacket]byte }

// A sentPacket is the same at every hop, apart from its station.
type sentPacket struct {
	station int
	id      [2]byte
	start   [20]byte // the addresses, and then a TCP or UDP header up to the first numbers that differ between packets
}

const rememberedPackets = 8192

// sentBefore reports whether the station has sent this packet with a higher TTL.
func (f *loopFinder) sentBefore(station int, frame []byte) bool {
	const idAt, ttlAt, addressesAt = 18, 22, 26
	if len(frame) < addressesAt+len(sentPacket{}.start) || binary.BigEndian.Uint16(frame[12:]) != unix.ETH_P_IP {
		return false
	}
	if f.newer == nil || len(f.newer) == rememberedPackets {
		f.newer, f.older = map[sentPacket]byte{}, f.newer
	}
	p := sentPacket{station, [2]byte(frame[idAt:]), [20]byte(frame[addressesAt:])}
	before := max(f.newer[p], f.older[p])
	f.newer[p] = frame[ttlAt]
	return before > frame[ttlAt]
}
