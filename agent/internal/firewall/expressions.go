package firewall

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// An evaluation runs one rule.
type evaluation struct {
	*walk
	chain      *chain
	rule       *rule
	registers  registers
	verdicts   []verdict // one of which applies, if the rule matches
	candidates []element // of sets, where the key is partly unknown
}

// run reports whether the packet reaches the rule's end.
func (e *evaluation) run() answer {
	matches := yes
	for _, x := range e.rule.expressions {
		if matches == maybe && x.name == "reject" && e.packet.Data != nil { // which is recorded before the rule ends
			e.doubt = e.chain.nameOf(e.rule)
		}
		matches = min(matches, e.evaluate(x))
		if matches == no || len(e.verdicts) > 0 {
			break
		}
	}
	if matches == maybe && len(e.verdicts) > 0 && e.packet.Data != nil {
		e.doubt = e.chain.nameOf(e.rule)
	}
	return matches
}

// record adds an effect of the current rule.
func (e *evaluation) record(effect Effect, statement string) {
	effect.Stateful = effect.Stateful || e.stateful
	effect.statement, effect.chain, effect.rule, effect.doubt = statement, e.chain, e.rule, e.doubt
	e.effects = append(e.effects, effect)
}

// end records a terminal statement: the packet leaves the chain.
func (e *evaluation) end(effect Effect, statement string) answer {
	e.record(effect, statement)
	e.verdicts = []verdict{{code: verdictAccept}}
	return yes
}

func (e *evaluation) modify(statement string) answer {
	e.record(Effect{Action: Modify}, statement)
	return yes
}

// loads has, for each expression that only loads a value unknown to the walk, the attribute with its destination register.
var loads = map[string]uint16{
	"byteorder": unix.NFTA_BYTEORDER_DREG, "fib": unix.NFTA_FIB_DREG, "hash": unix.NFTA_HASH_DREG, "numgen": unix.NFTA_NG_DREG,
	"rt": unix.NFTA_RT_DREG, "osf": 1, "socket": 2, "tunnel": 2, "xfrm": 1,
}

// evaluate reports whether the rule goes on after an expression.
func (e *evaluation) evaluate(x expression) answer {
	if register, ok := loads[x.name]; ok {
		return e.load(x.number(register), nil)
	}
	switch x.name {
	case "counter", "last", "notrack", "flow_offload": // the last two only spare the kernel work
		return yes
	case "limit", "quota":
		return maybe
	case "connlimit":
		e.stateful = true
		return maybe
	case "immediate":
		return e.immediate(x)
	case "meta":
		return e.meta(x)
	case "payload":
		return e.payload(x)
	case "exthdr":
		return e.extensionHeader(x)
	case "ct":
		return e.conntrack(x)
	case "bitwise":
		return e.bitwise(x)
	case "cmp":
		return e.registers.from(x.number(unix.NFTA_CMP_SREG)).compare(x.number(unix.NFTA_CMP_OP), x.value(unix.NFTA_CMP_DATA))
	case "range":
		return e.inRange(x)
	case "lookup":
		return e.lookUp(x)
	case "objref":
		return e.object(x)
	case "match":
		return e.iptablesMatch(x)
	case "target":
		return e.iptablesTarget(x)
	case "log":
		e.record(Effect{Action: Log}, "log")
		return yes
	case "reject":
		return e.end(Effect{Action: Drop}, "reject")
	case "masq":
		return e.end(Effect{Action: SourceNAT, Masquerade: true}, "masquerade")
	case "nat":
		return e.nat(x)
	}
	return e.notUnderstood(x.name)
}

func (e *evaluation) notUnderstood(name string) answer {
	e.record(Effect{Action: Other, Stateful: true}, name)
	return maybe
}

// load stores data, or nil for unknown data, in a register. An unknown load may also end the rule, as when a header is missing.
func (e *evaluation) load(register uint32, data []byte) answer {
	if data == nil {
		e.registers.forget(register)
		return maybe
	}
	e.registers.store(register, data)
	return yes
}

