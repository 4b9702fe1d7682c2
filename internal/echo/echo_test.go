package echo

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

const ms = time.Millisecond

// A testLink runs a session against a neighbour.
type testLink struct {
	*Session
	now       time.Time
	roundTrip time.Duration // 0 while nothing returns
	indirect  bool
	// The times between the frames that the link carries; 0 for none.
	sending, receiving, hellos time.Duration
	frameSize                  uint64 // of those that are sent

	counters        Counters
	inFlight        map[uint32]time.Time
	probes, reports int
}

func newTestLink(roundTrip, sending time.Duration) *testLink {
	now := time.Unix(1000, 0)
	session := NewSession(NewInterface(now))
	return &testLink{Session: session, now: now, roundTrip: roundTrip, sending: sending, inFlight: map[uint32]time.Time{}}
}

// run returns early, with the time passed, when the link fails.
func (w *testLink) run(d time.Duration) (passed time.Duration) {
	for was := w.State(); passed < d && (w.State() != Failed || was == Failed); passed += ms {
		w.now = w.now.Add(ms)
		w.carry()
		for number, due := range w.inFlight {
			if !due.After(w.now) {
				w.Returned(number, !w.indirect, w.now)
				delete(w.inFlight, number)
			}
		}
		if !w.now.Before(w.Next()) {
			w.act(w.Tick(w.counters, w.now))
		}
	}
	return passed
}

func (w *testLink) carry() {
	frames := func(interval time.Duration) uint64 {
		if interval > 0 && w.now.UnixNano()%int64(interval) == 0 {
			return 1
		}
		return 0
	}
	w.counters.Sent += frames(w.sending)
	w.counters.Bytes += w.frameSize * frames(w.sending)
	w.counters.Received += frames(w.receiving) + frames(w.hellos)
	w.counters.Routing += frames(w.hellos)
}

func (w *testLink) act(a Actions) {
	if a.Report {
		w.reports++
	}
	if a.Probe {
		w.probes++
	}
	if a.Probe && w.roundTrip > 0 {
		w.inFlight[a.Number] = w.now.Add(w.roundTrip)
	}
}

// probesIn counts those of the coming period.
func (w *testLink) probesIn(d time.Duration) int {
	before := w.probes
	w.run(d)
	return w.probes - before
}

func TestTheDetectionTimeFollowsTheLinksDelay(t *testing.T) {
	for roundTrip, limit := range map[time.Duration]time.Duration{ms: 250 * ms, 300 * ms: 1500 * ms} {
		w := newTestLink(roundTrip, 2*ms)
		passed := w.run(time.Minute)
		if delay, jitter := w.Delay(); passed != time.Minute || w.State() != Working || delay != roundTrip || jitter > ms {
			t.Errorf("%v: %v after %v, with delay %v and jitter %v", roundTrip, w.State(), passed, delay, jitter)
		}
		w.roundTrip = 0
		if took := w.run(time.Minute); took > limit {
			t.Errorf("%v: the cut was noticed after %v", roundTrip, took)
		}
	}
}

func TestALinkThatWasCutWhileIdleFailsSoonUnderANewLoad(t *testing.T) {
	w := newTestLink(ms, 0)
	w.run(10 * time.Second)
	w.roundTrip, w.sending, w.frameSize = 0, 2*ms, 1500
	if took := w.run(time.Minute); took > 5*time.Second {
		t.Errorf("the cut was noticed after %v", took)
	}
}

func TestOnlyASenderThatNobodyWatchesProbesOften(t *testing.T) {
	alone, watched, answered, receiver := newTestLink(ms, 2*ms), newTestLink(ms, 2*ms), newTestLink(ms, 2*ms), newTestLink(ms, 0)
	watched.Watched, answered.receiving, receiver.receiving = true, 2*ms, 2*ms
	for i, w := range []*testLink{alone, watched, answered, receiver} {
		w.run(2 * time.Second)
		if probes := w.probesIn(10 * time.Second); probes < 4 || (probes > 6) != (w == alone) {
			t.Errorf("link %d: %d probes", i, probes)
		}
	}
}

func TestAStreamThatEndsCostsOneProbeAndOneThatIsCutIsReported(t *testing.T) {
	for _, cut := range []bool{false, true} {
		w := newTestLink(ms, 0)
		w.receiving = 20 * ms
		w.run(5 * time.Second)
		w.receiving = 0
		if cut {
			w.roundTrip = 0
		}
		probes := w.probesIn(260 * ms)
		if cut && (w.State() != Failed || w.reports != 1) || !cut && (w.State() != Working || w.reports != 0 || probes != 1) {
			t.Errorf("cut %v: %v after %d probes and %d reports", cut, w.State(), probes, w.reports)
		}
	}
}

func TestThePausesOfAnEarlierStreamDoNotDelayAVerdict(t *testing.T) {
	w := newTestLink(ms, 0)
	for _, interval := range []time.Duration{20 * ms, 0, 2 * ms} {
		w.receiving = interval
		w.run(2 * time.Second)
	}
	w.receiving, w.roundTrip = 0, 0
	if took := w.run(time.Minute); took > 260*ms {
		t.Errorf("the cut was noticed after %v", took)
	}
}

