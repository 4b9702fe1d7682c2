package packetauth

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/olsr/wire"
)

func key(letter string) Key {
	k, _ := ParseKey(strings.Repeat(letter, 32))
	return k
}

// A station is one end of a link. Its clock is shared.
type station struct {
	*Authenticator
	protocol
	address netip.AddrPort
	now     *time.Time
}

type protocol struct {
	format func() Format
	group  netip.AddrPort
	prefix string
	hello  []byte
}

var protocols = map[string]protocol{
	"Babel": {func() Format { return Babel{} }, netip.MustParseAddrPort("[ff02::1:6]:6696"), "fe80::", []byte{42, 2, 0, 2, 1, 0}},
	"OLSR": {
		func() Format { return NewOLSR(netip.IPv4Unspecified()) }, netip.MustParseAddrPort("10.0.255.255:698"), "10.0.0.",
		wire.Packet{Seq: 7, Messages: []wire.Message{
			{Type: wire.TypeHello, Originator: netip.MustParseAddr("10.0.0.1"), TTL: 1},
		}}.Append(nil),
	},
}

func eachProtocol(t *testing.T, test func(t *testing.T, a, b *station)) {
	for name, p := range protocols {
		t.Run(name, func(t *testing.T) {
			now := time.Unix(1000, 0)
			newStation := func(number string) *station {
				s := &station{protocol: p, address: netip.AddrPortFrom(netip.MustParseAddr(p.prefix+number), p.group.Port()), now: &now}
				s.restart(key("a"))
				return s
			}
			test(t, newStation("1"), newStation("2"))
		})
	}
}

func (s *station) restart(keys ...Key) {
	s.Authenticator = New(s.protocol.format())
	s.Configure(Settings{Require, keys})
}

func (s *station) seal(to netip.AddrPort, packet []byte) Datagram {
	d := Datagram{s.address, to, packet}
	if !to.IsValid() {
		d.To = s.group
	}
	d.Data = s.Seal(d)
	return d
}

func (s *station) speak() Datagram { return s.seal(s.group, s.hello) }

func (s *station) hear(d Datagram) Result {
	return s.Check(d, func(a netip.Addr) bool { return a == s.address.Addr() }, *s.now)
}

// meet has a speak, and carries all responses to and fro. It returns every packet.
func meet(a, b *station) (all []Datagram) {
	*a.now = a.now.Add(time.Second)
	for d := a.speak(); ; a, b = b, a {
		all = append(all, d)
		response := b.hear(d).Response
		if response.Data == nil {
			return all
		}
		d = b.seal(response.To, response.Data)
	}
}

func wantFault(t *testing.T, r Result, want error) {
	t.Helper()
	if !errors.Is(r.Fault, want) || r.Accepted != (want == nil) {
		t.Errorf("got %v, accepted: %v; want %v", r.Fault, r.Accepted, want)
	}
}

func TestOneExchangeProvesBothAndEachPacketCountsOnce(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		wantFault(t, b.hear(a.speak()), ErrUnproven)
		if exchange := meet(a, b); len(exchange) != 4 {
			t.Errorf("it takes %d packets", len(exchange))
		}
		hello := a.speak()
		if added := len(hello.Data) - len(a.hello); added != a.protocol.format().Overhead() {
			t.Errorf("a packet grows by %d bytes", added)
		}
		wantFault(t, b.hear(hello), nil)
		wantFault(t, b.hear(hello), ErrReplayed)
		wantFault(t, a.hear(b.speak()), nil)
		wantFault(t, a.hear(hello), ErrOwn)
	})
}

func TestNoChangeToAPacketOrItsAddressesPasses(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		meet(a, b)
		hello := a.speak()
		for bit := range 8 * len(hello.Data) {
			changed := slices.Clone(hello.Data)
			changed[bit/8] ^= 1 << (bit % 8)
			if b.hear(Datagram{hello.From, hello.To, changed}).Accepted ||
				b.hear(Datagram{hello.From, hello.To, changed[:bit/8]}).Accepted {
				t.Fatalf("a packet passes with bit %d changed, or cut there", bit)
			}
		}
		wantFault(t, b.hear(Datagram{netip.AddrPortFrom(hello.From.Addr().Next(), hello.From.Port()), hello.To, hello.Data}), ErrWrongKey)
		wantFault(t, b.hear(Datagram{hello.From, b.address, hello.Data}), ErrWrongKey)
		wantFault(t, b.hear(Datagram{hello.From, hello.To, a.hello}), ErrUnsigned)
		wantFault(t, b.hear(hello), nil)
	})
}

