package firewall

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// iptables-nft keeps its rules in nftables, with some of their parts as iptables' own matches and targets.

// plainMatches only look at a packet.
var plainMatches = []string{
	"addrtype", "dscp", "esp", "frag", "hl", "icmp", "icmp6", "iprange", "length", "limit", "mac", "mark", "multiport",
	"physdev", "pkttype", "policy", "rpfilter", "rt", "set", "tcp", "tcpmss", "tos", "ttl", "udp",
}

var conntrackMatches = []string{"conntrack", "state", "connmark", "connbytes", "connlimit", "helper"}

func (e *evaluation) iptablesMatch(x expression) answer {
	name := x.text(unix.NFTA_MATCH_NAME)
	switch {
	case name == "comment":
		return yes
	case slices.Contains(conntrackMatches, name):
		e.stateful = true
		if name == "conntrack" && e.packet.Data != nil {
			return matchesNew(x)
		}
		return maybe
	case slices.Contains(plainMatches, name):
		return maybe
	}
	return e.notUnderstood("-m " + name)
}

// matchesNew reads a match that has --ctstate alone, from the kernel's struct xt_conntrack_mtinfo3.
func matchesNew(x expression) answer {
	const revision, flagsAt, invertedAt, statesAt, byState = 3, 146, 148, 150, 1
	info, order := x.bytes(unix.NFTA_MATCH_INFO), binary.NativeEndian
	if x.number(unix.NFTA_MATCH_REV) != revision || len(info) < statesAt+2 || order.Uint16(info[flagsAt:])&0x1fff != byState {
		return maybe
	}
	listed := order.Uint16(info[statesAt:])&stateNew != 0
	inverted := order.Uint16(info[invertedAt:])&byState != 0
	return answerOf(listed != inverted)
}

func (e *evaluation) iptablesTarget(x expression) answer {
	name := x.text(unix.NFTA_TARGET_NAME)
	switch name {
	case "REJECT":
		return e.end(Effect{Action: Drop}, "-j "+name)
	case "MASQUERADE", "SNAT", "NETMAP":
		return e.end(Effect{Action: SourceNAT, Masquerade: name == "MASQUERADE"}, "-j "+name)
	case "LOG", "NFLOG":
		e.note(Effect{Action: Log}, "-j "+name)
		return yes
	case "CLASSIFY", "DSCP", "TCPMSS":
		return e.modify("-j " + name)
	case "MARK":
		e.marked = true
		return e.modify("-j " + name)
	}
	return e.notUnderstood("-j " + name)
}
