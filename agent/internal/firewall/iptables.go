package firewall

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// iptables-nft keeps its rules in nftables, with some of their parts as iptables' own matches and targets.

// plainMatches have no side effects and do not use connection tracking.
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
	case packetMatches[name] != nil && e.packet.isMulticast():
		return packetMatches[name](e, x.number(unix.NFTA_MATCH_REV), x.bytes(unix.NFTA_MATCH_INFO))
	case slices.Contains(plainMatches, name):
		return maybe
	}
	return e.notUnderstood("-m " + name)
}

// packetMatches are those that rules for multicast commonly have. Each reads the kernel's struct for its revision.
var packetMatches = map[string]func(e *evaluation, revision uint32, info []byte) answer{
	"pkttype": matchesPacketType, "addrtype": matchesAddressType, "multiport": matchesPorts, "udp": matchesPortRanges,
}

var native = binary.NativeEndian

func matchesPacketType(_ *evaluation, _ uint32, info []byte) answer {
	if len(info) < 8 {
		return maybe
	}
	inverted := native.Uint32(info[4:]) != 0
	return answerOf((native.Uint32(info) == unix.PACKET_MULTICAST) != inverted)
}

func matchesAddressType(_ *evaluation, revision uint32, info []byte) answer {
	const invertDestination = 2
	if revision != 1 || len(info) < 8 || native.Uint16(info) != 0 { // the source's type depends on the routes
		return maybe
	}
	listed := native.Uint16(info[2:])&(1<<unix.RTN_MULTICAST) != 0
	return answerOf(listed != (native.Uint32(info[4:])&invertDestination != 0))
}

// ports returns the source port and the destination port.
func (e *evaluation) ports() ([]uint16, bool) {
	if len(e.transport) < 4 {
		return nil, false
	}
	return []uint16{binary.BigEndian.Uint16(e.transport), binary.BigEndian.Uint16(e.transport[2:])}, true
}

func matchesPorts(e *evaluation, revision uint32, info []byte) answer {
	const most, portsAt, startsRangeAt, invertedAt = 15, 2, 32, 47
	ports, known := e.ports()
	if !known || revision != 1 || len(info) <= invertedAt {
		return maybe
	}
	if which := info[0]; which < 2 { // otherwise either
		ports = ports[which:][:1]
	}
	listed := false
	for i := 0; i < min(int(info[1]), most); i++ {
		first := native.Uint16(info[portsAt+2*i:])
		i += int(min(info[startsRangeAt+i], 1))
		last := native.Uint16(info[portsAt+2*i:])
		listed = listed || slices.ContainsFunc(ports, func(port uint16) bool { return first <= port && port <= last })
	}
	return answerOf(listed != (info[invertedAt] != 0))
}

func matchesPortRanges(e *evaluation, _ uint32, info []byte) answer {
	const invertedAt = 8
	ports, known := e.ports()
	if !known || len(info) <= invertedAt {
		return maybe
	}
	for i, port := range ports {
		inside := native.Uint16(info[4*i:]) <= port && port <= native.Uint16(info[4*i+2:])
		if inverted := info[invertedAt]&(1<<i) != 0; inside == inverted {
			return no
		}
	}
	return yes
}

// matchesNew reads a match that has --ctstate alone, from the kernel's struct xt_conntrack_mtinfo3.
func matchesNew(x expression) answer {
	const revision, flagsAt, invertedAt, statesAt, byState = 3, 146, 148, 150, 1
	info := x.bytes(unix.NFTA_MATCH_INFO)
	if x.number(unix.NFTA_MATCH_REV) != revision || len(info) < statesAt+2 || native.Uint16(info[flagsAt:])&0x1fff != byState {
		return maybe
	}
	listed := native.Uint16(info[statesAt:])&stateNew != 0
	inverted := native.Uint16(info[invertedAt:])&byState != 0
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
		e.record(Effect{Action: Log}, "-j "+name)
		return yes
	case "CLASSIFY", "DSCP", "TCPMSS":
		return e.modify("-j " + name)
	case "MARK":
		e.marked = true
		return e.modify("-j " + name)
	}
	return e.notUnderstood("-j " + name)
}
