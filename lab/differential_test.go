package lab_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/random"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/ovs"
	"meshflow/lab/internal/topology"
)

// TestRandomPipelinesAgreeWithOpenVSwitch sends the same frames over real
// interfaces through the daemon and through Open vSwitch, and expects from both
// what the interpreter says.
func TestRandomPipelinesAgreeWithOpenVSwitch(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.New(1), hook, "ovs-vswitchd", "ovs-ofctl")
		n := tb.Nodes[0]
		ours, ourPorts := tb.tappedCables(n, "ours")
		theirs, theirPorts := tb.tappedCables(n, "theirs")
		_, err := n.StartMeshflowBare(mesh.Each("--switch-port", ourPorts)...)
		tb.check(err)
		peer, err := ovs.Start(n, "flow-limit=0", "vlan-limit=0")
		tb.check(err)
		tb.check(peer.AddBridge("peer", 1, "", theirPorts...))
		tb.wantHook(n, hook)

		seeded := rand.New(rand.NewPCG(uint64(len(hook)), 2))
		source := &random.Source{Rand: seeded, Ports: []uint32{1, 2, 3}, Tables: 4, Groups: 3, Portable: true}
		frames := 0
		for range 15 {
			reference, script := tb.randomPipeline(source)
			tb.check(os.WriteFile(n.File(".bundle"), []byte(script), 0o600))
			tb.ofctl(n, "bundle", n.File(".bundle"))
			_, err := peer.Tool("ovs-ofctl", "-O", "OpenFlow13", "bundle", "peer", n.File(".bundle"))
			tb.check(err)
			for range 60 {
				packet := flowtable.Packet{Frame: source.Packet(source.MAC(), source.MAC()), InPort: 1 + uint32(source.IntN(3))}
				want := reference.Process(packet, time.Now())
				frames += len(want)
				for name, taps := range map[string][]*netns.Tap{"meshflow": ours, "Open vSwitch": theirs} {
					if err := exchange(taps, packet, want); err != nil {
						steps, _, _ := reference.Trace(packet, time.Now())
						for _, s := range steps {
							if s.Flow != nil {
								s.Note = ofsyntax.Rule(s.Flow.Stats())
							}
							t.Log(s.Note)
						}
						groups := strings.Split(script, "\n")[2 : 2+source.Groups]
						t.Fatalf("%s, given %.80x on port %d: %v\n%q", name, packet.Frame, packet.InPort, err, groups)
					}
				}
			}
		}
		var status struct {
			Datapath struct {
				Slow int `json:"slow_packets"`
			}
		}
		tb.check(n.Query(&status, "status"))
		t.Logf("%d frames came out; %d packets took the slow path", frames, status.Datapath.Slow)
		if frames < 500 || status.Datapath.Slow > 90 {
			t.Error("that tested too little of the fast path")
		}
	})
}

func (tb testbed) tappedCables(n *mesh.Node, prefix string) (taps []*netns.Tap, ports []string) {
	ends, ports, err := n.VethPairs(prefix, prefix+"-far", 3)
	tb.check(err)
	for _, end := range ends {
		taps = append(taps, testenv.Tap(tb, n.Namespace, end.Index, false))
	}
	return taps, ports
}

// randomPipeline returns the same pipeline twice: built, and as a bundle for ovs-ofctl.
func (tb testbed) randomPipeline(source *random.Source) (*flowtable.Pipeline, string) {
	now := time.Now()
	p := flowtable.New(flowtable.NoDatapath{}, 100, 0, now)
	p.SetPorts([]flowtable.Port{{Number: 1, Up: true}, {Number: 2, Up: true}, {Number: 3, Up: true}}, now)
	script := []string{"flow delete", "group delete group_id=all"}
	for id := range source.Groups {
		text := source.Group(id + 1)
		m, err := ofsyntax.ParseGroup(text)
		tb.check(err, p.GroupMod(m, flowtable.Operator, now))
		script = append(script, "group add "+text)
	}
	for i := range 40 + source.Tables {
		text := source.Flow()
		if i < source.Tables { // on a miss, Open vSwitch runs the action set that OpenFlow says to drop
			text = fmt.Sprintf("table=%d,priority=0,actions=clear_actions", i)
		}
		m, err := ofsyntax.ParseFlow(text)
		tb.check(err, p.FlowMod(m, flowtable.Operator, now))
		script = append(script, "flow add "+text)
	}
	_, err := p.Commit(now)
	tb.check(err)
	return p, strings.Join(script, "\n")
}

// exchange sends a packet and collects what it should cause. An extra frame shows up here or in the next exchange.
func exchange(taps []*netns.Tap, packet flowtable.Packet, want []flowtable.Output) error {
	if err := taps[packet.InPort-1].Send(packet.Frame); err != nil {
		return err
	}
	want = slices.Clone(want)
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		for i, tap := range taps {
			for _, frame := range tap.Drain() {
				at := slices.IndexFunc(want, func(o flowtable.Output) bool { return int(o.Port) == i+1 && bytes.Equal(o.Frame, frame) })
				if at < 0 {
					return fmt.Errorf("port %d sent\n%.80x; still expected:%s", i+1, frame, formatOutputs(want))
				}
				want = slices.Delete(want, at, at+1)
			}
		}
		if len(want) == 0 {
			return nil
		}
	}
	return fmt.Errorf("still expected:%s", formatOutputs(want))
}

func formatOutputs(outputs []flowtable.Output) (text string) {
	for _, o := range outputs {
		text += fmt.Sprintf("\n%.80x on port %d", o.Frame, o.Port)
	}
	return text
}
