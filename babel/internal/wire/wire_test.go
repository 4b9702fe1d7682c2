package wire

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	ip     = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	someID = [8]byte{1, 2, 3, 4, 5, 6, 7, 8}
)

func update(destination string, metric uint16) Update {
	return Update{Destination: Destination{Prefix: prefix(destination)}, RouterID: someID, Seqno: 7, Metric: metric, Interval: time.Second}
}

func examples() []Message {
	ipv4, specific := update("10.1.2.0/24", 96), update("::/0", 0)
	ipv4.NextHop, specific.Source = ip("10.0.0.1"), prefix("2001:db8:5::/48")
	return []Message{
		Hello{Seqno: 9, Interval: 4 * time.Second, Timestamped: true, Sent: 77},
		Hello{Unicast: true, Seqno: 1},
		IHU{Address: ip("fe80::1"), RxCost: 256, Interval: time.Second, Timestamped: true, HelloSent: 5, HelloReceived: 6},
		IHU{Address: ip("fe80:1::1"), RxCost: 96, Interval: time.Second},
		ipv4, update("10.1.3.0/24", 1), update("2001:db8::1/128", 2), update("2001:db8::2/128", Infinity), specific,
		RouteRequest{}, RouteRequest{specific.Destination}, AckRequest{3},
		SeqnoRequest{Destination: ipv4.Destination, RouterID: someID, Seqno: 8, HopCount: 64},
	}
}

func encode(maxSize int, messages ...Message) [][]byte {
	w := Writer{MaxSize: maxSize}
	for _, m := range messages {
		w.Add(m)
	}
	return w.Packets()
}

// packet puts a header before TLVs in hexadecimal.
func packet(tlvs ...string) []byte {
	body, err := hex.DecodeString(strings.ReplaceAll(strings.Join(tlvs, ""), " ", ""))
	if err != nil {
		panic(err)
	}
	return append([]byte{magic, version, 0, byte(len(body))}, body...)
}

func TestMessagesReadBackWhereverPacketsEnd(t *testing.T) {
	for maxSize := 60; maxSize < 300; maxSize++ {
		var got []Message
		for _, p := range encode(maxSize, examples()...) {
			messages, err := Decode(p)
			if err != nil || len(p) > maxSize {
				t.Fatalf("a packet of %d bytes, for a limit of %d: %v", len(p), maxSize, err)
			}
			got = append(got, messages...)
		}
		if !slices.Equal(got, examples()) {
			t.Fatalf("in packets of %d bytes:\ngot  %+v\nwant %+v", maxSize, got, examples())
		}
	}
}

const (
	routerID   = "06 0a 0000 0102030405060708"
	hello      = "04 06 0000 0009 0190"
	hostUpdate = "08 1a 02 80 80 00 0064 0007 0002 20010db8000000000000000000000001"
)

func TestAnUpdateLeavesOutWhatTheLastOneHasSaid(t *testing.T) {
	got := encode(1200, update("2001:db8::1/128", 2), update("2001:db8::2/128", 3))[0]
	if want := packet(routerID, hostUpdate, "08 0b 02 80 80 0f 0064 0007 0003 02"); !slices.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
}

func TestTheRouterIDMayComeFromAPrefix(t *testing.T) {
	got, err := Decode(packet("08 1a 02 40 80 00 0064 0007 0002 20010db800000000 0102030405060708"))
	if want := update("2001:db8::102:304:506:708/128", 2); err != nil || !slices.Equal(got, []Message{want}) {
		t.Error(got, err)
	}
}

func TestOnlyTheFaultyOrUnknownTLVIsLeftOut(t *testing.T) {
	for tlv, fault := range map[string]string{
		"00 01 02 0000":                                  "", // padding
		"63 02 ffff":                                     "",
		"04 08 0000 0001 0190 9900":                      "", // a mandatory sub-TLV that is unknown
		"08 0a 09 00 00 00 0064 0007 0002":               "", // an unknown address encoding
		"04 02 0000":                                     "too short",
		"04 08 0000 0001 0190 0309":                      "sub-TLV runs past",
		"05 06 00 00 0060 0000":                          "interval is zero",
		"07 06 01 00 e0000001":                           "no unicast address",
		"08 0a 02 00 00 00 0064 0007 0002":               "no router-id",
		"08 0a 00 00 00 00 0064 0007 0002":               "wildcard can only retract",
		"08 0b 02 00 10 01 0064 0007 ffff 01":            "omits bytes",
		"08 0f 01 00 21 00 0064 0007 ffff 0a00000000":    "33 bits",
		"09 05 02 00 80 01 00":                           "source prefix",
		"0a 0e 02 00 0001 00 00 0102030405060708":        "hop count",
		routerID + "08 0b 01 00 08 00 0064 0007 0002 0a": "no IPv4 next hop",
	} {
		got, err := Decode(packet(tlv, hello))
		if len(got) != 1 || (err == nil) != (fault == "") || !strings.Contains(fmt.Sprint(err), fault) {
			t.Errorf("%s gives %+v and %v, want %q", tlv, got, err, fault)
		}
	}
}

func TestAPacketWithBrokenFramingGivesNothing(t *testing.T) {
	whole := packet(hello)
	for fault, p := range map[string][]byte{
		"no Babel packet": {1, 2, 0, 0},
		"version 3":       {magic, 3, 0, 0},
		"not the 8":       whole[:len(whole)-1],
		"runs past":       packet(hello, "04 06 00"),
	} {
		if got, err := Decode(p); len(got) > 0 || !strings.Contains(fmt.Sprint(err), fault) {
			t.Errorf("%x gives %+v and %v, want %q", p, got, err, fault)
		}
	}
}

// FuzzDecode also checks that an update can be passed on unchanged.
func FuzzDecode(f *testing.F) {
	for _, p := range encode(100, examples()...) {
		f.Add(p)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		messages, _ := Decode(data)
		for _, m := range messages {
			u, isUpdate := m.(Update)
			if !isUpdate || u.Metric == Infinity || u.Interval > MaxInterval {
				continue
			}
			u.NextHop = netip.Addr{}
			if again, err := Decode(encode(1200, u)[0]); err != nil || !slices.Equal(again, []Message{u}) {
				t.Errorf("%+v reads back as %+v: %v", u, again, err)
			}
		}
	})
}