func TestARecordingFailsAfterEitherEndRestarts(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		recording := append(meet(a, b), a.speak(), a.speak())
		replay := func() {
			t.Helper()
			for _, d := range slices.Concat(recording, recording) {
				*b.now = b.now.Add(time.Second)
				if r := b.hear(d); d.From == a.address && (r.Accepted || r.Resend) {
					t.Errorf("a recorded packet has an effect: %+v", r)
				}
			}
		}
		b.restart(key("a"))
		replay()
		a.restart(key("a"))
		meet(a, b)
		replay()
		wantFault(t, b.hear(a.speak()), nil)
	})
}

func TestReplaysDoNotVoidAChallengeThatIsUnderWay(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		hello := a.speak()
		request := b.hear(hello).Response
		if b.hear(hello).Response.Data != nil {
			t.Error("challenges have no rate limit")
		}
		*b.now = b.now.Add(time.Second)
		b.hear(hello)
		reply := a.hear(b.seal(request.To, request.Data)).Response
		wantFault(t, b.hear(a.seal(reply.To, reply.Data)), nil)
	})
}

func TestMulticastMayArriveAfterLaterUnicast(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		meet(a, b)
		multicast, unicast := a.speak(), a.seal(b.address, a.hello)
		wantFault(t, b.hear(unicast), nil)
		wantFault(t, b.hear(multicast), nil)
	})
}

func TestAWithheldPacketExpiresAndTheCounterMayWrap(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		meet(a, b)
		withheld := a.speak()
		*b.now = b.now.Add(indexLifetime + time.Second)
		wantFault(t, b.hear(withheld), ErrUnproven)
		a.counter = 1<<32 - 3
		meet(a, b)
		wantFault(t, b.hear(a.speak()), ErrUnproven)
		meet(a, b)
		wantFault(t, b.hear(a.speak()), nil)
	})
}

func TestTurningOnAndChangingTheKeyDropsNoPacket(t *testing.T) {
	eachProtocol(t, func(t *testing.T, a, b *station) {
		a.Configure(Settings{Mode: Off})
		b.Configure(Settings{Mode: Off})
		old, next := key("a"), key("b")
		for _, s := range []Settings{
			{Sign, []Key{old}}, {Require, []Key{old}}, {Require, []Key{old, next}}, {Require, []Key{next, old}}, {Require, []Key{next}},
		} {
			for _, changed := range []*station{a, b} {
				changed.Configure(s)
				if !a.hear(b.speak()).Accepted || !b.hear(a.speak()).Accepted {
					t.Fatalf("a packet is dropped at %v", s)
				}
				meet(a, b)
			}
		}
		a.restart(old)
		wantFault(t, b.hear(a.speak()), ErrWrongKey)
	})
}

func TestAKeyReadsAlikeHoweverItIsSavedAndNeverPrints(t *testing.T) {
	for _, text := range []string{" " + strings.Repeat("a", 32) + "\n\n", "HEX:" + strings.Repeat("61", 32)} {
		k, err := ParseKey(text)
		if err != nil || k.String() != key("a").String() || strings.Contains(fmt.Sprintf("%v %+v", k, []Key{k}), "aaaaaa") {
			t.Errorf("%q: %v, %v", text, k, err)
		}
	}
	repeat := strings.Repeat
	for _, text := range []string{"secret", repeat("secret\n", 9), "hex:" + repeat("secret", 6), repeat("secret", 50)} {
		if _, err := ParseKey(text); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAHandedKeyStandsInOnlyForTheKeysThatItReplaced(t *testing.T) {
	r := Replacement{Replaces: []string{key("a").String()}, Keys: []Key{key("h")}}
	for configured, want := range map[string]string{"a": "h", "ab": "hb", "ba": "bh", "b": "b", "ah": "h"} {
		keys := func(letters string) (all []Key) {
			for _, letter := range letters {
				all = append(all, key(string(letter)))
			}
			return all
		}
		if got := r.Apply(keys(configured)); !slices.Equal(got, keys(want)) {
			t.Errorf("with %s configured: %v", configured, got)
		}
	}
}

func FuzzCheck(f *testing.F) {
	for _, p := range protocols {
		signer := New(p.format())
		signer.Configure(Settings{Require, []Key{key("b")}})
		f.Add(signer.Seal(Datagram{Data: p.hello}))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, p := range protocols {
			s := station{protocol: p, now: new(time.Time)}
			s.restart(key("a"))
			if r := s.hear(Datagram{Data: data}); r.Accepted || r.Response.Data != nil || len(s.neighbors) > 0 {
				t.Errorf("a packet without the key has an effect: %+v", r)
			}
		}
	})
}
