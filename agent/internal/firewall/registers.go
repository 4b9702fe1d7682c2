package firewall

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"
)

// An answer says whether a packet matches, in three-valued logic. The min of two answers is their AND.
type answer uint8

const (
	no answer = iota
	maybe
	yes
)

func answerOf(matches bool) answer {
	if matches {
		return yes
	}
	return no
}

func (a answer) not() answer { return yes - a }

// A value is bytes of which some may be unknown.
type value struct {
	bytes []byte
	known []bool
}

func (v value) first(n int) value {
	n = min(n, len(v.bytes))
	return value{v.bytes[:n], v.known[:n]}
}

func (v value) isKnown() bool { return !slices.Contains(v.known, false) }

func (v value) equals(constant []byte) answer {
	v = v.first(len(constant))
	for i, b := range v.bytes {
		if v.known[i] && b != constant[i] {
			return no
		}
	}
	if v.isKnown() {
		return yes
	}
	return maybe
}

// compare applies one of nftables' operators, such as unix.NFT_CMP_LT.
func (v value) compare(operator uint32, constant []byte) answer {
	v = v.first(len(constant))
	order := bytes.Compare(v.bytes, constant)
	switch {
	case operator == unix.NFT_CMP_EQ:
		return v.equals(constant)
	case operator == unix.NFT_CMP_NEQ:
		return v.equals(constant).not()
	case !v.isKnown():
		return maybe
	case operator == unix.NFT_CMP_LT:
		return answerOf(order < 0)
	case operator == unix.NFT_CMP_LTE:
		return answerOf(order <= 0)
	case operator == unix.NFT_CMP_GT:
		return answerOf(order > 0)
	}
	return answerOf(order >= 0)
}

const (
	registerBytes = 64
	wideRegister  = 16
	wordRegister  = 4
)

// registers are those of one rule. They can be named as four wide ones, or as sixteen words.
type registers struct {
	bytes [registerBytes]byte
	known [registerBytes]bool
}

// from returns the contents from a register to the last.
func (r *registers) from(register uint32) value {
	offset := (register - unix.NFT_REG_1) * wideRegister
	if register >= unix.NFT_REG32_00 {
		offset = (register - unix.NFT_REG32_00) * wordRegister
	}
	offset = min(offset, registerBytes)
	return value{r.bytes[offset:], r.known[offset:]}
}

// store fills the last word with zeros, as the kernel does.
func (r *registers) store(register uint32, data []byte) {
	v := r.from(register).first((len(data) + wordRegister - 1) / wordRegister * wordRegister)
	clear(v.bytes)
	copy(v.bytes, data)
	for i := range v.known {
		v.known[i] = true
	}
}

// forget marks a register as unknown, and all after it too: a rule loads those later, if at all.
func (r *registers) forget(register uint32) { clear(r.from(register).known) }

// maskAndXor does what the expression "bitwise" does.
func (r *registers) maskAndXor(source, destination uint32, mask, xor []byte) {
	before := *r
	from := before.from(source)
	to := r.from(destination).first(min(len(mask), len(xor), len(from.bytes)))
	for i := range to.bytes {
		to.bytes[i] = from.bytes[i]&mask[i] ^ xor[i]
		to.known[i] = from.known[i] || mask[i] == 0
	}
}
