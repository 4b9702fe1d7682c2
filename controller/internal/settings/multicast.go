package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	of "meshflow/openflow"
)

// Modes of a multicast rule.
const (
	ModeAdaptive = "adaptive" // a tree only where unicast copies would load a link
	ModeUnicast  = "unicast"
	ModeTree     = "tree"
)

// A MulticastRule lets groups cross the mesh.
type MulticastRule struct {
	ID            string       `json:"id"`
	Groups        netip.Prefix `json:"groups"`
	BitsPerSecond float64      `json:"bits_per_second"` // of each group, from each router
	Mode          string       `json:"mode"`
	Threshold     float64      `json:"threshold"` // the load from which a link should carry a packet only once
}

// Key implements Setting.
func (r MulticastRule) Key() string      { return KindMulticastRules + "/" + r.ID }
func (r MulticastRule) putInto(set *Set) { set.MulticastRules[r.ID] = r }

func (r MulticastRule) normalize() (Setting, error) {
	// A relay on one radio spends twice a link's load in airtime, so a quarter is early enough.
	const defaultThreshold, minRate, maxRate = 0.25, 1e3, 1e9
	r.Groups = r.Groups.Masked()
	r.Mode = cmp.Or(lower(r.Mode), ModeAdaptive)
	r.Threshold = cmp.Or(r.Threshold, defaultThreshold)
	switch first := r.Groups.Addr(); {
	case !first.IsMulticast() || first.Is4In6() || r.Groups.Bits() < 4 || first.Is6() && r.Groups.Bits() < 8:
		return nil, errors.New("groups is a multicast address or prefix, such as 239.1.0.0/16 or ff15::/16")
	case r.BitsPerSecond < minRate || r.BitsPerSecond > maxRate:
		return nil, fmt.Errorf("bits_per_second is from %.0f to %.0f", minRate, maxRate)
	case r.Mode != ModeAdaptive && r.Mode != ModeUnicast && r.Mode != ModeTree:
		return nil, fmt.Errorf("the mode is adaptive, unicast or tree, not %q", r.Mode)
	case r.Threshold < 0 || r.Threshold > 1:
		return nil, errors.New("the threshold is a share of a link's capacity, up to 1")
	}
	err := normalizeID(&r.ID)
	return r, err
}

func (r MulticastRule) admit(set *Set) error {
	for _, other := range set.MulticastRules {
		if other.ID != r.ID && other.Groups == r.Groups {
			return conflict("the rule %s has the same groups", other.ID)
		}
	}
	return checkLimit(set.MulticastRules, r.ID, of.MaxMulticastRules, "multicast rules")
}
