package medium

import "testing"

func TestOnlyAPacketThatReturnsToAStationHasLooped(t *testing.T) {
	packet := func(id, ttl byte) []byte {
		frame := make([]byte, 60)
		frame[12], frame[19], frame[22] = 0x08, id, ttl
		return frame
	}
	var f loopFinder
	relayed := f.sentBefore(1, packet(7, 64)) || f.sentBefore(2, packet(7, 63))
	sentAgain := f.sentBefore(1, packet(7, 64)) || f.sentBefore(1, packet(8, 60))
	if returned := f.sentBefore(1, packet(7, 62)); relayed || sentAgain || !returned {
		t.Errorf("relayed %v, sent again %v, returned %v", relayed, sentAgain, returned)
	}
}
