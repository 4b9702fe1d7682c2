package ofsyntax

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	of "meshflow/openflow"
)

// A word is "name", "name=argument", "name:argument" or "name(argument)".
type word struct{ name, argument string }

// split cuts text at commas and spaces outside parentheses.
func split(text string) (words []word) {
	depth := 0
	for w := range strings.FieldsFuncSeq(strings.ToLower(text), func(r rune) bool {
		depth += strings.Count(string(r), "(") - strings.Count(string(r), ")")
		return depth == 0 && strings.ContainsRune(", \t\r\n", r)
	}) {
		if at := strings.IndexAny(w, "=:("); at >= 0 {
			words = append(words, word{w[:at], strings.TrimSuffix(w[at+1:], ")")})
		} else {
			words = append(words, word{name: w})
		}
	}
	return words
}

// A parser keeps the first error.
type parser struct{ err error }

func (p *parser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
}

func (p *parser) number(w word, bits int) uint64 {
	n, err := strconv.ParseUint(w.argument, 0, bits)
	if err != nil {
		p.fail("%s needs a number of at most %d bits, not %q", w.name, bits, w.argument)
	}
	return n
}

func (p *parser) port(w word) uint32 {
	if port, ok := keyOf(portNames, strings.ToUpper(w.argument)); ok {
		return port
	}
	return uint32(p.number(w, 32))
}

func (p *parser) bytes(f of.Field, w word) []byte {
	switch n := notationOf(f); {
	case f == of.FieldInPort:
		return of.Uint(f, uint64(p.port(w))).Value
	case n == macAddress:
		if mac, err := net.ParseMAC(w.argument); err == nil && len(mac) == f.Size() {
			return mac
		}
		p.fail("%s needs an Ethernet address, not %q", w.name, w.argument)
	case n == ipAddress:
		if a, err := netip.ParseAddr(w.argument); err == nil && a.BitLen() == 8*f.Size() {
			return a.AsSlice()
		}
		p.fail("%s needs an IP address of %d bits, not %q", w.name, 8*f.Size(), w.argument)
	default:
		return of.Uint(f, p.number(w, 8*f.Size())).Value
	}
	return make([]byte, f.Size())
}

// field reads one field. Some names depend on the protocol that m has stated.
func (p *parser) field(w word, m of.Match) of.OXM {
	if w.name == "dl_vlan" {
		return of.Uint(of.FieldVLANID, p.number(w, 12)|of.VLANPresent)
	}
	f, ok := lookupField(w.name, m)
	if !ok {
		p.fail("unknown field %q", w.name)
	}
	text, maskText, masked := strings.Cut(w.argument, "/")
	o := of.OXM{Field: f, Value: p.bytes(f, word{w.name, text})}
	if !masked {
		return o
	}
	if ones, err := strconv.Atoi(maskText); err == nil && notationOf(f) == ipAddress && ones >= 0 && ones <= 8*f.Size() {
		o.Mask = net.CIDRMask(ones, 8*f.Size())
	} else {
		o.Mask = p.bytes(f, word{w.name, maskText})
	}
	for i := range o.Value {
		o.Value[i] &= o.Mask[i]
	}
	return o
}

func lookupField(name string, m of.Match) (of.Field, bool) {
	proto, _ := m.Get(of.FieldIPProto)
	if end, ok := strings.CutPrefix(name, "tp_"); ok {
		name = map[uint64]string{6: "tcp_", 17: "udp_", 132: "sctp_"}[proto.Uint()] + end
	} else if end, ok := strings.CutPrefix(name, "icmp_"); ok && proto.Uint() == 58 {
		name = "icmpv6_" + end
	}
	for f := range of.NumFields {
		if name == f.String() || name == fieldName(f) {
			return f, true
		}
	}
	f, ok := fieldAliases[name]
	return f, ok
}

func (p *parser) addToMatch(m of.Match, w word) of.Match {
	for _, proto := range protocols {
		if proto.name != w.name {
			continue
		}
		m = append(m, of.Uint(of.FieldEthType, proto.etherType))
		if proto.proto != 0 {
			m = append(m, of.Uint(of.FieldIPProto, proto.proto))
		}
		return m
	}
	return append(m, p.field(w, m))
}

// ParsePacket reads the description of a packet: exact fields, and perhaps nw_ttl.
func ParsePacket(text string) (m of.Match, ttl uint8, err error) {
	var p parser
	ttl = 64
	for _, w := range split(text) {
		if w.name == "nw_ttl" {
			ttl = uint8(p.number(w, 8))
			continue
		}
		m = p.addToMatch(m, w)
		if m[len(m)-1].Mask != nil {
			p.fail("a packet has one value for %s, not a range", w.name)
		}
	}
	return m, ttl, p.err
}

