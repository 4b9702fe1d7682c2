package olsr

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"meshflow/internal/announce"
	"meshflow/internal/ifname"
)

// Policy is the operator's route filters and cost overrides.
type Policy struct {
	Filters []Filter   // the first that matches decides; without one, an announcement is used
	Costs   []CostRule // one that names a neighbour beats one that does not; otherwise the last counts
}

// A Filter keeps announced networks and further addresses out of the routing
// table, or lets them in. It affects neither main addresses nor what is relayed.
type Filter struct {
	Deny    bool
	Within  netip.Prefix // zero for any
	Exactly bool         // not the longer prefixes within it
	From    netip.Prefix // the originator's main address; zero for any
	// Internet selects default routes, and the large public prefixes that could stand in for one. Within is then zero.
	Internet bool
}

// ParseFilter reads "allow|deny [exactly] PREFIX|any|internet [from PREFIX]".
func ParseFilter(text string) (f Filter, err error) {
	words := strings.Fields(strings.ToLower(text))
	take := func(word string) bool {
		found := len(words) > 0 && words[0] == word
		if found {
			words = words[1:]
		}
		return found
	}
	prefix := func(p *netip.Prefix) bool {
		if len(words) == 0 {
			return false
		}
		if a, err := netip.ParseAddr(words[0]); err == nil {
			*p = host(a)
		} else if parsed, err := netip.ParsePrefix(words[0]); err == nil {
			*p = parsed.Masked()
		}
		words = words[1:]
		return p.IsValid()
	}
	f.Deny = take("deny")
	ok := f.Deny || take("allow")
	f.Exactly = take("exactly")
	f.Internet = !f.Exactly && take("internet")
	ok = ok && (f.Internet || !f.Exactly && take("any") || prefix(&f.Within))
	if !ok || take("from") && !prefix(&f.From) || len(words) > 0 {
		const syntax = "`allow|deny [exactly] PREFIX|any|internet [from PREFIX]`"
		return Filter{}, fmt.Errorf("%q is not %s, such as `deny exactly 0.0.0.0/0 from 10.0.0.7`", text, syntax)
	}
	return f, nil
}

func (f Filter) String() string {
	text := "allow "
	if f.Deny {
		text = "deny "
	}
	if f.Exactly {
		text += "exactly "
	}
	switch {
	case f.Internet:
		text += "internet"
	case f.Within.IsValid():
		text += f.Within.String()
	default:
		text += "any"
	}
	if f.From.IsValid() {
		text += " from " + f.From.String()
	}
	return text
}

func (f Filter) matches(p netip.Prefix, originator netip.Addr) bool {
	inside := !f.Exactly && (!f.Within.IsValid() || f.Within.Contains(p.Addr()) && p.Bits() >= f.Within.Bits())
	inside = inside && (!f.Internet || announce.IsInternet(p))
	return (inside || p == f.Within) && (!f.From.IsValid() || f.From.Contains(originator))
}

func (p *Policy) denies(prefix netip.Prefix, originator netip.Addr) bool {
	_, denied := p.denyingFilter(prefix, originator)
	return denied
}

func (p *Policy) denyingFilter(prefix netip.Prefix, originator netip.Addr) (filter Filter, denied bool) {
	for _, f := range p.Filters {
		if f.matches(prefix, originator) {
			return f, f.Deny
		}
	}
	return Filter{}, false
}

// A CostRule overrides the measured cost of links. It has no effect with MetricHops.
type CostRule struct {
	Interface string     // a name or a shell pattern; "" for any
	Neighbor  netip.Addr // its main address or that on the link; zero for any
	Value     float64
	Factor    bool // Value multiplies the measured cost, and does not replace it
}

const maxFixedCost = 100

// ParseCostRule reads "INTERFACE|any [NEIGHBOR] ETX|xFACTOR".
func ParseCostRule(text string) (rule CostRule, err error) {
	const syntax = "`INTERFACE|any [NEIGHBOR] ETX|xFACTOR`"
	bad := fmt.Errorf("%q is not %s with a number from 1 to %d, such as `wlan0 10.0.0.7 x2`", text, syntax, maxFixedCost)
	words := strings.Fields(text)
	if len(words) < 2 || len(words) > 3 {
		return rule, bad
	}
	if !strings.EqualFold(words[0], "any") {
		rule.Interface = words[0]
	}
	if len(words) == 3 {
		rule.Neighbor, err = netip.ParseAddr(words[1])
		if err != nil {
			return CostRule{}, bad
		}
	}
	var number string
	number, rule.Factor = strings.CutPrefix(strings.ToLower(words[len(words)-1]), "x")
	rule.Value, err = strconv.ParseFloat(number, 64)
	if err != nil || !(rule.Value >= 1 && rule.Value <= maxFixedCost) {
		return CostRule{}, bad
	}
	return rule, nil
}

func (c CostRule) String() string {
	words := []string{"any"}
	if c.Interface != "" {
		words[0] = c.Interface
	}
	if c.Neighbor.IsValid() {
		words = append(words, c.Neighbor.String())
	}
	value := strconv.FormatFloat(c.Value, 'g', -1, 64)
	if c.Factor {
		value = "x" + value
	}
	return strings.Join(append(words, value), " ")
}

func (p *Policy) costRule(l *link) (found CostRule) {
	for _, c := range p.Costs {
		named := c.Neighbor == l.remote || c.Neighbor == l.neighbor.main
		applies := named || !c.Neighbor.IsValid() && !found.Neighbor.IsValid()
		if applies && (c.Interface == "" || ifname.Match(c.Interface, l.iface.Name)) {
			found = c
		}
	}
	return found
}

// apply returns the quality that stands for the rule's cost. Most of the change
// goes into the LQ, which HELLOs carry, so that the neighbour's cost follows.
func (c CostRule) apply(measured quality) quality {
	switch {
	case c.Value < 1 || !measured.usable():
		return measured
	case c.Factor:
		return quality{uint8(float64(measured.in) / c.Value), measured.out}
	}
	in := max(minUsable, math.Round(perfect/c.Value))
	if in > minUsable {
		return quality{uint8(in), perfect}
	}
	return quality{minUsable, uint8(min(max(math.Round(perfect*perfect/(in*c.Value)), minUsable), perfect))}
}
