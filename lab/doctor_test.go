package lab_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"meshflow/internal/netns"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func (tb testbed) awaitFinding(n *mesh.Node, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		out, err := n.Show("doctor")
		if err == nil {
			return fmt.Errorf("the doctor finds nothing on %s", n.Name)
		}
		return contains(out, parts...)
	})
}

func (tb testbed) awaitHealthy(n *mesh.Node) {
	tb.Helper()
	tb.await(func() error {
		out, err := n.Show("doctor")
		if out != "" {
			return fmt.Errorf("the doctor says on %s: %s", n.Name, out)
		}
		return err
	})
}

func TestTheDoctorIsSilentOnAHealthyMeshAndNamesEachFirewallFault(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "nft")
	a, relay := tb.Nodes[0], tb.Nodes[1]
	tb.awaitFinding(a, "No daemon is running")
	tb.nft(relay, `table inet f {
		chain input { type filter hook input priority 0; policy drop; iif lo accept; meta l4proto ipv6-icmp accept; udp dport 698 accept; }
		chain forward { type filter hook forward priority 0; policy drop; iifname mesh0 oifname mesh0 accept; }
	}`)
	tb.startAll(fastOLSR...)
	for _, n := range tb.Nodes {
		tb.once(n, "doctor")
	}

	tb.nft(relay, forwardRule("drop"))
	tb.awaitFinding(relay, "firewall-transit: The firewall drops transit from mesh0 to mesh0", "Accept `iifname mesh0 oifname mesh0`")
	tb.nft(relay, "table inet f { chain output { type filter hook output priority 0; udp dport 698 drop; }; }")
	tb.awaitFinding(relay, "keeps OLSR from leaving by mesh0")
	tb.nft(relay, "table inet f { chain input { type filter hook input priority 0; udp dport 698 drop; }; }")
	tb.awaitFinding(relay, "keeps OLSR from coming in on mesh0", "udp dport 698")
	tb.awaitFinding(a, "one-way: This router hears 10.0.0.2 on mesh0, but is not heard there")
	tb.nft(relay, "")
	tb.awaitHealthy(relay)
	tb.awaitHealthy(a)
}

// expiredKeys returns the flags for a certificate that was valid in the year 2020.
func (tb testbed) expiredKeys(n *mesh.Node) []string {
	public, private, err1 := ed25519.GenerateKey(nil)
	from := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: from, NotAfter: from.AddDate(1, 0, 0)}
	certificate, err2 := x509.CreateCertificate(nil, template, template, public, private)
	key, err3 := x509.MarshalPKCS8PrivateKey(private)
	tb.check(err1, err2, err3,
		os.WriteFile(n.File(".pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600),
		os.WriteFile(n.File(".key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	return []string{"--tls-cert", n.File(".pem"), "--tls-key", n.File(".key"), "--tls-pin", "sha256:" + strings.Repeat("0", 64)}
}

// The case of 802.11s needs a radio, and is in lab/vm/init.
func TestTheDoctorNamesEachFault(t *testing.T) {
	t.Parallel()
	for finding, cause := range map[string]func(tb testbed, n, neighbor *mesh.Node) (flags []string){
		"narrow: The link to 10.0.0.2 on mesh0 drops packets above 1300 bytes": func(tb testbed, n, neighbor *mesh.Node) []string {
			tb.check(tb.Medium.SetMTU(n.Station, neighbor.Station, 1300))
			return nil
		},
		"duplicate: Another router uses this router's address 10.0.0.3": func(tb testbed, n, _ *mesh.Node) []string {
			tb.readdress(n, tb.Nodes[2])
			return nil
		},
		"port: Another program has UDP port 698 on mesh0": func(tb testbed, n, _ *mesh.Node) []string {
			other, err := netns.Get(n.Namespace, func() (net.PacketConn, error) { return net.ListenPacket("udp", ":698") })
			tb.check(err)
			tb.Cleanup(func() { _ = other.Close() })
			return nil
		},
		"metric: 10.0.0.2 on mesh0 uses the metric etx_ff, and this router hops": func(testbed, *mesh.Node, *mesh.Node) []string {
			return []string{"--olsr-metric", "hops"}
		},
		"uses the metric etx_ff, and this router etx_ffeth": func(testbed, *mesh.Node, *mesh.Node) []string {
			return []string{"--olsr-metric", "etx_ffeth"}
		},
		"hook: br0 has fallen back from xdp to": func(tb testbed, n, _ *mesh.Node) []string {
			tb.sh(n, "ip link add br0 up type bridge; ip address add 10.9.0.1/24 dev br0")
			return []string{"--mesh", "br0", "--hook", "xdp"}
		},
		"interface: The interface wlan9 does not exist": func(testbed, *mesh.Node, *mesh.Node) []string {
			return []string{"--mesh", "wlan9"}
		},
		"expired on 2021-01-01": func(tb testbed, n, _ *mesh.Node) []string { return tb.expiredKeys(n) },
	} {
		t.Run(finding, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip")
			tb.start(tb.Nodes[0], append(cause(tb, tb.Nodes[0], tb.Nodes[1]), fastOLSR...)...)
			for _, n := range tb.Nodes[1:] {
				tb.start(n, append([]string{"--hook", "off"}, fastOLSR...)...)
			}
			tb.awaitFinding(tb.Nodes[0], finding)
		})
	}
}
