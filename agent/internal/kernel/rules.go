package kernel

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Rule is a policy rule that sends packets to a Place's table. It bears the
// Place's protocol number, by which the next daemon knows it, even after a crash.
type Rule struct {
	Place
	IPv6     bool
	Priority int
	From     string // the interface that packets came in by; "" for all packets
}

func (r Rule) netlink() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Table, rule.Protocol, rule.Priority, rule.IifName = r.Table, uint8(r.Protocol), r.Priority, r.From
	rule.Family = unix.AF_INET
	if r.IPv6 {
		rule.Family = unix.AF_INET6
	}
	return rule
}

func allRules(handle *netlink.Handle) ([]netlink.Rule, error) {
	all, err := retryDump(func() ([]netlink.Rule, error) { return handle.RuleList(netlink.FAMILY_ALL) })
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // a kernel without policy routing has none
		return nil, fmt.Errorf("list rules: %w", err)
	}
	return all, nil
}

func listRules(handle *netlink.Handle, places []Place) (map[Rule]bool, error) {
	all, err := allRules(handle)
	rules := map[Rule]bool{}
	for _, rule := range all {
		place := Place{rule.Table, int(rule.Protocol)}
		if slices.Contains(places, place) && (rule.Family == unix.AF_INET || rule.Family == unix.AF_INET6) {
			rules[Rule{place, rule.Family == unix.AF_INET6, rule.Priority, rule.IifName}] = true
		}
	}
	return rules, err
}

func removeRule(handle *netlink.Handle, rule Rule) error {
	if err := handle.RuleDel(rule.netlink()); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

// SyncRules changes the rules that differ from want. Those of a former place
// stay until DropInherited, as its routes do. It calls refused for each failure.
func (r *Routes) SyncRules(want []Rule, refused func(Rule, error)) {
	for _, rule := range want {
		if _, tried := r.rules[rule]; !tried {
			err := r.handle.RuleAdd(rule.netlink())
			r.rules[rule] = err == nil
			if err != nil {
				refused(rule, err)
			}
		}
	}
	for rule, installed := range r.rules {
		if slices.Contains(want, rule) || slices.Contains(r.former, rule.Place) {
			continue
		}
		delete(r.rules, rule)
		if installed {
			if err := removeRule(r.handle, rule); err != nil {
				refused(rule, err)
			}
		}
	}
}
