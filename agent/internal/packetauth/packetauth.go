// Package packetauth authenticates routing packets hop by hop: Babel's by RFC 8967 and RFC 9467, and OLSR's by the same design.
// It does no I/O, and takes the time as an argument.
//
// Each packet carries a MAC over its addresses and contents, a counter, and an index that the sender
// draws at random when it starts. A receiver takes only rising counters under a known index. It
// learns an index by a challenge that no recording can answer, so it needs no clock and stores nothing.
package packetauth

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"hash"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	indexSize, nonceSize = 8, 12

	// The timers of RFC 8967, sections 4.3.1 and 4.4.
	challengeSpacing = 300 * time.Millisecond
	nonceLifetime    = 30 * time.Second
	indexLifetime    = 5 * time.Minute

	maxNeighbors = 2048 // of one interface; only a packet with a good MAC adds one
)

var be = binary.BigEndian

// A Mode says what an interface does with packets.
type Mode string

// Modes.
const (
	Off     Mode = "off"
	Sign    Mode = "sign" // it signs its own, and accepts all
	Require Mode = "require"
)

// Settings are those of one interface. The first key signs, and all are accepted.
type Settings struct {
	Mode Mode
	Keys []Key
}

// A Datagram is a routing packet with its addresses.
type Datagram struct {
	From, To netip.AddrPort
	Data     []byte
}

// A Format is the way in which a protocol's packets carry the fields.
type Format interface {
	// Overhead returns how many bytes seal adds.
	Overhead() int
	// seal returns a copy of a packet with the counter and the MAC.
	seal(packet []byte, counter uint32, index []byte, mac func(covered []byte) []byte) []byte
	parse(d Datagram) fields
	// challenge returns a packet for the sender of d, with a request and a reply, either of which may be nil.
	challenge(d Datagram, request, reply []byte) Datagram
}

// fields are what a packet says of its authenticity.
type fields struct {
	covered    []byte // by the MACs
	macs       [][]byte
	hasCounter bool
	counter    uint32
	index      []byte
	request    []byte     // a nonce to send back
	requestTo  netip.Addr // who is to do that
	reply      []byte
}

// Reasons for which a packet is not authentic.
var (
	ErrUnsigned = errors.New("it is not signed")
	ErrWrongKey = errors.New("it is signed with a key that this router does not have")
	ErrReplayed = errors.New("it is a replay")
	// ErrUnproven is no fault: the sender is new or has restarted, and is being challenged.
	ErrUnproven = errors.New("its sender has yet to answer a challenge")
	ErrOwn      = errors.New("it is this router's own")
	errFull     = errors.New("the interface has its limit of 2048 authenticated neighbours")
)

// A neighbor is a sender whose MAC has been good.
type neighbor struct {
	index []byte
	// Wi-Fi delays multicast behind unicast, so each has a counter of its own (RFC 9467, section 3.1).
	multicast, unicast uint32
	provenUntil        time.Time
	key                Key // of its last authentic packet

	nonce                  []byte
	nonceUntil             time.Time
	requestedAt, repliedAt time.Time
}

// An Authenticator serves one protocol on one interface, in one address family.
type Authenticator struct {
	Settings
	format    Format
	macs      []hash.Hash // for each key
	index     []byte
	counter   uint32
	neighbors map[netip.Addr]*neighbor
}

// New returns one that is off.
func New(format Format) *Authenticator {
	return &Authenticator{Settings: Settings{Mode: Off}, format: format, index: random(indexSize), neighbors: map[netip.Addr]*neighbor{}}
}

func random(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // it never fails
	return b
}

// Configure keeps what is known of the neighbours, so that a change of keys or of the mode drops no good packet.
func (a *Authenticator) Configure(s Settings) {
	if !slices.Equal(s.Keys, a.Keys) {
		a.macs = nil
		for _, key := range s.Keys {
			a.macs = append(a.macs, key.newMAC())
		}
	}
	a.Settings = s
}

// sum returns the MAC over the pseudo-header of RFC 8967, section 4.1, and the covered bytes.
func sum(mac hash.Hash, d Datagram, covered []byte) []byte {
	var header []byte
	for _, end := range []netip.AddrPort{d.From, d.To} {
		header = be.AppendUint16(append(header, end.Addr().AsSlice()...), end.Port())
	}
	mac.Reset()
	mac.Write(header)
	mac.Write(covered)
	return mac.Sum(nil)
}

// Seal returns the packet to send in place of d's.
func (a *Authenticator) Seal(d Datagram) []byte {
	if a.Mode == Off {
		return d.Data
	}
	a.counter++
	if a.counter == 0 {
		a.index = random(indexSize)
	}
	return a.format.seal(d.Data, a.counter, a.index, func(covered []byte) []byte { return sum(a.macs[0], d, covered) })
}

