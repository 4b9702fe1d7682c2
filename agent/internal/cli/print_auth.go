package cli

import (
	"cmp"
	"fmt"

	"meshflow/agent/internal/api"
)

func printPolicy(t table, p *api.Policy) {
	if p == nil {
		return
	}
	gateways := either(p.Gateways == nil, "any", cmp.Or(joined(p.Gateways), "none"))
	checks := either(len(p.Check) > 0, fmt.Sprint("; checks ", joined(p.Check)), "")
	t.labelf("policy", "gateways: %s; %d networks%s", gateways, p.Networks, checks)
	if len(p.Failing) > 0 {
		t.row(" ", "pings through these gateways get no answer: "+joined(p.Failing))
	}
}

func printAuthentication(t table, all []api.Authentication) {
	t.section(len(all) > 0, "INTERFACE AUTH KEYS PROVEN UNPROVEN UNSIGNED WRONG-KEY REPLAYED")
	for _, a := range all {
		t.row(a.Interface, a.Mode, joined(a.Keys), a.Proven, joined(a.Unproven), a.Unsigned, a.WrongKey, a.Replayed)
	}
}
