package lab_test

import (
	"errors"
	"fmt"
	"testing"

	"meshflow/internal/testenv"
	"meshflow/internal/testenv/rulesets"
	"meshflow/lab/internal/mesh"
)

// awaitBlocked waits until the listeners at one host get nothing while those at another get packets.
func (tb *multicastTestbed) awaitBlocked(blockedHost, openHost int) {
	tb.Helper()
	receivers := len(tb.hosts) - 1
	for family := range tb.streams {
		blocked, open := tb.listeners[family*receivers+blockedHost], tb.listeners[family*receivers+openHost]
		tb.await(func() error {
			before, want := blocked.ReceiveStats().Received, open.ReceiveStats().Received+5
			testenv.Eventually(tb, func() error {
				if open.ReceiveStats().Received < want {
					return errors.New("the other host gets nothing either")
				}
				return nil
			})
			if blocked.ReceiveStats().Received > before {
				return errors.New("the host still gets the group")
			}
			return nil
		})
	}
}

func TestMulticastEntersAndLeavesUnderTheFirewall(t *testing.T) {
	testenv.Tools(t, "nft")
	tb := newMulticastTestbed(t, "tc")
	receiver := tb.Nodes[2]
	tb.check(tb.relay.AllowGroups("tree", 4e6))
	tb.startStreams(3000) // only the first fragment has the port
	tb.awaitModes(map[string]int{"tree": 2, "unicast": 1})

	t.Log("OpenWrt lets nothing from the mesh into the LAN, until a rule does")
	tb.nft(receiver, rulesets.OpenWrt(mesh.Interface, false))
	tb.awaitBlocked(0, 1)
	tb.awaitShown(receiver, "multicast", "by the firewall, the last by nftables inet zones refuse")
	tb.sh(receiver, "nft insert rule inet zones from_mesh oifname lan udp dport 5001 accept")
	tb.awaitPackets()

	t.Log("with NAT at the sender's router, the receiver's sees only that router's addresses")
	tb.nft(receiver, forwardRule(fmt.Sprintf("ip saddr != %v drop; ip6 saddr != %v drop", tb.source.IPv4, tb.source.IPv6)))
	tb.awaitBlocked(0, 1)
	tb.nft(tb.source, "table inet nat { chain out { type nat hook postrouting priority srcnat; iifname lan masquerade; }; }")
	tb.awaitPackets()

	t.Log("a relay whose firewall must see transit is on no tree")
	tb.nft(receiver, "")
	const dropCopies = "ip daddr %v udp dport 6082 drop; ip6 daddr %v udp dport 6082 drop"
	tb.nft(tb.relay, forwardRule(fmt.Sprintf(dropCopies, receiver.IPv4, receiver.IPv6)))
	tb.await(func() error { return tb.source.Serves(map[string]int{"unicast": 3}, mesh.Groups(1)...) })
	tb.awaitBlocked(0, 1)

	t.Log("the sender's firewall")
	tb.nft(tb.source, forwardRule("iifname lan oifname mesh0 drop"))
	tb.awaitShown(tb.source, "multicast", "by the firewall, the last by nftables inet f forward")
	heard := tb.listeners[1].ReceiveStats()
	tb.await(func() error {
		if now := tb.listeners[1].ReceiveStats(); now.Missing < heard.Missing+10 {
			return fmt.Errorf("a host still gets the group: %+v", now)
		}
		return nil
	})
}
