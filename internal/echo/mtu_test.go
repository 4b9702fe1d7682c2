package echo

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// A sizedLink runs an MTUSession against a neighbour.
type sizedLink struct {
	*MTUSession
	now    time.Time
	random *rand.Rand

	outLimit, backLimit  int     // the largest packet in each direction
	smallLoss, largeLoss float64 // on the round trip
	delay                time.Duration
	noPing, noForwarding bool
	largePingsFiltered   bool
	detour               bool // the neighbour routes around the link while that has a low path MTU
	traffic              uint64

	bytes       int // sent
	everLimited bool
	usedFor     time.Duration // while no low path MTU was reported
}

func newSizedLink(seed uint64) *sizedLink {
	now := time.Unix(1000, 0)
	return &sizedLink{
		MTUSession: NewMTUSession(1500, 0, now), now: now, random: rand.New(rand.NewPCG(seed, 0)),
		outLimit: 1500, backLimit: 1500, delay: time.Millisecond,
	}
}

func (l *sizedLink) run(d time.Duration) {
	const step = 50 * time.Millisecond
	for range d / step {
		l.now = l.now.Add(step)
		l.Carried(l.traffic)
		for _, probe := range l.Tick(l.now) {
			l.carry(probe)
		}
		if l.PathMTU() == 0 {
			l.usedFor += step
		} else {
			l.everLimited = true
		}
	}
}

func (l *sizedLink) carry(probe MTUProbe) {
	l.bytes += probe.Size
	loss, large := l.smallLoss, probe.Size > smallSize
	if large {
		loss = l.largeLoss
	}
	refused := l.noPing || large && l.largePingsFiltered
	if probe.Method == Forwarded {
		refused = l.noForwarding
	}
	direct := probe.Method == LinkLocalPing || !l.detour || l.PathMTU() == 0
	if refused || probe.Size > l.outLimit || direct && probe.Size > l.backLimit || l.random.Float64() < loss {
		return
	}
	l.Returned(probe.Number, direct, l.now.Add(l.delay))
}

func TestALowPathMTUIsMeasuredAndClears(t *testing.T) {
	for name, setUp := range map[string]func(*sizedLink, int){
		"outwards":          func(l *sizedLink, limit int) { l.outLimit = limit },
		"backwards":         func(l *sizedLink, limit int) { l.backLimit = limit },
		"without IPv6":      func(l *sizedLink, limit int) { l.outLimit, l.noPing = limit, true },
		"behind a firewall": func(l *sizedLink, limit int) { l.backLimit, l.noForwarding = limit, true },
	} {
		for _, limit := range []int{smallSize, 577, 1200, 1499} {
			l := newSizedLink(1)
			l.detour = true
			setUp(l, limit)
			l.run(10 * time.Second)
			found, cost := l.PathMTU(), l.bytes
			l.usedFor, l.bytes = 0, 0
			l.run(time.Hour)
			if found != limit || l.PathMTU() != limit || l.usedFor != 0 || l.bytes > 500*3600 {
				t.Errorf("%s, limit %d: found %d, then %d; in use for %v; %d bytes an hour",
					name, limit, found, l.PathMTU(), l.usedFor, l.bytes)
			}
			t.Logf("%s, limit %d: %d bytes to find it, then %d a second", name, limit, cost, l.bytes/3600)
			l.outLimit, l.backLimit = 1500, 1500
			l.run(6 * time.Second)
			if l.PathMTU() != 0 {
				t.Errorf("%s, limit %d: path MTU %d after the repair", name, limit, l.PathMTU())
			}
		}
	}
}

func TestAnUntestableReturnPathIsRetriedWithBackoff(t *testing.T) {
	l := newSizedLink(1)
	l.backLimit, l.noPing, l.detour = 1200, true, true
	l.run(time.Hour)
	l.usedFor = 0
	l.run(time.Hour)
	if l.usedFor > 30*time.Second {
		t.Errorf("in use for %v of an hour", l.usedFor)
	}
	l.backLimit = 1500
	l.run(maxHoldDown + time.Minute)
	if l.PathMTU() != 0 {
		t.Errorf("path MTU %d after the repair", l.PathMTU())
	}
}

