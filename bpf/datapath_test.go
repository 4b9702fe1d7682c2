package bpf

import (
	"bytes"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sync/errgroup"

	"meshflow/flowtable"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestObjectsKeepWithinTheLimitsOfSmallRouters(t *testing.T) {
	for _, object := range []string{"datapath_bpfel.o", "datapath_bpfeb.o"} {
		spec, err := ebpf.LoadCollectionSpec(object)
		testenv.Check(t, err)
		for name, program := range spec.Programs {
			for _, i := range program.Instructions {
				atomic := i.OpCode.Class().IsStore() && i.OpCode.Mode() == asm.AtomicMode
				if atomic || i.IsFunctionCall() || i.IsKfuncCall() || i.IsLoadOfFunctionPointer() {
					t.Errorf("%s: %s has the instruction %v", object, name, i)
				}
			}
		}
	}
}

func TestLimitsAgreeWithThePipeline(t *testing.T) {
	for name, limit := range map[string]struct{ inC, inGo cLimit }{
		"tables":            {cLimitNUM_TABLES, flowtable.NumTables},
		"masks":             {cLimitMAX_MASKS, flowtable.MaxMasks},
		"meters":            {cLimitMAX_METERS, flowtable.MaxMeters},
		"bands":             {cLimitMAX_BANDS, flowtable.MaxBands},
		"ports":             {cLimitNUM_PORTS, flowtable.LastNeighborPort + 1},
		"unknown neighbour": {cLimitPORT_UNKNOWN_NEIGHBOR, flowtable.PortUnknownNeighbor},
		"key size":          {cLimit(len(bytesOf(new(cFlowKey)))), flowtable.FastKeySize},
	} {
		if limit.inC != limit.inGo {
			t.Errorf("%s: C has %d, Go has %d", name, limit.inC, limit.inGo)
		}
	}
}

func (r *fixture) packets(table uint8) (total uint64) {
	filter := of.AllFlows()
	filter.TableID = table
	flows, err := r.pipeline.Flows(filter, time.Now())
	testenv.Check(r, err)
	for _, f := range flows {
		total += f.Counter.Packets
	}
	return total
}

func TestAllTablesAndMasksRunInTheFastPath(t *testing.T) {
	r := newFixture(t, HookXDP, 1, 200)
	for table := range flowtable.NumTables - 1 {
		r.add(fmt.Sprintf("table=%d,ip actions=write_metadata:%d,goto_table:%[2]d", table, table+1))
	}
	for bits := range flowtable.MaxMasks - 1 {
		r.add(fmt.Sprintf("table=15,priority=%d,ipv6,ipv6_dst=::/%[1]d actions=drop", bits+1))
	}
	r.add("table=15,priority=0,metadata=15 actions=output:2")
	out := r.run(flowtable.Packet{Frame: r.craft("ip"), InPort: 1})
	if len(out) != 1 || r.slow != 0 || r.packets(of.TableAll) != flowtable.NumTables {
		t.Errorf("outputs %v, %d slow, %d matches", out, r.slow, r.packets(of.TableAll))
	}
}

func TestWhatBPFCannotDoIsMarkedAndDoneByTheInterpreter(t *testing.T) {
	const solicit = "icmp6,icmpv6_type=135,nd_target=fd00::1"
	for _, c := range []struct {
		flow, packet string
		marked       bool
	}{
		{solicit + " actions=output:2", solicit, true},
		{"sctp actions=set_field:1->sctp_dst,output:2", "sctp", true},
		{"ip actions=" + strings.Repeat("set_field:1.1.1.1->nw_dst,", 300) + "output:2", "ip", false}, // too long only when it runs
	} {
		r := newFixture(t, HookXDP, 1, 10)
		r.add(c.flow)
		out := r.run(flowtable.Packet{Frame: r.craft(c.packet), InPort: 1})
		flows, _ := r.pipeline.Flows(of.AllFlows(), time.Now())
		if len(out) != 1 || out[0].Port != 2 || r.slow != 1 || r.packets(0) != 1 || r.NeedsDaemon(flows[0].Flow) != c.marked {
			t.Errorf("%.40s: outputs %v, %d slow, %d counted", c.flow, out, r.slow, r.packets(0))
		}
	}
}

// flood runs a frame through XDP many times on each of several threads.
func (r *fixture) flood(frame []byte, times uint32) (total uint64) {
	var threads errgroup.Group
	for range max(2, runtime.NumCPU()) {
		total += uint64(times)
		threads.Go(func() error {
			return r.ns.Do(func() error {
				_, err := r.loaded["xdp_ingress"].Run(&ebpf.RunOptions{Data: frame, Repeat: times})
				return err
			})
		})
	}
	testenv.Check(r, threads.Wait())
	return total
}

func TestAllCPUsAndTheSlowPathShareAMeter(t *testing.T) {
	r := newFixture(t, HookXDP, 1, 10)
	const burst = 1000
	testenv.Check(t, r.pipeline.MeterMod(&of.MeterMod{Meter: of.Meter{
		MeterID: 5, Flags: of.MeterPktps | of.MeterBurst, Bands: []of.Band{{Type: of.BandDrop, Rate: 1, BurstSize: burst}},
	}}, flowtable.Operator, time.Now()))
	r.add("ip actions=meter:5,goto_table:1", "table=1 actions=drop")
	began := time.Now()
	sent := r.flood(r.craft("ip"), 20000)
	for range 100 {
		r.pipeline.Process(flowtable.Packet{Frame: r.craft("ip"), InPort: 1}, time.Now())
		sent++
	}
	passed, allowed := r.packets(1), burst+uint64(time.Since(began).Seconds())+1
	_, stats := r.pipeline.Meters(5, time.Now())
	if passed < burst || passed > allowed || stats[0].Packets != sent || stats[0].Bands[0].Packets != sent-passed {
		t.Errorf("%d of %d passed, want %d to %d; the meter says %+v", passed, sent, burst, allowed, stats[0])
	}
}

func TestTheHighestExceededBandApplies(t *testing.T) {
	for _, packet := range []string{"udp,ip_dscp=10", "udp6,ip_dscp=10"} {
		r := newFixture(t, HookXDP, 1, 10)
		frame := r.craft(packet + ",ip_ecn=1")
		kilobits := func(packets int) uint32 { return uint32(packets * len(frame) * 8 / 1000) }
		meter := of.Meter{MeterID: 1, Flags: of.MeterKbps | of.MeterBurst, Bands: []of.Band{
			{Type: of.BandDrop, Rate: 2, BurstSize: kilobits(200)},
			{Type: of.BandDSCPRemark, Rate: 1, BurstSize: kilobits(100), PrecLevel: 1},
		}}
		testenv.Check(t, r.pipeline.MeterMod(&of.MeterMod{Meter: meter}, flowtable.Operator, time.Now()))
		r.add("actions=meter:1,output:2")
		outcomes := map[string]int{}
		for range 1000 {
			out := r.run(flowtable.Packet{Frame: frame, InPort: 1})
			switch {
			case len(out) == 0:
				outcomes["dropped"]++
			case bytes.Equal(out[0].Frame, frame):
				outcomes["passed"]++
			case bytes.Equal(out[0].Frame, r.craft(strings.Replace(packet, "10", "12", 1)+",ip_ecn=1")):
				outcomes["remarked"]++
			}
		}
		passed, remarked, dropped := outcomes["passed"], outcomes["remarked"], outcomes["dropped"]
		if min(passed, remarked) < 90 || passed+remarked+dropped != 1000 || dropped == 0 {
			t.Errorf("%s: %v", packet, outcomes)
		}
	}
}

func TestPacketInsAreRateLimitedButCounted(t *testing.T) {
	r := newFixture(t, HookXDP, 1, 10)
	r.add("actions=CONTROLLER")
	sent := r.flood(r.craft("ip"), 5000)
	r.collect(false, false, nil)
	if refused := r.Events().Refused; refused == 0 || refused+uint64(len(r.outputs)) != sent || r.packets(0) != sent {
		t.Errorf("of %d packets, %d came up, %d were refused and %d counted", sent, len(r.outputs), refused, r.packets(0))
	}
}

func TestFastPathTrafficKeepsAFlowFromIdling(t *testing.T) {
	r := newFixture(t, HookXDP, 1, 10)
	for _, text := range []string{"idle_timeout=60,ip actions=drop", "idle_timeout=60,arp actions=drop"} {
		testenv.Check(t, r.pipeline.FlowMod(r.flow(text), flowtable.Operator, time.Now().Add(-time.Hour)))
	}
	r.commit(r.pipeline)
	r.run(flowtable.Packet{Frame: r.craft("ip"), InPort: 1})
	r.pipeline.Expire(time.Now())
	if left, _ := r.pipeline.Len(); left != 1 || r.packets(0) != 1 {
		t.Errorf("%d flows are left", left)
	}
}

// TestChangesUnderTrafficAreAtomicAndExact swaps two tables' flows
// in one commit, over and over. A packet that saw a mix would match nothing.
func TestChangesUnderTrafficAreAtomicAndExact(t *testing.T) {
	r := newFixture(t, HookXDP, 1, 100)
	var counted uint64
	swap := func(n int) {
		all := r.flow("")
		all.Command, all.TableID = of.FlowDelete, of.TableAll
		testenv.Check(t, r.pipeline.FlowMod(all, flowtable.Operator, time.Now()))
		for _, text := range []string{
			fmt.Sprintf("ip,nw_dst=10.0.0.0/%d actions=write_metadata:%d,goto_table:1", 8+n%2, n),
			fmt.Sprintf("send_flow_rem,table=1,metadata=%d actions=output:2", n),
		} {
			testenv.Check(t, r.pipeline.FlowMod(r.flow(text), flowtable.Operator, time.Now()))
		}
		removed, err := r.pipeline.Commit(time.Now())
		testenv.Check(t, err)
		for _, m := range removed {
			counted += m.Packets
		}
	}
	swap(0)
	var stop atomic.Bool
	var sent uint64
	var traffic errgroup.Group
	frame := r.craft("ip,nw_dst=10.0.0.1")
	traffic.Go(func() error {
		for !stop.Load() {
			sent += r.flood(frame, 100)
		}
		return nil
	})
	for n := range 300 {
		swap(n + 1)
	}
	stop.Store(true)
	testenv.Check(t, traffic.Wait())
	swap(0)
	if _, tx := r.PortUsage(2); tx.Packets != sent || counted != sent || r.Events().SlowPackets != 0 {
		t.Errorf("of %d packets, %d left and %d were counted; %+v", sent, tx.Packets, counted, r.Events())
	}
	if r.records != 2+1 { // and the flood group's
		t.Errorf("%d programs are left for two flows", r.records)
	}
}