func (e *evaluation) immediate(x expression) answer {
	register := x.number(unix.NFTA_IMMEDIATE_DREG)
	if register == unix.NFT_REG_VERDICT {
		e.verdicts = []verdict{x.verdict(unix.NFTA_IMMEDIATE_DATA)}
		return yes
	}
	return e.load(register, x.value(unix.NFTA_IMMEDIATE_DATA))
}

func (e *evaluation) meta(x expression) answer {
	key := x.number(unix.NFTA_META_KEY)
	switch {
	case x.has(unix.NFTA_META_DREG):
		return e.load(x.number(unix.NFTA_META_DREG), e.metaValue(key))
	case key == unix.NFT_META_MARK:
		e.marked = true
		return e.modify("meta mark set")
	}
	return e.modify("meta set")
}

func (e *evaluation) metaValue(key uint32) []byte {
	p := e.packet
	family, etherType := byte(unix.NFPROTO_IPV4), uint16(unix.ETH_P_IP)
	if p.IPv6 {
		family, etherType = unix.NFPROTO_IPV6, unix.ETH_P_IPV6
	}
	switch {
	case key == unix.NFT_META_IIF || key == unix.NFT_META_IIFNAME:
		return p.In.value(key == unix.NFT_META_IIFNAME, e.hook != hookEgress)
	case key == unix.NFT_META_OIF || key == unix.NFT_META_OIFNAME:
		return p.Out.value(key == unix.NFT_META_OIFNAME, e.hook >= hookForward)
	case key == unix.NFT_META_NFPROTO && e.chain.table.family != unix.NFPROTO_NETDEV:
		return []byte{family}
	case key == unix.NFT_META_PROTOCOL:
		return binary.BigEndian.AppendUint16(nil, etherType)
	case key == unix.NFT_META_L4PROTO:
		return e.protocol
	case key == unix.NFT_META_MARK && !e.marked:
		return native32(0)
	case key == unix.NFT_META_LEN && p.Data != nil:
		return native32(uint32(len(p.Data)))
	case key == unix.NFT_META_PKTTYPE && p.isMulticast():
		return []byte{unix.PACKET_MULTICAST}
	}
	return nil
}

// value returns an interface's name or index. They are zero at a hook that has no such interface.
func (i Interface) value(byName, hookHasIt bool) []byte {
	if !hookHasIt {
		i = Interface{}
	} else if i.Name == "" {
		return nil
	}
	if !byName {
		return native32(uint32(i.Index))
	}
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, i.Name)
	return name
}

func (p Packet) isMulticast() bool {
	if p.IPv6 {
		return len(p.Data) >= 40 && p.Data[24] == 0xff
	}
	return len(p.Data) >= 20 && p.Data[16]>>4 == 0xe
}

func (e *evaluation) payload(x expression) answer {
	if !x.has(unix.NFTA_PAYLOAD_DREG) {
		return e.modify("a header field is set")
	}
	var header, field []byte
	switch x.number(unix.NFTA_PAYLOAD_BASE) {
	case unix.NFT_PAYLOAD_NETWORK_HEADER:
		header = e.packet.Data
	case unix.NFT_PAYLOAD_TRANSPORT_HEADER:
		header = e.transport
	}
	start := x.number64(unix.NFTA_PAYLOAD_OFFSET)
	if end := start + x.number64(unix.NFTA_PAYLOAD_LEN); end <= uint64(len(header)) {
		field = header[start:end]
	}
	return e.load(x.number(unix.NFTA_PAYLOAD_DREG), field)
}

func (e *evaluation) extensionHeader(x expression) answer {
	if x.has(unix.NFTA_EXTHDR_DREG) {
		return e.load(x.number(unix.NFTA_EXTHDR_DREG), nil)
	}
	return e.modify("tcp option set")
}

// stateNew is the bit of `ct state new`, in nftables and iptables alike.
const stateNew = 1 << 3

