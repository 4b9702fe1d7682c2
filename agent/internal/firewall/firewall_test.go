package firewall

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshflow/internal/ippacket"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/rulesets"
)

type router struct {
	*testing.T
	ns     *netns.Namespace
	reader Reader
}

func newRouter(t *testing.T, tools ...string) *router {
	testenv.Tools(t, append(tools, "nft")...)
	r := &router{T: t, ns: testenv.QuietNamespace(t)}
	t.Cleanup(r.reader.Close)
	return r
}

func (r *router) run(script string) *Ruleset {
	r.Helper()
	_, err := r.ns.Run("sh", "-ec", script)
	testenv.Check(r, err)
	var ruleset *Ruleset
	testenv.Check(r, r.ns.Do(func() (err error) { ruleset, err = r.reader.Current(); return err }))
	return ruleset
}

func (r *router) load(ruleset string) *Ruleset {
	r.Helper()
	return r.run("nft -f - <<'END'\nflush ruleset\n" + ruleset + "\nEND")
}

// statements marks those that depend on connection tracking with a star.
func statements(effects []Effect) string {
	var all []string
	for _, e := range effects {
		all = append(all, e.statement+map[bool]string{true: "*"}[e.Stateful])
	}
	return strings.Join(all, ", ")
}

func forward(rules, more string) string {
	return fmt.Sprintf("table inet t {\n%s\nchain c {\ntype filter hook forward priority 0;\n%s\n}\n}", more, rules)
}

var transit = Packet{In: Interface{7, "w0"}, Out: Interface{8, "w1"}}

func TestEffectsOnAPacketOfWhichOnlyTheInterfacesAreKnown(t *testing.T) {
	r := newRouter(t)
	const guard = "chain guard { udp dport 53 return; tcp dport 22 accept; counter; }"
	for _, c := range []struct{ ruleset, want string }{
		{"", ""},
		{rulesets.OpenWrt("w0, w1", false), ""},
		{rulesets.OpenWrt("w0, w1", true), "drop*, masquerade"},
		{rulesets.OpenWrt("w0", false), "reject*, reject*"},
		{forward("policy drop;", ""), "policy drop"},
		{forward("policy drop; tcp dport 22 accept", ""), "policy drop"},
		{forward("policy drop; iifname w0 oifname w1 counter accept", ""), ""},
		{forward("iifname w1 drop; oifname w0 drop; iifname != w0 drop; iif 9 drop; meta nfproto ipv6 drop; ip6 saddr ::1 drop", ""), ""},
		{forward(`iifname "w*" drop`, ""), "drop"},
		{forward(`iifname { "v*", "w1", "wa*" } drop`, ""), ""},
		{forward(`iifname { "v*", "w*" } drop`, ""), "drop"},
		{forward("iifname != { w0, w5 } drop; oif { 1, 7 } drop", ""), ""},
		{forward("iifname . tcp dport { wan . 22, w1 . 23 } drop", ""), ""},
		{forward("iifname . tcp dport { wan . 22, w0 . 23 } drop", ""), "drop"},
		{forward("iifname vmap { w0 : accept, * : drop }; drop", ""), ""},
		{forward("iifname vmap { w1 : accept, * : drop }", ""), "drop"},
		{forward("tcp dport vmap { 1 : accept, 2 : drop }", ""), "drop"},
		{forward("jump guard; accept; drop", guard), ""},
		{forward("jump guard; drop", guard), "drop"},
		{forward("goto guard; drop", guard), ""},
		{forward("policy drop; goto guard", guard), "policy drop"},
		{forward("limit rate 5/second accept; drop", ""), "drop"},
		{forward("meta mark & 1 == 1 drop", ""), ""},
		{forward("meta mark set 1; meta mark 1 drop", ""), "meta mark set, drop"},
		{forward("ct state invalid drop", ""), "drop*"},
		{forward("log", ""), "log"},
		{forward("ip dscp set af11", ""), "a header field is set"},
		{forward("ip saddr @banned drop", "set banned { type ipv4_addr; }"), "drop"},
		{forward("iifname @late drop", "set late { type ifname; flags timeout; }"), ""},
		{forward("iifname @late accept; drop", "set late { type ifname; flags timeout; elements = { w0 timeout 1h } }"), "drop"},
		{forward("iifname @late drop", "set late { type ifname; flags timeout; }; chain other { update @late { iifname }; }"), "drop"},
		{forward("add @seen { ip saddr }", "set seen { type ipv4_addr; flags dynamic; }"), "dynset*"},
		{forward("counter name total", "counter total {}"), ""},
		{"table ip t { flags dormant; chain c { type filter hook forward priority 0; policy drop; }; }", ""},
		{"table ip t { chain c { type filter hook input priority 0; policy drop; }; }", ""},
		{"table ip t { chain c { type filter hook prerouting priority 0; oifname != w1 drop; }; }", "drop"},
		{"table netdev t { chain c { type filter hook ingress device lo priority 0; policy drop; }; }", ""},
	} {
		if got := statements(r.load(c.ruleset).Effects(transit)); got != c.want {
			t.Errorf("got %q, want %q, of:\n%s", got, c.want, c.ruleset)
		}
	}
}

