package edge

import (
	"bytes"
	"net/netip"
	"testing"

	"meshflow/internal/ippacket"
)

func TestASuperPacketIsCutIntoTheDatagramsItStandsFor(t *testing.T) {
	payload := []byte("one..two..end")
	for _, h := range []ippacket.Header{
		{Source: host, Destination: group, TTL: 9, TOS: 0x88},
		{Source: netip.MustParseAddr("fd00::2"), Destination: netip.MustParseAddr("ff15::1"), TTL: 9, RouterAlert: true},
	} {
		whole := h.WrapUDP(1, 2, payload)
		udpStart := len(whole) - len(payload) - udpHeaderSize
		got := Offload{ChecksumStart: udpStart, ChecksumOffset: 6, SegmentSize: 5}.Complete(whole)
		if len(got) != 3 {
			t.Fatalf("%d datagrams", len(got))
		}
		for i, text := range []string{"one..", "two..", "end"} {
			want := h.WrapUDP(1, 2, []byte(text))
			p, ok := parse(got[i]) // which checks the lengths and IPv4's checksum
			if !ok || p.TOS != h.TOS || !bytes.Equal(p.payload, want[udpStart:]) {
				t.Errorf("datagram %d is %x, want %x", i, got[i], want)
			}
		}
		inner := Offload{ChecksumStart: udpStart + udpHeaderSize, SegmentSize: 5}
		if got := inner.Complete(whole); len(got) > 0 {
			t.Errorf("a tunnel's super-packet is cut as if it had no inner headers: %x", got)
		}
	}
}