func (e *evaluation) conntrack(x expression) answer {
	e.stateful = true
	if !x.has(unix.NFTA_CT_DREG) {
		return e.modify("ct set")
	}
	var data []byte
	if e.packet.Data != nil && x.number(unix.NFTA_CT_KEY) == unix.NFT_CT_STATE {
		data = native32(stateNew)
	}
	return e.load(x.number(unix.NFTA_CT_DREG), data)
}

func (e *evaluation) bitwise(x expression) answer {
	source, destination := x.number(unix.NFTA_BITWISE_SREG), x.number(unix.NFTA_BITWISE_DREG)
	if !x.has(unix.NFTA_BITWISE_MASK) { // a shift, or an operation on two registers
		return e.load(destination, nil)
	}
	e.registers.maskAndXor(source, destination, x.value(unix.NFTA_BITWISE_MASK), x.value(unix.NFTA_BITWISE_XOR))
	return yes
}

func (e *evaluation) inRange(x expression) answer {
	v := e.registers.from(x.number(unix.NFTA_RANGE_SREG))
	inside := min(
		v.compare(unix.NFT_CMP_GTE, x.value(unix.NFTA_RANGE_FROM_DATA)),
		v.compare(unix.NFT_CMP_LTE, x.value(unix.NFTA_RANGE_TO_DATA)),
	)
	if x.number(unix.NFTA_RANGE_OP) == unix.NFT_RANGE_NEQ {
		return inside.not()
	}
	return inside
}

func (e *evaluation) lookUp(x expression) answer {
	s := e.chain.table.sets[x.text(unix.NFTA_LOOKUP_SET)]
	found, candidates := s.lookUp(e.registers.from(x.number(unix.NFTA_LOOKUP_SREG)))
	if found == maybe && e.trace != nil {
		e.candidates = append(e.candidates, candidates...)
	}
	switch register := x.number(unix.NFTA_LOOKUP_DREG); {
	case x.number(unix.NFTA_LOOKUP_FLAGS)&unix.NFT_LOOKUP_F_INV != 0:
		return found.not()
	case !x.has(unix.NFTA_LOOKUP_DREG):
	case register != unix.NFT_REG_VERDICT:
		e.registers.forget(register)
	case s == nil || !s.complete:
		return e.notUnderstood("a verdict map that changes by itself, or is too large")
	default:
		for _, c := range candidates {
			e.verdicts = append(e.verdicts, c.verdict)
		}
		e.verdicts = slices.Compact(e.verdicts)
	}
	return found
}

func (e *evaluation) object(x expression) answer {
	switch x.number(unix.NFTA_OBJREF_IMM_TYPE) {
	case unix.NFT_OBJECT_COUNTER:
		return yes
	case unix.NFT_OBJECT_CT_HELPER: // it only prepares connection tracking for related connections, which other rules then judge
		return yes
	case unix.NFT_OBJECT_LIMIT, unix.NFT_OBJECT_QUOTA:
		return maybe
	}
	return e.notUnderstood("a named object")
}

func (e *evaluation) nat(x expression) answer {
	if x.number(unix.NFTA_NAT_TYPE) != unix.NFT_NAT_SNAT {
		return e.end(Effect{Action: Other}, "dnat")
	}
	size := 4
	if x.number(unix.NFTA_NAT_FAMILY) == unix.NFPROTO_IPV6 {
		size = 16
	}
	effect := Effect{Action: SourceNAT}
	lowest := e.registers.from(x.number(unix.NFTA_NAT_REG_ADDR_MIN)).first(size)
	highest := e.registers.from(x.number(unix.NFTA_NAT_REG_ADDR_MAX))
	if x.has(unix.NFTA_NAT_REG_ADDR_MIN) && lowest.isKnown() && highest.equals(lowest.bytes) == yes {
		effect.Source, _ = netip.AddrFromSlice(lowest.bytes)
	}
	return e.end(effect, "snat")
}
