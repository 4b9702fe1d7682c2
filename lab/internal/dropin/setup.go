package dropin

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"meshflow/internal/testenv/rulesets"
)

// otherTable has a default route to a host behind w1.
const otherTable = 7

// A Setup is an operator's firewall, shapers and policy routes, as shell commands.
type Setup struct {
	Script string
	// Plain means that under this setup the kernel only routes mesh transit.
	Plain bool

	undo string
}

type generator struct {
	*rand.Rand
	Setup
	tables int
}

// interferences are the kinds of thing that the kernel may do to transit beyond routing it.
var interferences = []func(*generator){
	(*generator).filter, (*generator).masquerade, (*generator).ingressShaper, (*generator).clampMSS,
	(*generator).markAndRoute, (*generator).statefulFilter, (*generator).privateLAN, (*generator).destinationNAT,
	(*generator).foreignSourceNAT, (*generator).netdevFilter, (*generator).legacyFilter, (*generator).verdictMap,
	(*generator).reversePathFilter, (*generator).rewrite, (*generator).ipsec,
}

// Kinds is the number of consecutive seeds that cover each kind of interference, and three setups without any.
var Kinds = len(interferences) + 3

// RandomSetup returns the same setup for the same seed.
func RandomSetup(seed int) Setup {
	g := &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 0))}
	g.undo = "nft flush ruleset\n"
	kind := seed % Kinds
	g.Plain = kind >= len(interferences)
	if kind == len(interferences) || g.IntN(3) == 0 {
		g.nft(rulesets.OpenWrt(`"w0", "w1", "br0", "mesh0"`, false))
	}
	if kind == len(interferences)+1 || g.IntN(4) == 0 {
		g.egressShaper()
	}
	if kind == len(interferences)+2 || g.IntN(3) == 0 {
		g.policyRoutes()
	}
	if !g.Plain {
		interferences[kind](g)
	}
	for !g.Plain && seed >= Kinds && g.IntN(2) == 0 {
		pick(g, interferences...)(g)
	}
	return g.Setup
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

// command adds a command unless the setup has it already, since undoing it twice would fail.
func (g *generator) command(do, undo string) {
	if !strings.Contains(g.undo, undo+"\n") {
		g.Script += do + "\n"
		g.undo = undo + "\n" + g.undo
	}
}

func (g *generator) nft(ruleset string) { g.Script += "nft -f - <<'END'\n" + ruleset + "\nEND\n" }

// chain adds a table with one base chain.
func (g *generator) chain(family, head string, rules ...string) {
	g.tables++
	g.nft(fmt.Sprintf("table %s t%d {\nchain c {\ntype %s\n%s\n}\n}", family, g.tables, head, strings.Join(rules, "\n")))
}

func (g *generator) device() string { return pick(g, "w0", "w0", "w1", "br0") }
func (g *generator) host() host     { return pick(g, hosts[:6]...) }

func (g *generator) interfaces() string {
	return pick(g, "", "iifname "+g.device(), "oifname "+g.device(), "iif "+g.device(), `iifname "w*"`, "oifname != "+g.device(),
		fmt.Sprintf("iifname . oifname { %s . %s, lan . wan }", g.device(), g.device()), `oifname { "w1", "br*" }`)
}

func (g *generator) packets() string {
	return pick(g, "meta l4proto tcp", "udp dport 2000-2020", "icmp type echo-request", "icmpv6 type echo-reply", "meta length > 500",
		"meta nfproto ipv6", fmt.Sprint("ip saddr ", g.host().addr(false)), fmt.Sprint("ip6 daddr ", g.host().addr(true)))
}

func (g *generator) filter() {
	g.chain("inet", "filter hook "+pick(g, "forward", "postrouting")+" priority 0", g.interfaces()+" "+g.packets()+" drop")
}

func (g *generator) statefulFilter() {
	g.chain("inet", "filter hook forward priority 0; policy "+pick(g, "accept", "drop"),
		"ct state established,related accept", "ct state invalid drop", g.interfaces()+" "+g.packets()+" reject", g.interfaces()+" accept")
}

func (g *generator) verdictMap() {
	g.tables++
	g.nft(fmt.Sprintf(`table inet t%d {
		chain strict { %s return; %s accept; drop; }
		chain lenient { counter; }
		chain c { type filter hook forward priority 5; iifname vmap { %s : %s strict, lan : jump lenient, * : goto lenient }; }
	}`, g.tables, g.packets(), g.packets(), g.device(), pick(g, "jump", "goto")))
}

