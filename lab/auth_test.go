package lab_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func secret(name string) string { return strings.Repeat(name, 32)[:32] }

// key returns the flags for a mesh key.
func (tb testbed) key(name string) []string {
	path := filepath.Join(tb.Dir, name+".key")
	tb.check(os.WriteFile(path, []byte(secret(name)+"\n"), 0o600))
	return []string{"--mesh-key", path}
}

type authStatus struct {
	Proven, Unsigned, Replayed int
	WrongKey                   int `json:"wrong_key"`
}

func (tb testbed) awaitAuth(n *mesh.Node, holds func(authStatus) bool) {
	tb.Helper()
	tb.await(func() error {
		var status struct{ Authentication []authStatus }
		if err := n.Query(&status, "status"); err != nil || len(status.Authentication) == 0 || !holds(status.Authentication[0]) {
			return fmt.Errorf("%s has %+v: %w", n.Name, status, err)
		}
		return nil
	})
}

// inEachProtocol gives a test the flags that run OLSR, and then Babel.
func inEachProtocol(t *testing.T, test func(t *testing.T, protocol []string)) {
	t.Parallel()
	t.Run("olsr", func(t *testing.T) { test(t, slices.Concat([]string{"--mesh", mesh.Interface}, briskOLSR)) })
	t.Run("babel", func(t *testing.T) { test(t, slices.Concat([]string{"--babel", mesh.Interface}, briskBabel)) })
}

// routingFrames returns those of OLSR and Babel as they would be on the air. A veth leaves their checksums unfinished.
func routingFrames(frames [][]byte) (complete [][]byte) {
	for _, frame := range frames {
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if udp, ok := packet.TransportLayer().(*layers.UDP); ok && (udp.DstPort == 698 || udp.DstPort == 6696) {
			_ = udp.SetNetworkLayerForChecksum(packet.NetworkLayer()) // UDP has one
			buffer := gopacket.NewSerializeBuffer()
			if gopacket.SerializePacket(buffer, gopacket.SerializeOptions{ComputeChecksums: true}, packet) == nil {
				complete = append(complete, buffer.Bytes())
			}
		}
	}
	return complete
}

func TestNoKeyAnotherKeyAndARecordingGetNoRoute(t *testing.T) {
	inEachProtocol(t, func(t *testing.T, protocol []string) {
		tb := newTestbed(t, topology.New(5, [2]int{1, 2}, [2]int{1, 3}, [2]int{1, 4}, [2]int{1, 5}), "off", "ip")
		target, member, keyless, foreign, recorded := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3], tb.Nodes[4]
		keyed, gateway := slices.Concat(protocol, tb.key("a")), []string{"--announce", "0.0.0.0/0"}
		air := testenv.Tap(t, recorded.Namespace, tb.meshIndex(recorded), true)
		daemon := tb.startBare(target, keyed...)
		tb.startBare(member, keyed...)
		tb.startBare(recorded, slices.Concat(keyed, gateway)...)
		tb.awaitRoutes(member, "default via 10.0.0.1 ")
		recording := routingFrames(air.Drain())
		recorded.Stop()
		tb.awaitRoutes(target, "!default", "!10.0.0.5 ")

		tb.startBare(keyless, slices.Concat(protocol, gateway)...)
		tb.startBare(foreign, slices.Concat(protocol, gateway, tb.key("b"))...)
		wantNoWayIn := func() {
			t.Helper()
			tb.awaitAuth(target, func(s authStatus) bool {
				for _, frame := range recording {
					tb.check(air.Send(frame))
				}
				routes := tb.show(target, "routes")
				hasDefault := strings.Contains(tb.sh(target, "ip route"), "default via")
				if hasDefault || strings.Contains(routes, "10.0.0.3") || strings.Contains(routes, "10.0.0.4") {
					t.Fatalf("a stranger has a route:\n%s", routes)
				}
				return s.Unsigned > 10 && s.WrongKey > 10 && s.Proven > 0
			})
			tb.awaitRoutes(target, "10.0.0.2 ", "!10.0.0.5 ")
		}
		wantNoWayIn()
		tb.awaitAuth(target, func(s authStatus) bool { return s.Replayed > 0 })
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			_ = daemon.End(signal)
			daemon = tb.startBare(target, keyed...)
			wantNoWayIn()
		}
		tb.awaitFinding(foreign, "does not sign with a key of this router")
		if shown := wholeLog(target) + tb.show(target, "status", "--json"); strings.Contains(shown, secret("a")) {
			t.Error("the key is shown")
		}
	})
}

func TestAKeyedRelayLosesNothingThroughACrash(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc")
	flags := append(tb.key("a"), "--babel", mesh.Interface)
	tb.startAll(flags...)
	tb.awaitFast(tb.Nodes[0], tb.Nodes[1], tb.Nodes[2])
	tb.awaitSteadyRoutes()
	wantNoLoss := tb.streamsBetween(tb.Nodes[0], tb.Nodes[2])
	tb.Nodes[1].Crash()
	tb.start(tb.Nodes[1], flags...)
	tb.awaitAuth(tb.Nodes[1], func(s authStatus) bool { return s.Proven == 6 })
	tb.awaitFast(tb.Nodes[0], tb.Nodes[1], tb.Nodes[2])
	wantNoLoss()
}

func TestBabeldAndBirdAcceptOurMACsAndWeTheirs(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "off", "babeld", "bird", "sysctl", "tshark")
	babeld, ours, bird := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	air := testenv.Tap(t, ours.Namespace, tb.meshIndex(ours), true)
	tb.check(babeld.StartBabeld(fmt.Sprintf("key id k type hmac-sha256 value %x", secret("a")), "default key k hello-interval 0.5"))
	tb.startBird(bird, "wireless", 256, fmt.Sprintf("authentication mac; password %q { algorithm hmac sha256; };", secret("a")))
	tb.startBabel(ours, tb.key("a")...)
	tb.await(tb.Converged)
	tb.awaitAuth(ours, func(s authStatus) bool { return s == authStatus{Proven: 2} })
	if bad := tb.dissect(air.Drain(), "udp.port == 6696 && (!babel || _ws.malformed)", "_ws.col.Info"); len(bad) > 0 {
		t.Errorf("tshark cannot read %q", bad)
	}

	t.Log("they do check: with another key, they forget us")
	ours.Stop()
	tb.startBabel(ours, append(tb.key("b"), "--mesh-auth", "sign")...)
	tb.awaitAuth(ours, func(s authStatus) bool { return s.WrongKey > 20 })
	tb.awaitRoutes(babeld, "!10.0.0.2 ")
	tb.awaitRoutes(bird, "!10.0.0.2 ")
}

func TestOlsrdIgnoresTheMACsAndChallengesOfItsNeighbors(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, topology.New(3, [2]int{1, 2}, [2]int{1, 3}), "off")
	signer, legacy, strict := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.check(legacy.StartDaemon("olsrd"))
	tb.start(signer, append(tb.key("a"), "--mesh-auth", "sign")...)
	tb.start(strict, tb.key("a")...)
	tb.await(tb.Converged)
	tb.await(func() error { return errors.Join(legacy.Ping(strict.IPv4), legacy.Ping(strict.IPv6)) })
	tb.awaitFinding(signer, "these neighbours do not sign with a key of this router: [10.0.0.2")
}
