package echo

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// A testLink runs a session against a neighbour.
type testLink struct {
	Session
	now       time.Time
	roundTrip time.Duration // 0 while nothing returns
	indirect  bool
	packets   uint64 // that the link carries each second
	inFlight  map[uint32]time.Time
	sent      int
}

func newTestLink(roundTrip time.Duration, packets uint64) *testLink {
	return &testLink{now: time.Unix(1000, 0), roundTrip: roundTrip, packets: packets, inFlight: map[uint32]time.Time{}}
}

// run returns early, with the time passed, when the link fails.
func (w *testLink) run(d time.Duration) (passed time.Duration) {
	for was := w.State(); passed < d && (w.State() != Failed || was == Failed); passed += time.Millisecond {
		w.now = w.now.Add(time.Millisecond)
		w.Carried(w.packets, time.Second, w.now)
		for number, due := range w.inFlight {
			if !due.After(w.now) {
				w.Returned(number, !w.indirect, w.now)
				delete(w.inFlight, number)
			}
		}
		if number, send := w.Tick(w.now); send {
			w.sent++
			if w.roundTrip > 0 {
				w.inFlight[number] = w.now.Add(w.roundTrip)
			}
		}
	}
	return passed
}

func TestTheDetectionTimeFollowsTheLinksDelay(t *testing.T) {
	const ms = time.Millisecond
	for roundTrip, limit := range map[time.Duration]time.Duration{ms: 200 * ms, 300 * ms: 1500 * ms} {
		w := newTestLink(roundTrip, 500)
		passed := w.run(time.Minute)
		if delay, jitter := w.Delay(); passed != time.Minute || w.State() != Working || delay != roundTrip || jitter > time.Millisecond {
			t.Errorf("%v: %v after %v, with delay %v and jitter %v", roundTrip, w.State(), passed, delay, jitter)
		}
		w.roundTrip = 0
		if took := w.run(time.Minute); took > limit {
			t.Errorf("%v: the cut was noticed after %v", roundTrip, took)
		}
	}
}

func TestSilenceMeansNothingWhereEchoesHaveNotReturnedDirectly(t *testing.T) {
	firewalled, indirect := newTestLink(0, 500), newTestLink(time.Millisecond, 500)
	indirect.run(time.Second)
	indirect.indirect = true
	indirect.run(time.Second)
	indirect.roundTrip = 0
	for _, w := range []*testLink{firewalled, indirect} {
		w.run(time.Minute)
		if w.State() != Unproven || w.sent > 120 {
			t.Errorf("%v after %d probes", w.State(), w.sent)
		}
	}
}

func TestEchoesThatStayAwayAreNoLongerTrusted(t *testing.T) {
	w := newTestLink(time.Millisecond, 500)
	w.run(time.Second)
	w.roundTrip = 0
	w.run(time.Second)
	first := w.State()
	w.run(30 * time.Second)
	if first != Failed || w.State() != Unproven {
		t.Errorf("%v, then %v", first, w.State())
	}
}

func TestAFalseAlarmRaisesTheDetectionTime(t *testing.T) {
	w, alarms := newTestLink(time.Millisecond, 500), 0
	for range 10 {
		w.run(5 * time.Second)
		w.roundTrip = 0
		left := 400*time.Millisecond - w.run(400*time.Millisecond)
		if w.State() == Failed {
			alarms++
			w.run(left)
		}
		w.roundTrip = time.Millisecond
	}
	if alarms == 0 || alarms > 2 {
		t.Errorf("ten equal stalls raised %d alarms", alarms)
	}
}

func TestAnIdleLinkIsRarelyProbedUntilSuspected(t *testing.T) {
	w := newTestLink(time.Millisecond, 0)
	w.run(5 * time.Minute)
	if w.sent > echoesToWork+10 {
		t.Errorf("%d probes", w.sent)
	}
	w.run(time.Second)
	w.roundTrip = 0
	w.Suspect()
	if took := w.run(time.Minute); took > 300*time.Millisecond {
		t.Errorf("noticed after %v", took)
	}
}

func TestAProbeIsABFDPacketToItsSender(t *testing.T) {
	for address, first := range map[string]gopacket.LayerType{"10.0.0.1": layers.LayerTypeIPv4, "2001:db8::1": layers.LayerTypeIPv6} {
		probe := Probe{Address: netip.MustParseAddr(address), Session: 1001, Number: 77}
		data := probe.Encode()
		packet := gopacket.NewPacket(data, first, gopacket.Default)
		ip, udp := packet.NetworkLayer(), packet.TransportLayer().(*layers.UDP)
		var bfd layers.BFD
		err := bfd.DecodeFromBytes(udp.Payload, gopacket.NilDecodeFeedback)
		if err != nil || bfd.MyDiscriminator != 1001 || udp.DstPort != 3785 || ip.NetworkFlow().String() != address+"->"+address {
			t.Errorf("%v, %v", err, packet)
		}
		_ = udp.SetNetworkLayerForChecksum(ip)
		again := gopacket.NewSerializeBuffer()
		options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
		err = gopacket.SerializeLayers(again, options, ip.(gopacket.SerializableLayer), udp, gopacket.Payload(udp.Payload))
		if got, ok := Parse(data); err != nil || !bytes.Equal(again.Bytes(), data) || !ok || got != probe {
			t.Errorf("%x should be %x; read back as %+v; %v", data, again.Bytes(), got, err)
		}
		for n := range data {
			if _, ok := Parse(data[:n]); ok {
				t.Errorf("%d bytes pass as a probe", n)
			}
		}
	}
}
