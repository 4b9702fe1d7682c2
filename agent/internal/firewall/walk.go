package firewall

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sys/unix"
)

// Effects lists what the firewall might do to a packet beyond accepting and counting it,
// in the order in which the packet would meet it.
func (r *Ruleset) Effects(p Packet) []Effect {
	w := walk{packet: p}
	if p.Path == Forwarded {
		w.effects = slices.Clone(r.legacy)
	}
	w.run(r)
	return w.effects
}

// Signature is equal for two output interfaces if no rule can tell their forwarded packets apart.
func (r *Ruleset) Signature(out Interface) string {
	if len(r.legacy) > 0 {
		return out.Name
	}
	trace := sha256.New()
	for _, ipv6 := range []bool{false, true} {
		w := walk{packet: Packet{IPv6: ipv6, Out: out}, trace: trace}
		w.run(r)
	}
	return string(trace.Sum(nil))
}

func (w *walk) run(r *Ruleset) {
	p := w.packet
	w.protocol, w.transport = transportOf(p.Data)
	for _, base := range r.baseChains {
		if !base.sees(p) {
			continue
		}
		w.hook = base.hook
		w.stateful, w.doubt, w.visited = false, "", map[visit]bool{}
		if w.mayReturn(base) && base.drops {
			policy := evaluation{walk: w, chain: base}
			policy.record(Effect{Action: Drop}, "policy drop")
		}
	}
}

// A walk follows one packet through all the rules that it may meet.
type walk struct {
	packet    Packet
	protocol  []byte // of the transport header, if known
	transport []byte // likewise, from that header on
	marked    bool   // a rule may have given it a mark
	effects   []Effect
	trace     io.Writer // gets how each rule matches, if it is set

	// Within one base chain:
	hook     hook
	stateful bool           // some rule has asked connection tracking
	doubt    string         // as in Effect
	visited  map[visit]bool // with what mayReturn has said, so that many jumps to a chain walk it once
}

type visit struct {
	chain            *chain
	stateful, marked bool
}

// mayReturn walks a chain, and reports whether the packet may leave it without a verdict.
func (w *walk) mayReturn(c *chain) bool {
	key := visit{c, w.stateful, w.marked}
	if returns, again := w.visited[key]; again {
		return returns
	}
	w.visited[key] = true // the kernel refuses loops, but a ruleset that changed while it was read could have one
	w.visited[key] = w.walkRules(c)
	return w.visited[key]
}

func (w *walk) walkRules(c *chain) (returns bool) {
	for _, r := range c.rules {
		e := evaluation{walk: w, chain: c, rule: r}
		matches := e.run()
		if w.trace != nil {
			fmt.Fprintln(w.trace, c, r.handle, matches, e.verdicts, e.candidates)
		}
		goesOn := matches != yes || len(e.verdicts) == 0
		for _, v := range e.verdicts {
			target := c.table.chains[v.chain]
			switch {
			case v.code == verdictAccept:
			case v.code == verdictDrop:
				e.record(Effect{Action: Drop}, "drop")
			case v.code == unix.NFT_CONTINUE:
				goesOn = true
			case v.code == unix.NFT_RETURN:
				returns = true
			case v.code == unix.NFT_JUMP && target != nil:
				goesOn = w.mayReturn(target) || goesOn
			case v.code == unix.NFT_GOTO && target != nil:
				returns = w.mayReturn(target) || returns
			default:
				e.record(Effect{Action: Other}, "a verdict that meshflow does not know")
			}
		}
		if !goesOn {
			return returns
		}
	}
	return true
}

// transportOf returns a packet's transport protocol and header, or nothing if IPv6 extension headers come before them.
// The first fragment stands for the whole packet, which connection tracking would reassemble.
func transportOf(packet []byte) (protocol, header []byte) {
	const ipv4Header, ipv6Header, fragmentHeader = 20, 40, 8
	var offset int
	switch {
	case len(packet) >= ipv4Header && packet[0]>>4 == 4:
		protocol, offset = packet[9:10], 4*int(packet[0]&0xf)
		if packet[6]&0x1f != 0 || packet[7] != 0 {
			return protocol, nil
		}
	case len(packet) >= ipv6Header+fragmentHeader && packet[6] == unix.IPPROTO_FRAGMENT:
		protocol, offset = packet[ipv6Header:][:1], ipv6Header+fragmentHeader
		if packet[ipv6Header+2] != 0 || packet[ipv6Header+3]&0xf8 != 0 {
			return protocol, nil
		}
	case len(packet) >= ipv6Header:
		protocol, offset = packet[6:7], ipv6Header
	default:
		return nil, nil
	}
	extensions := []byte{unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT, unix.IPPROTO_AH, unix.IPPROTO_DSTOPTS}
	if slices.Contains(extensions, protocol[0]) {
		return nil, nil
	}
	return protocol, packet[min(offset, len(packet)):]
}
