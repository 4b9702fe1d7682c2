package lab_test

import (
	"errors"
	"fmt"
	"testing"

	"meshflow/internal/testenv"
	"meshflow/internal/testenv/rulesets"
	"meshflow/lab/internal/mesh"
)

// awaitSilence waits until the listeners at one host miss what those at another hear.
func (f *fork) awaitSilence(deaf, hearing int) {
	f.Helper()
	receivers := len(f.hosts) - 1
	for family := range f.casts {
		quiet, loud := f.listeners[family*receivers+deaf], f.listeners[family*receivers+hearing]
		f.await(func() error {
			before, want := quiet.Heard().Received, loud.Heard().Received+5
			testenv.Eventually(f, func() error {
				if loud.Heard().Received < want {
					return errors.New("the other host hears nothing either")
				}
				return nil
			})
			if quiet.Heard().Received > before {
				return errors.New("the host still gets the group")
			}
			return nil
		})
	}
}

func TestMulticastEntersAndLeavesUnderTheFirewall(t *testing.T) {
	testenv.Tools(t, "nft")
	f := newFork(t, "tc")
	receiver := f.Nodes[2]
	f.check(f.relay.AllowGroups("tree", 4e6))
	f.play(3000) // only the first fragment has the port
	f.awaitModes(map[string]int{"tree": 2, "unicast": 1})

	t.Log("OpenWrt lets nothing from the mesh into the LAN, until a rule does")
	f.nft(receiver, rulesets.OpenWrt(mesh.Interface, false))
	f.awaitSilence(0, 1)
	f.awaitShown(receiver, "multicast", "by the firewall, the last by nftables inet zones refuse")
	f.sh(receiver, "nft insert rule inet zones from_mesh oifname lan udp dport 5001 accept")
	f.awaitMore()

	t.Log("with NAT at the sender's router, the receiver's sees only that router's addresses")
	f.nft(receiver, forwardRule(fmt.Sprintf("ip saddr != %v drop; ip6 saddr != %v drop", f.source.IPv4, f.source.IPv6)))
	f.awaitSilence(0, 1)
	f.nft(f.source, "table inet nat { chain out { type nat hook postrouting priority srcnat; iifname lan masquerade; }; }")
	f.awaitMore()

	t.Log("a relay whose firewall must see transit is on no tree")
	f.nft(receiver, "")
	f.nft(f.relay, forwardRule(fmt.Sprintf("ip daddr %v udp dport 6082 drop; ip6 daddr %v udp dport 6082 drop", receiver.IPv4, receiver.IPv6)))
	f.await(func() error { return f.source.Serves(map[string]int{"unicast": 3}, mesh.Groups(1)...) })
	f.awaitSilence(0, 1)

	t.Log("the sender's firewall")
	f.nft(f.source, forwardRule("iifname lan oifname mesh0 drop"))
	f.awaitShown(f.source, "multicast", "by the firewall, the last by nftables inet f forward")
	heard := f.listeners[1].Heard()
	f.await(func() error {
		if now := f.listeners[1].Heard(); now.Missing < heard.Missing+10 {
			return fmt.Errorf("a host still gets the group: %+v", now)
		}
		return nil
	})
}