// A Result is what follows from a packet.
type Result struct {
	Fault    error    // nil if the packet is authentic
	Accepted bool     // the protocol is to read it
	Response Datagram // to seal and send, unless its Data is nil
	// Resend means that packets between this router and the sender may have been dropped while one challenged the other.
	Resend bool
}

// Check follows RFC 8967, section 4.3. isLocal tells this router's addresses on the interface.
func (a *Authenticator) Check(d Datagram, isLocal func(netip.Addr) bool, now time.Time) (r Result) {
	if a.Mode != Off {
		r = a.check(d, isLocal, now)
	}
	r.Accepted = r.Fault == nil || a.Mode == Sign
	r.Resend = r.Resend && a.Mode == Require
	return r
}

func (a *Authenticator) check(d Datagram, isLocal func(netip.Addr) bool, now time.Time) (r Result) {
	f := a.format.parse(d)
	if len(f.macs) == 0 || !f.hasCounter {
		return Result{Fault: ErrUnsigned}
	}
	if bytes.Equal(f.index, a.index) { // IPv4 broadcasts come back
		return Result{Fault: ErrOwn}
	}
	key, found := a.findKey(d, f)
	if !found {
		return Result{Fault: ErrWrongKey}
	}
	n := a.findOrAdd(d.From.Addr(), now)
	if n == nil {
		return Result{Fault: errFull}
	}
	r.Resend = n.acceptReply(f, now)
	if !r.Resend {
		r.Fault = n.acceptCounter(f, isLocal(d.To.Addr()), now)
	}
	if r.Fault == nil {
		n.key, n.provenUntil = key, now.Add(indexLifetime)
	}

	var request, reply []byte
	if errors.Is(r.Fault, ErrUnproven) {
		request = n.nextRequest(now)
	}
	isAsked := f.request != nil && isLocal(f.requestTo) && !errors.Is(r.Fault, ErrReplayed)
	if isAsked && now.Sub(n.repliedAt) >= challengeSpacing {
		reply, n.repliedAt = f.request, now
		r.Resend = r.Fault == nil // else our own challenge will tell, and a recording cannot make us resend
	}
	if request != nil || reply != nil {
		r.Response = a.format.challenge(d, request, reply)
	}
	if reply != nil {
		r.Response.From = netip.AddrPortFrom(f.requestTo, d.To.Port())
	}
	return r
}

func (a *Authenticator) findKey(d Datagram, f fields) (Key, bool) {
	for at, mac := range a.macs {
		want := sum(mac, d, f.covered)
		for _, got := range f.macs {
			if hmac.Equal(got, want[:len(got)]) { // the format fixes the length
				return a.Keys[at], true
			}
		}
	}
	return Key{}, false
}

func (a *Authenticator) findOrAdd(address netip.Addr, now time.Time) *neighbor {
	if n := a.neighbors[address]; n != nil {
		return n
	}
	maps.DeleteFunc(a.neighbors, func(_ netip.Addr, n *neighbor) bool { return now.After(n.provenUntil) && now.After(n.nonceUntil) })
	if len(a.neighbors) < maxNeighbors {
		a.neighbors[address] = new(neighbor)
	}
	return a.neighbors[address]
}

// acceptReply takes the index and the counter of a packet that answers our challenge.
func (n *neighbor) acceptReply(f fields, now time.Time) bool {
	if !now.Before(n.nonceUntil) || !bytes.Equal(f.reply, n.nonce) {
		return false
	}
	n.index, n.multicast, n.unicast = slices.Clone(f.index), f.counter, f.counter
	n.nonceUntil = time.Time{}
	return true
}

func (n *neighbor) acceptCounter(f fields, isUnicast bool, now time.Time) error {
	last := &n.multicast
	if isUnicast {
		last = &n.unicast
	}
	switch {
	case now.After(n.provenUntil) || !bytes.Equal(f.index, n.index):
		return ErrUnproven
	case f.counter <= *last:
		return ErrReplayed
	}
	*last = f.counter
	return nil
}

// nextRequest returns nil if it is too soon for another. It repeats a nonce
// that is still open, or else replayed packets could void every true reply.
func (n *neighbor) nextRequest(now time.Time) []byte {
	if now.Sub(n.requestedAt) < challengeSpacing {
		return nil
	}
	n.requestedAt = now
	if !now.Before(n.nonceUntil) {
		n.nonce, n.nonceUntil = random(nonceSize), now.Add(nonceLifetime)
	}
	return n.nonce
}

// IsProven reports whether a neighbour has lately sent an authentic packet, with a key that is still held.
func (a *Authenticator) IsProven(address netip.Addr, now time.Time) bool {
	n := a.neighbors[address]
	return n != nil && !now.After(n.provenUntil) && slices.Contains(a.Keys, n.key)
}