func TestWhatIsNoSizeLimitRaisesNoAlarm(t *testing.T) {
	for name, setUp := range map[string]func(*sizedLink){
		"30% loss each way":       func(l *sizedLink) { l.smallLoss, l.largeLoss = 0.51, 0.51 },
		"60% loss each way":       func(l *sizedLink) { l.smallLoss, l.largeLoss = 0.84, 0.84 },
		"bit errors":              func(l *sizedLink) { l.smallLoss, l.largeLoss = 0.05, 0.55 },
		"nothing returns":         func(l *sizedLink) { l.noPing, l.noForwarding = true, true },
		"large pings are dropped": func(l *sizedLink) { l.largePingsFiltered = true },
		"a full queue":            func(l *sizedLink) { l.largeLoss, l.delay = 1, 300*time.Millisecond },
	} {
		for seed := range uint64(3) {
			l := newSizedLink(seed)
			l.traffic = 1500
			l.run(time.Second)
			setUp(l)
			l.run(2 * time.Hour)
			if l.everLimited {
				t.Errorf("%s, seed %d: a low path MTU was reported", name, seed)
			}
		}
	}
}

func TestThePathMTUIsFoundDespiteLoss(t *testing.T) {
	for seed := range uint64(10) {
		l := newSizedLink(seed)
		l.outLimit, l.smallLoss, l.largeLoss = 1200, 0.36, 0.36
		l.run(3 * time.Minute)
		if l.PathMTU() != 1200 {
			t.Errorf("seed %d: found %d", seed, l.PathMTU())
		}
	}
}

func TestChecksCostLittleAndFollowTheTraffic(t *testing.T) {
	for name, c := range map[string]struct {
		setUp    func(*sizedLink)
		maxBytes int // in a second
	}{
		"idle":            {func(*sizedLink) {}, 9},
		"busy":            {func(l *sizedLink) { l.traffic = 1500 }, 151},
		"nothing returns": {func(l *sizedLink) { l.noPing, l.noForwarding = true, true }, 20},
	} {
		l := newSizedLink(1)
		c.setUp(l)
		l.run(time.Hour)
		if l.bytes/3600 > c.maxBytes {
			t.Errorf("%s: %d bytes a second", name, l.bytes/3600)
		}
	}
	l := newSizedLink(1)
	l.run(time.Minute)
	l.outLimit, l.traffic = 1200, 1500
	l.run(10 * time.Second)
	if l.PathMTU() != 1200 {
		t.Errorf("a busy link whose path MTU fell shows %d", l.PathMTU())
	}
}

func TestPaddedProbesAreWellFormed(t *testing.T) {
	const size = 1401
	for _, address := range []string{"10.0.0.1", "2001:db8::1"} {
		probe := Probe{Address: netip.MustParseAddr(address), Session: 7, Number: 9}
		packet := probe.EncodePadded(size)
		if got, ok := Parse(packet[:128]); !ok || got != probe || len(packet) != size {
			t.Errorf("%d bytes that read as %+v", len(packet), got)
		}
	}
	probe := Probe{Address: netip.MustParseAddr("fe80::1"), Session: 7, Number: 9, Direct: true}
	packet := probe.EncodePing(size)
	if gopacket.NewPacket(packet, layers.LayerTypeIPv6, gopacket.Default).Layer(layers.LayerTypeICMPv6Echo) == nil || len(packet) != size {
		t.Fatalf("%d bytes that are no echo request", len(packet))
	}
	copy(packet[24:], probe.Address.AsSlice())
	packet[ipv6HeaderSize] = echoReply
	for length := range 128 {
		got, ok := ParsePingReply(packet[:length])
		if ok != (length >= ipv6HeaderSize+pingSize) || ok && got != probe {
			t.Errorf("%d bytes of the reply read as %+v, %v", length, got, ok)
		}
	}
}
