package firewall

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"
)

// maxElements bounds the memory of one set. A lookup in a larger one answers maybe.
const maxElements = 16_384

// A set is also a map. Of a map's values, only verdicts are kept.
type set struct {
	flags    uint32
	keyType  uint32
	verdicts bool
	complete bool // the elements are all there
	ranges   bool // of concatenated keys, which are not looked up here
	elements []element
	catchAll *element
}

type element struct {
	key     string
	isEnd   bool // the first key after an interval
	verdict verdict
}

// Constants of the kernel and of nft that x/sys/unix lacks.
const (
	elementKeyEnd   = 10 // NFTA_SET_ELEM_KEY_END
	elementExprs    = 11 // NFTA_SET_ELEM_EXPRESSIONS
	elementCatchAll = 2  // NFT_SET_ELEM_CATCHALL
	typeIPv4Address = 7
	typeIPv6Address = 8
	typeBits        = 6 // of each part of a concatenated type
)

func (t *table) addSet(a attributes) {
	t.sets[a.text(unix.NFTA_SET_NAME)] = &set{
		flags:    a.number(unix.NFTA_SET_FLAGS),
		keyType:  a.number(unix.NFTA_SET_KEY_TYPE),
		verdicts: a.number(unix.NFTA_SET_DATA_TYPE) == unix.NFT_DATA_VERDICT,
	}
}

// worthReading is false for a named set of IP addresses, unless addresses are wanted.
func (s *set) worthReading(addresses bool) bool {
	if addresses || s.verdicts || s.flags&unix.NFT_SET_ANONYMOUS != 0 {
		return true
	}
	for parts := s.keyType; parts != 0; parts >>= typeBits {
		if part := parts % (1 << typeBits); part == typeIPv4Address || part == typeIPv6Address {
			return false
		}
	}
	return true
}

func (s *set) add(a attributes) {
	if len(s.elements) == maxElements || mayRefuse(a) {
		s.complete, s.elements = false, nil
	}
	if !s.complete {
		return
	}
	flags := a.number(unix.NFTA_SET_ELEM_FLAGS)
	e := element{
		key:     string(a.value(unix.NFTA_SET_ELEM_KEY)),
		isEnd:   flags&unix.NFT_SET_ELEM_INTERVAL_END != 0,
		verdict: a.verdict(unix.NFTA_SET_ELEM_DATA),
	}
	s.ranges = s.ranges || a.has(elementKeyEnd)
	if flags&elementCatchAll != 0 {
		s.catchAll = &e
	} else {
		s.elements = append(s.elements, e)
	}
}

// mayRefuse reports whether an element has an expression of its own, such as a limit, that can undo a match.
func mayRefuse(element attributes) bool {
	return element.has(elementExprs) ||
		element.has(unix.NFTA_SET_ELEM_EXPR) && element.nested(unix.NFTA_SET_ELEM_EXPR).text(unix.NFTA_EXPR_NAME) != "counter"
}

// sort puts the end of an interval before the start of one that adjoins it.
func (s *set) sort() {
	rank := map[bool]int{true: 0, false: 1}
	slices.SortFunc(s.elements, func(a, b element) int {
		return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(rank[a.isEnd], rank[b.isEnd]))
	})
}

// lookUp returns whether the set has a key, and the elements that it may find.
func (s *set) lookUp(key value) (answer, []element) {
	if s == nil || !s.complete {
		return maybe, nil
	}
	found, candidates := s.search(key)
	expires := s.flags&unix.NFT_SET_TIMEOUT != 0
	if s.catchAll != nil && (found != yes || expires) {
		found, candidates = yes, append(candidates, *s.catchAll)
	}
	if expires {
		found = min(found, maybe)
	}
	return found, candidates
}

func (s *set) search(key value) (answer, []element) {
	if len(s.elements) == 0 {
		return no, nil
	}
	key = key.first(len(s.elements[0].key))
	intervals := s.flags&unix.NFT_SET_INTERVAL != 0
	if key.isKnown() && !s.ranges {
		after, _ := slices.BinarySearchFunc(s.elements, string(key.bytes), func(e element, key string) int {
			return cmp.Or(cmp.Compare(e.key, key), -1)
		})
		if after == 0 {
			return no, nil
		}
		last := s.elements[after-1]
		if last.isEnd || !intervals && last.key != string(key.bytes) {
			return no, nil
		}
		return yes, []element{last}
	}
	var candidates []element
	for _, e := range s.elements {
		if !e.isEnd && (intervals || key.equals([]byte(e.key)) != no) {
			candidates = append(candidates, e)
		}
	}
	if len(candidates) == 0 {
		return no, nil
	}
	return maybe, candidates
}
