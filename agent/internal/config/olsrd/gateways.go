package olsrd

import (
	"fmt"
	"slices"
)

// dynamicGateway translates dyn_gw. A Ping belongs to the HNA lines just above it, or to the default route if there are none.
func (t *translator) dynamicGateway(p *plugin) {
	if t.ipv6 {
		t.ignore(p.statement, "as in olsrd, it knows only IPv4; see --gateway-check")
		return
	}
	var pings []statement
	forDefault, afterPing := true, true
	offersDefault := !slices.ContainsFunc(p.parameters, func(q parameter) bool { return q.key == "hna" })
	for _, q := range p.parameters {
		switch q.key {
		case "hna":
			prefix, ok := t.network(q.statement, false)
			isDefault := prefix == t.everything()
			forDefault = isDefault || forDefault && !afterPing
			offersDefault = offersDefault || isDefault
			afterPing = false
			if ok && !isDefault {
				t.ignore(q.statement, fmt.Sprintf("only a default route can depend on a check, so %v and its like are not announced; "+
					"Hna4 announces them always", prefix))
			}
		case "ping":
			afterPing = true
			if forDefault {
				pings = append(pings, q.statement)
			}
		}
	}
	p.take("hna", "ping")
	interval := t.single(p, "", "interval", "pinginterval")
	t.ignoreRest(p)
	if len(pings) == 0 {
		if !offersDefault {
			return
		}
		t.set(p.statement, "gateway-follow-route", true)
	}
	t.set(p.statement, "announce", t.everything())
	for _, s := range pings {
		t.set(s, "gateway-check", s.value())
	}
	if interval.stated() {
		t.set(interval, "gateway-interval", t.seconds(interval))
	}
}

// gatewayFilter translates filtergw.
func (t *translator) gatewayFilter(p *plugin) {
	routes := []string{"0.0.0.0/0"}
	if t.ipv6 {
		routes = []string{"::/0", "2000::/3", "::ffff:0:0/96"}
	}
	verb := "deny"
	allowList := t.boolean(t.single(p, "0", "allowlist"))
	if allowList {
		verb = "allow"
	}
	originators := p.take("originator")
	for _, route := range routes {
		for _, s := range originators {
			t.set(s, "olsr-filter", fmt.Sprintf("%s exactly %s from %s", verb, route, s.value()))
		}
		if allowList {
			t.set(p.statement, "olsr-filter", "deny exactly "+route)
		}
	}
	t.warn(p.statement, "filters only this router's routes: what it relays to others stays whole")
	t.ignoreRest(p)
}
