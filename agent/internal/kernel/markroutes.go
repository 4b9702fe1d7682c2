package kernel

import (
	"errors"
	"maps"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// markPriority follows the rule for local addresses.
const markPriority = 1

// A MarkRoute sends all packets of one family that have a mark to a neighbour.
// It is a policy rule, and a default route in the table whose number is the mark.
type MarkRoute struct {
	Mark uint32
	IPv6 bool
}

// MarkRoutes keeps those for the marks that share their upper half with Base. Rules and routes bear Protocol.
type MarkRoutes struct {
	Base     uint32
	Protocol int

	installed map[MarkRoute]Peer // nil if they must be read again
}

// Invalidate has the next Sync read the rules anew, and write all routes.
func (m *MarkRoutes) Invalidate() { m.installed = nil }

// Sync tries nothing again that has failed, until want changes or Invalidate is called.
func (m *MarkRoutes) Sync(want map[MarkRoute]Peer) (err error) {
	if m.installed != nil && maps.Equal(m.installed, want) {
		return nil
	}
	rules, err := m.listRules()
	for r := range rules {
		if _, wanted := want[r]; !wanted {
			err = errors.Join(err, UnlessGone(netlink.RuleDel(m.rule(r))), routeSocket(nil).remove(m.route(r, Peer{})))
		}
	}
	for r, via := range want {
		if m.installed[r] != via {
			err = errors.Join(err, routeSocket(nil).write(m.route(r, via), true))
		}
		if !rules[r] {
			err = errors.Join(err, netlink.RuleAdd(m.rule(r)))
		}
	}
	m.installed = map[MarkRoute]Peer{}
	maps.Copy(m.installed, want)
	return err
}

func (m *MarkRoutes) listRules() (map[MarkRoute]bool, error) {
	all, err := allRules(new(netlink.Handle))
	ours := map[MarkRoute]bool{}
	for _, rule := range all {
		if rule.Mark>>16 == m.Base>>16 && rule.Table == int(rule.Mark) && int(rule.Protocol) == m.Protocol {
			ours[MarkRoute{rule.Mark, rule.Family == unix.AF_INET6}] = true
		}
	}
	return ours, err
}

func (m *MarkRoutes) rule(r MarkRoute) *netlink.Rule {
	rule := Rule{Place: Place{int(r.Mark), m.Protocol}, IPv6: r.IPv6, Priority: markPriority}.netlink()
	rule.Mark = r.Mark
	return rule
}

func (m *MarkRoutes) route(r MarkRoute, via Peer) Route {
	everything := netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	if r.IPv6 {
		everything = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	return Route{Destination: Destination{Prefix: everything}, NextHop: NextHop{Peer: via}, Place: Place{int(r.Mark), m.Protocol}}
}
