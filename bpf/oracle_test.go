package bpf

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/random"
	of "meshflow/openflow"
)

// TestAgainstInterpreter sends the same packets through the BPF programs and
// the reference interpreter. Packets repeat, exactly or with one field changed, so that
// the caches serve them. Flows, groups and ports change in between.
func TestAgainstInterpreter(t *testing.T) {
	for seed, c := range []struct {
		name   string
		hook   Hook
		inPort uint32
	}{
		{"xdp/switch", HookXDP, 1}, {"xdp/mesh", HookXDP, 1001}, {"xdp/unknown", HookXDP, flowtable.PortUnknownNeighbor},
		{"tc/switch", HookTC, 1}, {"tc/mesh", HookTC, 1001}, {"tc/egress", HookTC, of.PortLocal},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := comparison{inPort: c.inPort, sent: map[uint32]uint64{}}
			d.fixture = newFixture(t, c.hook, min(c.inPort, flowtable.PortUnknownNeighbor), 200)
			d.reference = d.newPipeline(flowtable.NoDatapath{}, 200)
			generator := rand.New(rand.NewPCG(uint64(seed), 1))
			d.Source = &random.Source{Rand: generator, Tables: 4, Groups: 4, Ports: []uint32{1001, 1002, 1002, 1003, 2}}
			if c.inPort == 1 {
				d.Ports = []uint32{1, 2, 2, 3, 1002}
			}
			stayOnOneCPU(t)
			const rounds, packetsInRound = 90, 100
			for round := range rounds {
				d.round([]int{40, 40, 3}[round%3], packetsInRound) // few flows leave most fields out of the caches' keys
			}
			misses := d.Events().CacheMisses
			t.Logf("%d packets, %d slow, %d cache misses, %d megaflow hits", rounds*packetsInRound, d.slow, misses, d.megaflowHits)
			fewHits := c.inPort != of.PortLocal && d.megaflowHits < rounds*packetsInRound/50
			if d.slow > rounds*packetsInRound/5 || misses > rounds*packetsInRound*3/4 || fewHits {
				t.Error("too few packets tested the fast path or its caches")
			}
		})
	}
}

// A comparison applies the same changes and packets to the datapath and to the interpreter.
type comparison struct {
	*fixture
	*random.Source
	reference    *flowtable.Pipeline
	inPort       uint32
	history      []string
	megaflowHits int
	sent         map[uint32]uint64 // by the fast path, according to the interpreter
}

func (d *comparison) both(what string, change func(*flowtable.Pipeline) error) {
	d.history = append(d.history, what)
	for _, p := range []*flowtable.Pipeline{d.pipeline, d.reference} {
		if err := change(p); err != nil {
			d.Fatalf("%s: %v", what, err)
		}
	}
}

func (d *comparison) group(id int, command of.Command) {
	text := d.Group(id)
	m, err := ofsyntax.ParseGroup(text)
	testenv.Check(d, err)
	m.Command = command
	d.both(text, func(p *flowtable.Pipeline) error { return p.GroupMod(m, flowtable.Operator, time.Now()) })
}

func (d *comparison) flowMod(command of.FlowCommand, text string) {
	m := d.flow(text)
	m.Command = command
	d.both(fmt.Sprint(command, " ", text), func(p *flowtable.Pipeline) error { return p.FlowMod(m, flowtable.Operator, time.Now()) })
}

func (d *comparison) change(flows []string) {
	switch n := d.IntN(6); n {
	case 0:
		d.group(1+d.IntN(d.Groups), of.CommandModify)
	case 1:
		d.ports[1].Up, d.ports[4].Up = d.IntN(4) > 0, d.IntN(4) > 0
		d.both(fmt.Sprint(d.ports), func(p *flowtable.Pipeline) error { p.SetPorts(d.ports, time.Now()); return nil })
	case 2:
		d.flowMod(of.FlowDeleteStrict, flows[d.IntN(len(flows))])
	case 3:
		match, _, _ := strings.Cut(flows[d.IntN(len(flows))], "actions=")
		d.flowMod(of.FlowModifyStrict, fmt.Sprint(match, "actions=output:", d.Ports[d.IntN(len(d.Ports))]))
	default:
		d.flowMod(of.FlowAdd, d.Flow())
	}
}

func (d *comparison) round(numFlows, packets int) {
	d.history = nil
	d.both("clear", func(p *flowtable.Pipeline) error {
		all := of.NewFlowMod(of.FlowDelete)
		all.TableID = of.TableAll
		_ = p.GroupMod(&of.GroupMod{Command: of.CommandDelete, Group: of.Group{GroupID: of.GroupAll}}, flowtable.Operator, time.Now())
		return p.FlowMod(all, flowtable.Operator, time.Now())
	})
	for id := range d.Groups {
		d.group(id+1, of.CommandAdd)
	}
	var flows []string
	for range numFlows {
		flows = append(flows, d.Flow())
		d.flowMod(of.FlowAdd, flows[len(flows)-1])
	}
	var recent []flowtable.Packet
	for i := range packets {
		if i%20 == 0 {
			d.change(flows)
			d.commit(d.pipeline)
			d.commit(d.reference)
		}
		if len(recent) == 0 || d.IntN(2) == 0 {
			recent = append(recent, d.packet())
		}
		packet := recent[max(0, len(recent)-1-d.IntN(4))]
		if d.IntN(4) == 0 {
			packet.Frame = d.similar(packet.Frame)
		}
		d.compare(packet)
	}
	d.compareCounters()
}