func TestRoutingPacketsAreNoStream(t *testing.T) {
	w := newTestLink(ms, 0)
	w.hellos = 10 * ms
	w.run(5 * time.Second)
	w.hellos = 0
	if probes := w.probesIn(5 * time.Second); probes != 0 {
		t.Errorf("%d probes", probes)
	}
}

func TestAReportFailsACongestedLinkOnlyIfFramesWereSent(t *testing.T) {
	for _, stillSending := range []bool{false, true} {
		w := newTestLink(ms, 2*ms)
		w.Watched = true
		w.run(2 * time.Second)
		w.roundTrip = 400 * ms
		w.run(10 * time.Second)
		if !stillSending {
			w.sending = 0
		}
		w.inFlight = map[uint32]time.Time{}
		w.run(200 * ms)
		w.Reported(w.now)
		w.run(150 * ms)
		if !w.Congested(w.now) || (w.State() == Failed) != stillSending {
			t.Errorf("still sending %v: %v", stillSending, w.State())
		}
	}
}

func TestSilenceMeansNothingWhereEchoesHaveNotReturnedDirectly(t *testing.T) {
	firewalled, indirect := newTestLink(0, 2*ms), newTestLink(ms, 2*ms)
	indirect.run(time.Second)
	indirect.indirect = true
	indirect.run(time.Second)
	indirect.roundTrip = 0
	for _, w := range []*testLink{firewalled, indirect} {
		w.run(time.Minute)
		if w.State() != Unproven || w.probes > 120 {
			t.Errorf("%v after %d probes", w.State(), w.probes)
		}
	}
}

func TestEchoesThatStayAwayAreNoLongerTrustedWhileHellosArrive(t *testing.T) {
	for hellos, want := range map[time.Duration]State{0: Failed, 2 * time.Second: Unproven} {
		w := newTestLink(ms, 2*ms)
		w.hellos = hellos
		w.run(time.Second)
		w.roundTrip = 0
		w.run(time.Second)
		first := w.State()
		w.run(35 * time.Second)
		if first != Failed || w.State() != want {
			t.Errorf("HELLOs every %v: %v, then %v", hellos, first, w.State())
		}
	}
}

func TestAFailedLinkReturnsSoonAfterItsOutage(t *testing.T) {
	for _, outage := range []time.Duration{400 * ms, 2 * time.Second, 10 * time.Second} {
		w := newTestLink(ms, 2*ms)
		w.run(5 * time.Second)
		w.roundTrip = 0
		probes := w.probesIn(outage - w.run(outage))
		w.roundTrip = ms
		w.run(outage / 7)
		if w.State() != Working || probes > 40 {
			t.Errorf("%v: %v after %d probes", outage, w.State(), probes)
		}
	}
}

func TestAFalseAlarmRaisesTheDetectionTime(t *testing.T) {
	w, alarms := newTestLink(ms, 2*ms), 0
	for range 10 {
		w.run(5 * time.Second)
		w.roundTrip = 0
		left := 400*ms - w.run(400*ms)
		if w.State() == Failed {
			alarms++
			w.run(left)
		}
		w.roundTrip = ms
	}
	if alarms == 0 || alarms > 2 {
		t.Errorf("ten equal stalls raised %d alarms", alarms)
	}
}

func TestAnIdleLinkIsRarelyProbedUntilSuspected(t *testing.T) {
	w := newTestLink(ms, 0)
	if probes := w.probesIn(5 * time.Minute); probes > echoesToWork+10 {
		t.Errorf("%d probes", probes)
	}
	w.run(time.Second)
	w.roundTrip = 0
	w.Suspect(w.now)
	if took := w.run(time.Minute); took > 300*ms {
		t.Errorf("noticed after %v", took)
	}
}

func TestADelayFromABusyStartIsSoonForgotten(t *testing.T) {
	w := newTestLink(ms, 0)
	w.run(5 * ms)
	w.roundTrip = 20 * ms
	w.run(time.Second)
	busy, _ := w.Delay()
	w.roundTrip = ms
	w.run(6 * time.Second)
	if delay, _ := w.Delay(); busy < 10*ms || delay > 3*ms {
		t.Errorf("%v, and then %v", busy, delay)
	}
}

func TestAnInterfaceKeepsItsBudgetHoweverManyLinksAreBusy(t *testing.T) {
	first := newTestLink(ms, 2*ms)
	links := []*testLink{first}
	for range 30 {
		w := newTestLink(ms, 2*ms)
		w.Session = NewSession(first.iface)
		links = append(links, w)
	}
	probes := 0
	for range 10_000 {
		for _, w := range links {
			probes += w.probesIn(ms)
			if w.State() > Working {
				t.Fatalf("a link is %v for want of probes", w.State())
			}
		}
	}
	if probes > probeBurst+10*probeRate {
		t.Errorf("%d probes in ten seconds", probes)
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