func TestEffectsOnAMulticastPacket(t *testing.T) {
	r := newRouter(t, "iptables-nft")
	r.reader.Addresses = true
	p := transit
	header := ippacket.Header{Source: netip.MustParseAddr("192.168.1.9"), Destination: netip.MustParseAddr("239.1.0.1"), TTL: 3}
	p.Data = header.WrapUDP(9, 5004, nil)
	const sets = "set groups { type ipv4_addr; flags interval; elements = { 239.0.0.0/16, 239.1.0.0/24, 239.3.0.1 }; }"
	for rules, want := range map[string]string{
		"ct state established,related accept; drop":                                     "drop*",
		"ct state invalid drop; ip saddr 10.0.0.0/8 drop; tcp dport 5004 drop":          "",
		"policy drop; ip daddr @groups udp dport 5000-5010 accept":                      "",
		"policy drop; ip daddr @groups udp dport { 5000-5003, 5005 } accept":            "policy drop",
		"policy drop; ip saddr @groups accept; ip ttl > 3 accept; udp dport < 5 accept": "policy drop",
		"meta pkttype multicast drop":                                                   "drop",
	} {
		if got := statements(r.load(forward(rules, sets)).Effects(p)); got != want {
			t.Errorf("got %q, want %q, of: %s", got, want, rules)
		}
	}
	for match, want := range map[string]bool{
		"-m conntrack --ctstate INVALID": false, "-m conntrack --ctstate NEW": true, "-m conntrack ! --ctstate NEW,RELATED": false,
		"-m pkttype --pkt-type multicast": true, "-m pkttype ! --pkt-type multicast": false, "-m pkttype --pkt-type broadcast": false,
		"-m addrtype --dst-type MULTICAST": true, "-m addrtype --dst-type LOCAL": false, "-m addrtype ! --dst-type LOCAL": true,
		"-p udp -m multiport --dports 80,5000:5010": true, "-p udp -m multiport --sports 5004,1:8": false,
		"-p udp -m multiport --ports 9": true, "-p udp -m multiport ! --dports 5004": false, "-p udp --sport 9 ! --dport 1:5003": true,
	} {
		drops := r.run("nft flush ruleset; iptables-nft -A FORWARD " + match + " -j DROP").Effects(p)
		refusals := r.run("iptables-nft -F; iptables-nft -P FORWARD DROP; iptables-nft -A FORWARD " + match + " -j ACCEPT").Effects(p)
		if (len(drops) > 0) != want || (len(refusals) == 0) != want {
			t.Errorf("%s: as a drop it gives %v, and as an exception %v", match, drops, refusals)
		}
	}
	const want = `[nftables ip filter FORWARD: policy drop ` +
		`(in doubt: meshflow cannot tell whether nftables ip filter FORWARD, handle 2 "few" matches)]`
	limited := r.run(`nft flush ruleset
		iptables-nft -A FORWARD -m limit --limit 5/s -m comment --comment few -j ACCEPT; iptables-nft -P FORWARD DROP`)
	if got := fmt.Sprint(limited.Effects(p)); got != want {
		t.Error(got)
	}
}

func TestTheReaderFollowsChangesOfNftablesAndOfLegacyIptables(t *testing.T) {
	r := newRouter(t, "iptables-legacy", "iptables-nft")
	first := r.load(forward(`iifname @closed drop comment "a \ b"`, "set closed { type ifname; }"))
	if r.run("true") != first || first.MarkReader() != "" || first.TracksConnections() {
		t.Error("nothing has changed, and no rule reads marks or connections")
	}
	for _, step := range [][2]string{
		{"iptables-legacy -w -A INPUT -j DROP; ip6tables-legacy -w -t nat -L", "[]"},
		{"nft add element inet t closed { w0 }", `[nftables inet t c, handle 3 "a \\ b": drop]`},
		{"nft flush ruleset; iptables-legacy -w -P FORWARD DROP", "[iptables-legacy -t filter: FORWARD has the policy DROP]"},
		{
			"iptables-legacy -w -P FORWARD ACCEPT; ip6tables-legacy -w -P FORWARD DROP",
			"[ip6tables-legacy -t filter: FORWARD has the policy DROP]",
		},
		{
			"ip6tables-legacy -w -P FORWARD ACCEPT; iptables-legacy -w -t mangle -A PREROUTING -j ACCEPT",
			"[iptables-legacy -t mangle: PREROUTING has rules]",
		},
		{
			"iptables-legacy -w -t mangle -F; iptables-nft -A FORWARD -i wan -j REJECT; " +
				"iptables-nft -A FORWARD -m comment --comment x -j ACCEPT",
			"[]",
		},
		{"iptables-nft -t nat -A POSTROUTING -o w+ -j MASQUERADE", "[nftables ip nat POSTROUTING, handle 2: -j MASQUERADE]"},
	} {
		if got := fmt.Sprint(r.run(step[0]).Effects(transit)); got != step[1] {
			t.Errorf("after %s: got %s, want %s", step[0], got, step[1])
		}
	}
}
