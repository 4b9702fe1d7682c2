package fw4

import (
	"fmt"
	"slices"
	"strings"

	"meshflow/babel"
	"meshflow/internal/ifname"
	"meshflow/olsr/wire"
	of "meshflow/openflow"
)

// needs is what the rules depend on.
type needs struct {
	mesh, babel, zoned []string
	multicast, gateway bool
}

// input comes before the operator's rules.
func (n needs) input() (rules string) {
	mesh := deviceSet(n.mesh)
	if mesh == "" {
		return ""
	}
	accept := func(match, purpose string) {
		rules += fmt.Sprintf("iifname %s %s accept comment \"meshflow: %s\"\n", mesh, match, purpose)
	}
	accept(fmt.Sprint("udp dport ", wire.Port), "OLSR")
	if devices := deviceSet(n.babel); devices != "" {
		rules += fmt.Sprintf("iifname %s ip6 saddr fe80::/10 udp dport %d accept comment \"meshflow: Babel\"\n", devices, babel.Port)
	}
	accept("icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }", "neighbour discovery")
	if n.gateway {
		accept(fmt.Sprint("udp dport ", of.TunnelPort), "gateway tunnels")
	}
	if n.multicast {
		accept(fmt.Sprint("udp dport ", of.MulticastPort), "multicast")
	}
	return rules
}

// forward comes after the operator's rules. What passes a device in a zone is left to those.
func (n needs) forward() string {
	unzoned := deviceSet(slices.DeleteFunc(slices.Clone(n.mesh), func(device string) bool { return ifname.MatchAny(n.zoned, device) }))
	if unzoned == "" {
		return ""
	}
	return fmt.Sprintf("iifname %s oifname %[1]s accept comment \"meshflow: within the mesh\"\n", unzoned)
}

// deviceSet leaves out the names that nftables cannot quote. `meshflow doctor` reports such a device as blocked.
func deviceSet(devices []string) string {
	var quoted []string
	for _, device := range devices {
		if !strings.ContainsAny(device, `"\*`) {
			quoted = append(quoted, `"`+device+`"`)
		}
	}
	if len(quoted) == 0 {
		return ""
	}
	return "{ " + strings.Join(quoted, ", ") + " }"
}
