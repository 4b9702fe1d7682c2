package transit

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"time"

	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/kernel"
)

// natInterval is how often the connection table is read while translated connections keep transit on the kernel.
const natInterval = 5 * time.Second

// An Interface is a mesh interface.
type Interface struct {
	kernel.Interface
	// Obstacle is a cause that the caller has found, such as an ingress filter.
	Obstacle string
}

// A Checker follows what the kernel would do to transit. Its zero value is ready, for one goroutine.
type Checker struct {
	reader      firewall.Reader
	ipsec       kernel.IPsec
	reversePath kernel.ReversePath

	// The last verdict on the firewall, and what it was made from.
	ruleset    *firewall.Ruleset
	inputs     inputs
	byFirewall Causes

	signaturesOf *firewall.Ruleset
	signatures   map[firewall.Interface]string // under that ruleset

	fast         map[int]bool // after the last check
	translated   string       // the cause that the connection table gave, or ""
	translatedAt time.Time
}

type inputs struct {
	mesh  []firewall.Interface
	known Causes
	local []netip.Addr
}

// Close frees the checker's sockets.
func (c *Checker) Close() {
	c.reader.Close()
	c.ipsec.Close()
	c.reversePath.Close()
}

// MarkReader names a rule of the firewall that may read packets' marks, or is "".
func (c *Checker) MarkReader() string {
	ruleset, err := c.reader.Current()
	if err != nil {
		return "the firewall"
	}
	return ruleset.MarkReader()
}

// Zones gives the same number, from 1, to the interfaces that the firewall treats alike when packets leave by them.
func (c *Checker) Zones(interfaces []Interface) map[int]uint16 {
	ruleset, err := c.reader.Current()
	if c.signatures == nil || ruleset != c.signaturesOf || len(c.signatures) > 2*len(interfaces) {
		c.signaturesOf, c.signatures = ruleset, map[firewall.Interface]string{}
	}
	zones, numbers := map[int]uint16{}, map[string]uint16{}
	for _, i := range interfaces {
		named := firewall.Interface{Index: i.Index, Name: i.Name}
		if err != nil {
			c.signatures[named] = i.Name
		} else if _, known := c.signatures[named]; !known {
			c.signatures[named] = ruleset.Signature(named)
		}
		signature := c.signatures[named]
		if numbers[signature] == 0 {
			numbers[signature] = uint16(len(numbers) + 1)
		}
		zones[i.Index] = numbers[signature]
	}
	return zones
}

// Tracks reports whether the firewall tracked connections at the last Check.
func (c *Checker) Tracks() bool { return c.ruleset != nil && c.ruleset.TracksConnections() }

// Check costs a few system calls for each interface while nothing changes. local lists the router's addresses.
func (c *Checker) Check(interfaces []Interface, local []netip.Addr, now time.Time) Causes {
	in := inputs{known: Causes{}, local: local}
	for _, i := range interfaces {
		named := firewall.Interface{Index: i.Index, Name: i.Name}
		in.mesh = append(in.mesh, named)
		if cause := c.ownCause(i); cause != "" {
			in.known.add(cause, named)
		}
	}
	causes := c.judge(in, now)
	c.fast = map[int]bool{}
	for _, i := range interfaces {
		c.fast[i.Index] = causes[i.Index] == ""
	}
	return causes
}

func (c *Checker) ownCause(i Interface) string {
	switch {
	case i.Obstacle != "":
		return i.Obstacle
	case i.Enslaved: // the firewall and the routes see the master
		return "the interface is part of a bridge, bond or VRF"
	case c.reversePath.Filtered(i.Index):
		return "rp_filter is on"
	}
	return ""
}

func (c *Checker) judge(in inputs, now time.Time) Causes {
	causes := maps.Clone(in.known)
	ruleset, err := c.reader.Current()
	if err != nil {
		causes.add(err.Error(), in.mesh...)
		return causes
	}
	if ruleset != c.ruleset || !reflect.DeepEqual(in, c.inputs) {
		c.ruleset, c.inputs, c.byFirewall = ruleset, in, maps.Clone(in.known)
		c.byFirewall.judgeFirewall(ruleset, in.mesh, in.local)
	}
	maps.Copy(causes, c.byFirewall)

	policies, err := c.ipsec.Policies()
	if err != nil {
		causes.add("cannot read the IPsec policies: "+err.Error(), in.mesh...)
	} else if policies > 0 {
		causes.add("there are IPsec policies: see `ip xfrm policy`", in.mesh...)
	}
	if ruleset.HasNAT() {
		c.awaitTranslated(causes, in.mesh, now)
	}
	return causes
}

// awaitTranslated keeps an interface from becoming fast while connections of a NAT rule that is gone live on.
func (c *Checker) awaitTranslated(causes Causes, mesh []firewall.Interface, now time.Time) {
	var becomingFast []firewall.Interface
	candidates := map[int]bool{}
	for _, i := range mesh {
		if causes[i.Index] == "" {
			candidates[i.Index] = true
			if !c.fast[i.Index] {
				becomingFast = append(becomingFast, i)
			}
		}
	}
	if len(becomingFast) == 0 {
		return
	}
	if c.translated == "" || now.Sub(c.translatedAt) >= natInterval {
		c.translated, c.translatedAt = "", now
		if count := kernel.TranslatedBetween(candidates); count > 0 {
			c.translated = fmt.Sprintf("NAT still translates connections in transit (%d)", count)
		}
	}
	if c.translated != "" {
		causes.add(c.translated, becomingFast...)
	}
}
