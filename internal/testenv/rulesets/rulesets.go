// Package rulesets has nftables rulesets like those of real routers.
package rulesets

import "fmt"

// OpenWrt returns a ruleset that does to forwarded packets what fw4's does with its stock
// zones lan and wan, and a third zone that forwards. devices is the body of an nftables set.
func OpenWrt(devices string, masquerade bool) string {
	var nat, leak string
	if masquerade {
		nat = fmt.Sprintf(`oifname { %s } meta nfproto ipv4 masquerade comment "mesh NAT"`, devices)
		leak = fmt.Sprintf(`meta nfproto ipv4 oifname { %s } ct state invalid counter drop comment "mesh leaks"`, devices)
	}
	return fmt.Sprintf(`table inet zones {
	ct helper ftp { type "ftp" protocol tcp; }
	chain helpers {
		type filter hook prerouting priority filter
		iifname { "lan", %[1]s } meta l4proto tcp tcp dport 21 ct helper set "ftp"
	}
	chain forward {
		type filter hook forward priority filter; policy drop
		ct state vmap { established : accept, related : accept }
		iifname "lan" jump from_lan
		iifname "wan" jump from_wan
		iifname { %[1]s } jump from_mesh
		jump refuse
	}
	chain refuse {
		meta l4proto tcp reject with tcp reset
		reject with icmpx type port-unreachable
	}
	chain from_lan {
		jump to_wan
		jump to_mesh
	}
	chain from_wan {
		meta nfproto ipv6 icmpv6 type . icmpv6 code { 2 . 0, 4 . 0 } limit rate 1000/second counter accept
		jump refuse
	}
	chain from_mesh {
		jump to_wan
		jump to_mesh
	}
	chain to_wan {
		meta nfproto ipv4 oifname "wan" ct state invalid counter drop
		oifname "wan" counter accept
	}
	chain to_mesh {
		%[3]s
		oifname { %[1]s } counter accept
	}
	chain clamp {
		type filter hook forward priority mangle
		iifname "wan" tcp flags & (syn | fin | rst) == syn tcp option maxseg size set rt mtu
	}
	chain dstnat {
		type nat hook prerouting priority dstnat
		iifname "wan" tcp dport 8080 dnat ip to 192.168.1.2:80
	}
	chain srcnat {
		type nat hook postrouting priority srcnat
		oifname "wan" meta nfproto ipv4 masquerade
		%[2]s
	}
}
`, devices, nat, leak)
}
