package flowtable

import (
	"encoding/binary"
	"slices"

	of "meshflow/openflow"
)

// Offsets within a Key. Fields that never occur together share an offset.
const (
	keyMetadata = 0
	keyTunnelID = 8
	keyInPort   = 16
	keyEthDst   = 20
	keyEthSrc   = 26
	keyVLAN     = 32
	keyEthType  = 34
	keyTOS      = 36
	keyProto    = 37
	keyExtHdr   = 38
	keyL4Src    = 40 // also the ICMP type and the ARP operation
	keyL4Dst    = 42 // also the ICMP code
	keyLabel    = 44 // the IPv6 flow label or the outer MPLS entry
	keySrc      = 48 // IPv4, IPv6, or ARP's protocol and hardware address
	keyDst      = 64
	keyNDTarget = 80
	keyNDLink   = 96

	// FastKeySize is the part of a Key that the BPF datapath has too: all but neighbour discovery.
	FastKeySize = keyNDTarget
)

// A Key holds every field that flows can match, in network byte order. It also serves as a mask.
type Key [keyNDLink + 6]byte

// covers reports whether mask k has every bit of other.
func (k *Key) covers(other *Key) bool { return k.equalMasked(other, other) }

// equalMasked reports whether k and other are equal under mask.
func (k *Key) equalMasked(other, mask *Key) bool {
	for i := range k {
		if (k[i]^other[i])&mask[i] != 0 {
			return false
		}
	}
	return true
}

// hash spreads connections over the buckets of a select group. The BPF
// datapath computes the same value. Routed packets leave their Ethernet
// addresses out, which change with the path.
func (k Key) hash(seed uint64, routed bool) uint32 {
	if routed {
		clear(k[keyEthDst:keyVLAN])
	}
	clear(k[:keyEthDst])
	clear(k[keyVLAN:keyEthType])
	k[keyTOS] = 0
	clear(k[keyExtHdr:keyL4Src])
	clear(k[keyLabel:keySrc])
	return Digest(seed, k[:FastKeySize])
}

// Digest hashes whole eight-byte words as the BPF datapath does.
func Digest(seed uint64, words []byte) uint32 {
	const golden = 0x9e3779b97f4a7c15
	sum := seed
	for i := range len(words) / 8 {
		w := binary.NativeEndian.Uint64(words[8*i:]) + golden*uint64(i+1)
		sum += (w >> 32) * (w & 0xffffffff)
	}
	return uint32((sum ^ sum>>32) * golden >> 32)
}

// A maskedKey is a match in the form that tables use.
type maskedKey struct{ value, mask Key }

// compileMatch checks m and turns it into a maskedKey.
func compileMatch(m of.Match) (k maskedKey, err error) {
	var seen uint64
	for _, o := range m {
		if err := validateOXM(o); err != nil {
			return k, err
		}
		if seen&(1<<o.Field) != 0 {
			return k, of.Errorf(of.ErrMatchDuplicate, "the match names %v twice", o.Field)
		}
		seen |= 1 << o.Field
		if !hasPrerequisite(m, o.Field) {
			return k, of.Errorf(of.ErrMatchPrereq, "the match lacks the prerequisite of %v", o.Field)
		}
		mask := o.Mask
		if mask == nil {
			mask = ones[:len(o.Value)]
		}
		fields[o.Field].key.write(k.value[:], o.Value)
		fields[o.Field].key.write(k.mask[:], mask)
	}
	return k, nil
}

func validateOXM(o of.OXM) error {
	switch {
	case !matchable(o.Field):
		return of.Errorf(of.ErrMatchField, "%v is not supported", o.Field)
	case len(o.Value) != o.Field.Size() || o.Mask != nil && len(o.Mask) != len(o.Value):
		return of.Errorf(of.ErrMatchLength, "%v has the wrong length", o.Field)
	case o.Mask != nil && !fields[o.Field].maskable:
		return of.Errorf(of.ErrMatchMask, "%v cannot be masked", o.Field)
	case !fitsField(o.Field, o.Value):
		return of.Errorf(of.ErrMatchValue, "%#x is too large for %v", o.Value, o.Field)
	}
	for i := range o.Mask {
		if o.Value[i]&^o.Mask[i] != 0 {
			return of.Errorf(of.ErrMatchWildcards, "%v has bits set outside its mask", o.Field)
		}
	}
	return nil
}

// hasPrerequisite reports whether m contains the prerequisite of f.
func hasPrerequisite(m of.Match, f of.Field) bool {
	switch f {
	case of.FieldVLANPCP:
		vid, _ := m.Get(of.FieldVLANID)
		return vid.Uint() != 0
	case of.FieldInPhyPort: // ports are their own physical ports
		phy, _ := m.Get(f)
		port, ok := m.Get(of.FieldInPort)
		return ok && port.Uint() == phy.Uint()
	}
	needs := fields[f].needs
	if needs.values == nil {
		return true
	}
	o, ok := m.Get(needs.field)
	return ok && slices.Contains(needs.values, o.Uint())
}