// ParseFlow reads a flow as add-flow does.
func ParseFlow(text string) (*of.FlowMod, error) {
	var p parser
	m := of.NewFlowMod(of.FlowAdd)
	m.Priority = 0x8000
	head, tail, _ := strings.Cut(text, "actions=")
	for _, w := range split(head) {
		switch flag := slices.Index(flagNames, w.name); {
		case flag >= 0:
			m.Flags |= 1 << flag
		case w.name == "table":
			m.TableID = uint8(p.number(w, 8))
		case w.name == "priority":
			m.Priority = uint16(p.number(w, 16))
		case w.name == "idle_timeout":
			m.IdleTimeout = uint16(p.number(w, 16))
		case w.name == "hard_timeout":
			m.HardTimeout = uint16(p.number(w, 16))
		case w.name == "cookie":
			m.Cookie = p.number(w, 64)
		default:
			m.Match = p.addToMatch(m.Match, w)
		}
	}
	m.Instructions = p.instructions(tail, m.Match)
	return m, p.err
}

func (p *parser) instructions(text string, m of.Match) (list []of.Instruction) {
	for _, w := range split(text) {
		var in of.Instruction
		switch w.name {
		case "drop":
			continue
		case "meter":
			in = of.Instruction{Type: of.InstructionMeter, MeterID: uint32(p.number(w, 32))}
		case "clear_actions":
			in = of.Instruction{Type: of.InstructionClearActions}
		case "write_actions":
			in = of.Instruction{Type: of.InstructionWriteActions, Actions: p.actions(w.argument, m)}
		case "write_metadata":
			o := p.field(word{"metadata", w.argument}, m)
			in = of.Instruction{Type: of.InstructionWriteMetadata, Metadata: o.Uint(), MetadataMask: ^uint64(0)}
			if o.Mask != nil {
				in.MetadataMask = of.OXM{Value: o.Mask}.Uint()
			}
		case "goto_table":
			in = of.Instruction{Type: of.InstructionGotoTable, TableID: uint8(p.number(w, 8))}
		default:
			if n := len(list) - 1; n >= 0 && list[n].Type == of.InstructionApplyActions {
				list[n].Actions = append(list[n].Actions, p.action(w, m))
				continue
			}
			in = of.Apply(p.action(w, m))[0]
		}
		list = append(list, in)
	}
	return list
}

func (p *parser) actions(text string, m of.Match) (list []of.Action) {
	for _, w := range split(text) {
		if w.name != "drop" {
			list = append(list, p.action(w, m))
		}
	}
	return list
}

func (p *parser) action(w word, m of.Match) of.Action {
	if port, ok := keyOf(portNames, strings.ToUpper(w.name)); ok {
		a := of.Output(port)
		if w.argument != "" {
			a.MaxLen = uint16(p.number(w, 16))
		}
		return a
	}
	t, ok := keyOf(actionNames, w.name)
	if !ok {
		p.fail("unknown action %q", w.name)
	}
	a := of.Action{Type: t}
	switch t {
	case of.ActionOutput:
		a = of.Output(p.port(w))
	case of.ActionGroup:
		a.GroupID = uint32(p.number(w, 32))
	case of.ActionSetQueue:
		a.QueueID = uint32(p.number(w, 32))
	case of.ActionPushVLAN, of.ActionPushMPLS, of.ActionPopMPLS:
		a.EtherType = uint16(p.number(w, 16))
	case of.ActionSetTTL, of.ActionSetMPLSTTL:
		a.TTL = uint8(p.number(w, 8))
	case of.ActionSetField:
		value, name, _ := strings.Cut(w.argument, "->")
		a.Field = p.field(word{name, value}, m)
	}
	return a
}

// ParseGroup reads a group as add-group does.
func ParseGroup(text string) (*of.GroupMod, error) {
	var p parser
	m := new(of.GroupMod)
	parts := strings.Split(text, "bucket=")
	for _, w := range split(parts[0]) {
		if t := slices.Index(groupTypeNames, w.argument); w.name == "type" && t >= 0 {
			m.Type = of.GroupType(t)
		} else if w.name == "group_id" {
			m.GroupID = uint32(p.number(w, 32))
		} else {
			p.fail("unknown group setting %s=%s", w.name, w.argument)
		}
	}
	for _, part := range parts[1:] {
		head, tail, _ := strings.Cut(part, "actions=")
		b := of.Bucket{WatchPort: of.PortAny, WatchGroup: of.GroupAny, Actions: p.actions(tail, nil)}
		for _, w := range split(head) {
			switch w.name {
			case "weight":
				b.Weight = uint16(p.number(w, 16))
			case "watch_port":
				b.WatchPort = p.port(w)
			case "watch_group":
				b.WatchGroup = uint32(p.number(w, 32))
			default:
				p.fail("unknown bucket setting %q", w.name)
			}
		}
		m.Buckets = append(m.Buckets, b)
	}
	return m, p.err
}