func (g *generator) masquerade() {
	g.chain("inet", "nat hook postrouting priority srcnat", "oifname "+g.device()+" fib saddr type != local masquerade")
}

// privateLAN hides the LAN on w0 behind NAT, and sends the uplink on w0 only translated packets.
func (g *generator) privateLAN() {
	lan, uplink := hosts[2].addr(false), hosts[3].addr(false)
	g.chain("ip", "filter hook forward priority 0", fmt.Sprintf("ip daddr %v ct state new drop", lan))
	g.chain("ip", "nat hook postrouting priority srcnat", fmt.Sprintf("ip saddr %v masquerade\nip daddr %v masquerade", lan, uplink))
}

func (g *generator) destinationNAT() {
	rule := fmt.Sprintf("iifname %s ip daddr %v dnat to %v", g.device(), hosts[1].addr(false), hosts[4].addr(false))
	g.chain("ip", "nat hook prerouting priority dstnat", rule)
}

// foreignSourceNAT translates only what comes from the LAN, but the replies are for an address that the mesh has a route to.
func (g *generator) foreignSourceNAT() {
	g.chain("ip", "nat hook postrouting priority srcnat", "iifname lan snat to 10.99.0.1")
}

func (g *generator) clampMSS() {
	g.chain("inet", "filter hook forward priority mangle", g.interfaces()+" tcp flags syn tcp option maxseg size set 1200")
}

func (g *generator) rewrite() {
	g.chain("inet", "filter hook postrouting priority mangle", g.interfaces()+" "+pick(g, "ip dscp set af21", "ip6 dscp set cs1"))
}

func (g *generator) rule(selector string) {
	for _, family := range []string{"-4", "-6"} {
		g.command(fmt.Sprintf("ip %s rule add %s", family, selector), fmt.Sprintf("ip %s rule del %s", family, selector))
	}
}

func (g *generator) markAndRoute() {
	g.chain("inet", "filter hook prerouting priority mangle", g.packets()+" meta mark set 7")
	g.rule(fmt.Sprint("fwmark 7 lookup ", otherTable))
}

func (g *generator) policyRoutes() {
	g.rule(fmt.Sprintf("iif %s %s", g.device(), pick(g, "ipproto udp dport 2000-2030", "ipproto tcp", "tos 0x10")) +
		pick(g, fmt.Sprint(" lookup ", otherTable), " blackhole"))
}

// A token bucket drops packets larger than its burst, which shows whether they have passed through it.
const bucket = "tbf rate 1gbit burst 700 limit 1m"

func (g *generator) egressShaper() {
	device := g.device()
	g.command(fmt.Sprintf("tc qdisc add dev %s root %s", device, bucket), fmt.Sprintf("tc qdisc del dev %s root", device))
}

func (g *generator) ingressShaper() {
	device := g.device()
	g.command("tc qdisc add dev ifb9 root "+bucket, "tc qdisc del dev ifb9 root")
	// Before Linux 6.6 the datapath has added a clsact qdisc, which serves as well.
	g.command(fmt.Sprintf("tc qdisc add dev %s ingress || true\n", device)+
		fmt.Sprintf("tc filter add dev %s ingress pref 50000 u32 match u32 0 0 action mirred egress redirect dev ifb9", device),
		fmt.Sprintf("tc filter del dev %s ingress pref 50000", device))
}

func (g *generator) netdevFilter() {
	g.chain("netdev", fmt.Sprintf("filter hook %s device %s priority 0", pick(g, "ingress", "egress"), g.device()), "meta l4proto udp drop")
}

func (g *generator) legacyFilter() {
	program := pick(g, "iptables-legacy", "ip6tables-legacy", "iptables-nft")
	if g.IntN(3) == 0 {
		g.command(program+" -w -P FORWARD DROP", program+" -w -P FORWARD ACCEPT")
	} else {
		g.command(program+" -w -A FORWARD -p udp -m multiport --dports 2000:2030 -j DROP", program+" -w -F FORWARD")
	}
}

func (g *generator) reversePathFilter() {
	setting := "/proc/sys/net/ipv4/conf/" + pick(g, "w1", "br0") + "/rp_filter"
	g.command("echo 1 >"+setting, "echo 0 >"+setting)
}

func (g *generator) ipsec() {
	policy := fmt.Sprintf("dst %v dir %s action block", g.host().addr(false), pick(g, "fwd", "out"))
	g.command("ip xfrm policy add "+policy, "ip xfrm policy flush")
}
