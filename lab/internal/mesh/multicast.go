package mesh

import (
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"strings"
)

// Multicast is a part of what `meshflow multicast` says.
type Multicast struct {
	Groups []struct {
		Group     netip.Addr
		Receivers []struct{ Mode string }
	}
	Counters map[string]int
}

// Multicast asks the node's router.
func (n *Node) Multicast() (m Multicast, _ error) {
	err := n.Query(&m, "multicast")
	return m, err
}

// Modes counts the routers that a group is sent to in each mode.
func (m Multicast) Modes(group netip.Addr) map[string]int {
	modes := map[string]int{}
	for _, g := range m.Groups {
		for _, r := range g.Receivers {
			if g.Group == group {
				modes[r.Mode]++
			}
		}
	}
	return modes
}

// Serves fails unless the node sends each of some groups to the wanted number of routers in each mode.
func (n *Node) Serves(want map[string]int, groups ...netip.Addr) error {
	m, err := n.Multicast()
	maps.DeleteFunc(want, func(_ string, routers int) bool { return routers == 0 })
	for _, group := range groups {
		if err == nil && !maps.Equal(m.Modes(group), want) {
			err = fmt.Errorf("%s sends %v as %v, not %v", n.Name, group, m.Modes(group), want)
		}
	}
	return err
}

// AllowGroups sets a rule in each family at the node's controller. They cover the addresses that Groups returns.
func (n *Node) AllowGroups(mode string, bitsPerSecond float64) error {
	for family, prefix := range []string{"239.1.0.0/16", "ff15::/16"} {
		rule := map[string]any{"groups": prefix, "bits_per_second": bitsPerSecond, "mode": mode}
		if err := n.API(http.MethodPut, fmt.Sprint("/api/v1/multicast-rules/", family), rule, nil); err != nil {
			return err
		}
	}
	return nil
}

// Groups returns a group address in each family.
func Groups(number byte) []netip.Addr {
	return []netip.Addr{netip.AddrFrom4([4]byte{239, 1, 0, number}), netip.AddrFrom16([16]byte{0xff, 0x15, 15: number})}
}

// TreeFlows counts the flows that replicate multicast in some routers.
func TreeFlows(routers ...*Node) (count int, _ error) {
	for _, n := range routers {
		var answer struct{ Flows []struct{ Cookie string } }
		if err := n.Query(&answer, "flows"); err != nil {
			return 0, err
		}
		for _, f := range answer.Flows {
			if strings.HasPrefix(f.Cookie, "0x6d660006") {
				count++
			}
		}
	}
	return count, nil
}