func (d *comparison) packet() flowtable.Packet {
	dst, src := d.MAC(), d.MAC()
	if flowtable.IsNeighbor(d.inPort) {
		dst, src = ownMAC[:], new(peerMAC(d.inPort))[:]
	}
	return flowtable.Packet{Frame: d.Packet(dst, src), InPort: d.inPort, Own: d.inPort == of.PortLocal && d.IntN(2) == 0}
}

// similar returns an untagged IP frame with another type of service, flow label, address or port.
func (d *comparison) similar(frame []byte) []byte {
	frame = slices.Clone(frame)
	ip := frame[ethernetHeader:]
	switch {
	case etherType(frame) == unix.ETH_P_IP && ip[0] == 0x45:
		ip[[]int{1, 15, 19, 21, 23}[d.IntN(5)]] ^= 1 << d.IntN(4)
		setHeaderChecksum(ip)
	case etherType(frame) == unix.ETH_P_IPV6 && len(ip) > 44:
		ip[[]int{1, 3, 23, 39, 41, 43}[d.IntN(6)]] ^= 1 << d.IntN(6)
	}
	return frame
}

func (d *comparison) compare(p flowtable.Packet) {
	d.clearScratch() // which also resets the rate limit of packet-ins
	slow := d.slow
	got, want := d.run(p), d.reference.Process(p, time.Now())
	if d.hitMegaflow() {
		d.megaflowHits++
	}
	for deadline := time.Now().Add(10 * time.Second); len(got) < len(want) && time.Now().Before(deadline); got = d.outputs {
		d.collect(false, false, nil) // a busy kernel delivers copies later
	}
	unmatched := slices.Clone(got)
	for _, w := range want {
		if d.slow == slow && w.Port < of.PortMax {
			d.sent[w.Port]++
		}
		i := slices.IndexFunc(unmatched, func(g flowtable.Output) bool { return d.same(g, w) })
		if i < 0 {
			unmatched = append(unmatched, w)
			break
		}
		unmatched = slices.Delete(unmatched, i, i+1)
	}
	if len(unmatched) > 0 {
		steps, _, _ := d.reference.Trace(p, time.Now())
		for _, s := range steps {
			if s.Flow != nil {
				s.Note = ofsyntax.Flow(s.Flow.Stats())
			}
			d.Log(s.Note)
		}
		d.Fatalf("groups %q\nown=%v %.90x\ngot\n%swant\n%s", d.history[1:5], p.Own, p.Frame, show(got), show(want))
	}
}

func (d *comparison) same(got, want flowtable.Output) bool {
	if got.Port == of.PortController || want.Port == of.PortController {
		return reflect.DeepEqual(got, want)
	}
	// A test run cannot tell passing from sending at egress, nor show a tag that tc keeps beside the frame.
	if got.Port == of.PortNormal && want.Port != of.PortNormal && d.inPort != of.PortLocal {
		return false
	}
	tagged := want.Frame[12] == 0x81 || want.Frame[12] == 0x88
	return bytes.Equal(got.Frame, want.Frame) || tagged && bytes.Equal(got.Frame, slices.Concat(want.Frame[:12], want.Frame[16:]))
}

func show(outputs []flowtable.Output) (text string) {
	for _, o := range outputs {
		text += fmt.Sprintf("%10s %.90x ", ofsyntax.Port(o.Port), o.Frame)
		text += fmt.Sprintf("reason %d table %d metadata %d tunnel %d\n", o.Reason, o.Table, o.Metadata, o.TunnelID)
	}
	return text
}

func (d *comparison) compareCounters() {
	counters := func(p *flowtable.Pipeline) map[string]any {
		all := map[string]any{"tables": fmt.Sprint(p.TableStats())}
		flows, err := p.Flows(of.AllFlows(), time.Now())
		testenv.Check(d, err)
		for _, f := range flows {
			all[fmt.Sprint(f.Flow.Subtable.Table, ofsyntax.Rule(f.Stats()))] = f.Counter
		}
		_, groups := p.Groups(of.GroupAll, time.Now())
		for _, g := range groups {
			all[fmt.Sprint("group ", g.GroupID)] = fmt.Sprint(g.Counter, g.Buckets)
		}
		return all
	}
	if got, want := counters(d.pipeline), counters(d.reference); !maps.Equal(got, want) {
		for name := range want {
			if got[name] != want[name] {
				d.Fatalf("%s counted %v, want %v", name, got[name], want[name])
			}
		}
	}
	for _, port := range d.ports {
		if _, tx := d.PortUsage(port.Number); tx.Packets != d.sent[port.Number] {
			d.Fatalf("port %d sent %d packets, want %d", port.Number, tx.Packets, d.sent[port.Number])
		}
	}
}
