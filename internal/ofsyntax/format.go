package ofsyntax

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"

	of "meshflow/openflow"
)

// Port formats a port number.
func Port(port uint32) string { return cmp.Or(portNames[port], fmt.Sprint(port)) }

func fieldName(f of.Field) string { return cmp.Or(fieldNames[f], f.String()) }

func value(f of.Field, b []byte, n notation) string {
	switch number := (of.OXM{Value: b}).Uint(); {
	case f == of.FieldInPort:
		return Port(uint32(number))
	case n == macAddress:
		return net.HardwareAddr(b).String()
	case n == ipAddress && len(b) == net.IPv6len && net.IP(b).To4() != nil:
		return "::ffff:" + net.IP(b).String()
	case n == ipAddress:
		return net.IP(b).String()
	case n == hexadecimal:
		return fmt.Sprintf("%#x", number)
	default:
		return fmt.Sprint(number)
	}
}

func field(o of.OXM) string {
	n := notationOf(o.Field)
	if o.Field == of.FieldVLANID && o.Mask == nil && o.Uint()&of.VLANPresent != 0 {
		return fmt.Sprint("dl_vlan=", o.Uint()&^of.VLANPresent)
	}
	if o.Mask == nil {
		return fieldName(o.Field) + "=" + value(o.Field, o.Value, n)
	}
	n = max(n, hexadecimal)
	mask := value(o.Field, o.Mask, n)
	if ones, bits := net.IPMask(o.Mask).Size(); n == ipAddress && bits != 0 {
		mask = fmt.Sprint(ones)
	}
	return fieldName(o.Field) + "=" + value(o.Field, o.Value, n) + "/" + mask
}

// Match formats a match; the empty one gives "".
func Match(m of.Match) string {
	var words []string
	var implied []of.Field
	etherType, _ := m.Get(of.FieldEthType)
	proto, _ := m.Get(of.FieldIPProto)
	for _, p := range protocols {
		if p.etherType == etherType.Uint() && (p.proto == 0 || p.proto == proto.Uint()) {
			words = append(words, p.name)
			implied = append(implied, of.FieldEthType)
			if p.proto != 0 {
				implied = append(implied, of.FieldIPProto)
			}
			break
		}
	}
	for _, o := range m {
		if !slices.Contains(implied, o.Field) {
			words = append(words, field(o))
		}
	}
	return strings.Join(words, ",")
}

func action(a of.Action) string {
	name := actionNames[a.Type]
	switch a.Type {
	case of.ActionOutput:
		if a.Port == of.PortController {
			return fmt.Sprint("CONTROLLER:", a.MaxLen)
		}
		return cmp.Or(portNames[a.Port], fmt.Sprint("output:", a.Port))
	case of.ActionGroup:
		return fmt.Sprint(name, ":", a.GroupID)
	case of.ActionSetQueue:
		return fmt.Sprint(name, ":", a.QueueID)
	case of.ActionPushVLAN, of.ActionPushMPLS, of.ActionPopMPLS:
		return fmt.Sprintf("%s:%#04x", name, a.EtherType)
	case of.ActionSetTTL, of.ActionSetMPLSTTL:
		return fmt.Sprint(name, ":", a.TTL)
	case of.ActionSetField:
		f := a.Field.Field
		return name + ":" + value(f, a.Field.Value, notationOf(f)) + "->" + fieldName(f)
	}
	return name
}

func actions(list []of.Action) string {
	words := make([]string, len(list))
	for i, a := range list {
		words[i] = action(a)
	}
	return strings.Join(words, ",")
}

var instructionOrder = []of.InstructionType{
	of.InstructionMeter, of.InstructionApplyActions, of.InstructionClearActions,
	of.InstructionWriteActions, of.InstructionWriteMetadata, of.InstructionGotoTable,
}

// Instructions formats what follows "actions=".
func Instructions(list []of.Instruction) string {
	list = slices.SortedFunc(slices.Values(list), func(a, b of.Instruction) int {
		return slices.Index(instructionOrder, a.Type) - slices.Index(instructionOrder, b.Type)
	})
	var words []string
	for _, in := range list {
		switch in.Type {
		case of.InstructionMeter:
			words = append(words, fmt.Sprint("meter:", in.MeterID))
		case of.InstructionApplyActions:
			if len(in.Actions) > 0 {
				words = append(words, actions(in.Actions))
			}
		case of.InstructionClearActions:
			words = append(words, "clear_actions")
		case of.InstructionWriteActions:
			words = append(words, "write_actions("+actions(in.Actions)+")")
		case of.InstructionWriteMetadata:
			words = append(words, fmt.Sprintf("write_metadata:%#x/%#x", in.Metadata, in.MetadataMask))
		case of.InstructionGotoTable:
			words = append(words, fmt.Sprint("goto_table:", in.TableID))
		}
	}
	return cmp.Or(strings.Join(words, ","), "drop")
}

// Flow formats a flow as dump-flows does.
func Flow(f of.FlowStats) string {
	var b strings.Builder
	fmt.Fprintf(&b, "cookie=%#x, duration=%.3fs, table=%d, ", f.Cookie, f.Duration().Seconds(), f.TableID)
	fmt.Fprintf(&b, "n_packets=%d, n_bytes=%d, ", f.Packets, f.Bytes)
	if f.IdleTimeout != 0 {
		fmt.Fprintf(&b, "idle_timeout=%d, ", f.IdleTimeout)
	}
	if f.HardTimeout != 0 {
		fmt.Fprintf(&b, "hard_timeout=%d, ", f.HardTimeout)
	}
	for bit, name := range flagNames {
		if f.Flags&(1<<bit) != 0 {
			b.WriteString(name + " ")
		}
	}
	return b.String() + Rule(f)
}

// Rule formats only a flow's priority, match and instructions.
func Rule(f of.FlowStats) string {
	return strings.TrimSuffix(fmt.Sprint("priority=", f.Priority, ",", Match(f.Match)), ",") + " actions=" + Instructions(f.Instructions)
}

// GroupType names a type of group.
func GroupType(t of.GroupType) string { return groupTypeNames[t] }

// Bucket formats what follows "bucket=".
func Bucket(t of.GroupType, b of.Bucket) string {
	var text string
	if t == of.GroupTypeSelect {
		text += fmt.Sprint("weight:", b.Weight, ",")
	}
	if b.WatchPort != of.PortAny {
		text += "watch_port:" + Port(b.WatchPort) + ","
	}
	if b.WatchGroup != of.GroupAny {
		text += fmt.Sprint("watch_group:", b.WatchGroup, ",")
	}
	return text + "actions=" + cmp.Or(actions(b.Actions), "drop")
}

// MeterID formats a meter's id. The virtual meters have the names that ovs-ofctl gives them.
func MeterID(id uint32) string {
	const slowPath, controller = 0xfffffffd, 0xfffffffe
	switch id {
	case slowPath:
		return "slowpath"
	case controller:
		return "controller"
	}
	return fmt.Sprint(id)
}
