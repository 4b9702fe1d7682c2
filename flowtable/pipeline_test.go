package flowtable

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// A testPipeline has switch ports 1 to 3 and neighbour ports 1001 to 1003. The last of each is down.
type testPipeline struct {
	*testing.T
	*Pipeline
	now   time.Time
	owner Owner
	all   []Port
}

func newTestPipeline(t *testing.T, flows ...string) *testPipeline {
	b := &testPipeline{T: t, now: time.Unix(1000, 0)}
	b.Pipeline = New(NoDatapath{}, 100, 0, b.now)
	for _, n := range []uint32{1, 2, 3, 1001, 1002, 1003} {
		b.all = append(b.all, Port{Number: n, Up: n%1000 != 3, MTU: 1500, MAC: [6]byte{2, 5: 0xaa}, PeerMAC: [6]byte{2, 5: byte(n - 1000)}})
	}
	b.SetPorts(b.all, b.now)
	b.add(flows...)
	return b
}

func (b *testPipeline) try(command of.FlowCommand, text string, adjust ...func(*of.FlowMod)) error {
	if strings.HasPrefix(text, "group_id") {
		m, err := ofsyntax.ParseGroup(text)
		testenv.Check(b, err)
		m.Command = map[of.FlowCommand]of.Command{of.FlowModify: of.CommandModify, of.FlowDelete: of.CommandDelete}[command]
		return b.GroupMod(m, b.owner, b.now)
	}
	m, err := ofsyntax.ParseFlow(text)
	testenv.Check(b, err)
	m.Command = command
	for _, f := range adjust {
		f(m)
	}
	return b.FlowMod(m, b.owner, b.now)
}

func (b *testPipeline) add(texts ...string) {
	b.Helper()
	for _, text := range texts {
		testenv.Check(b, b.try(of.FlowAdd, text))
	}
	b.commit()
}

func (b *testPipeline) commit() []*of.FlowRemoved {
	removed, err := b.Commit(b.now)
	testenv.Check(b, err)
	return removed
}

func (b *testPipeline) packet(text string) Packet {
	m, ttl, err := ofsyntax.ParsePacket(text)
	testenv.Check(b, err)
	p, err := ComposePacket(m, ttl)
	testenv.Check(b, err)
	return p
}

func (b *testPipeline) wantRules(want ...string) {
	b.Helper()
	flows, err := b.Flows(of.AllFlows(), b.now)
	testenv.Check(b, err)
	var got []string
	for _, f := range flows {
		got = append(got, strings.TrimPrefix(ofsyntax.Rule(f.Stats()), "priority="))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		b.Errorf("flows are %q, want %q", got, want)
	}
}

func wantCode(t *testing.T, err error, want of.ErrorCode) {
	t.Helper()
	if refusal, ok := errors.AsType[*of.Error](err); !ok || refusal.Code != want {
		t.Errorf("got %#v, want a refusal with %v", err, want)
	}
}

func TestRefusalsCarryTheSpecifiedCodeAndChangeNothing(t *testing.T) {
	for text, want := range map[string]of.ErrorCode{
		"table=16 actions=drop":                            of.ErrFlowTable,
		"tcp_dst=80 actions=drop":                          of.ErrMatchPrereq,
		"ipv6,nw_dst=10.0.0.1 actions=drop":                of.ErrMatchPrereq,
		"vlan_pcp=1 actions=drop":                          of.ErrMatchPrereq,
		"in_port=1,in_port=2 actions=drop":                 of.ErrMatchDuplicate,
		"ip,ip_dscp=64 actions=drop":                       of.ErrMatchValue,
		"in_port=1/1 actions=drop":                         of.ErrMatchMask,
		"pbb_isid=1 actions=drop":                          of.ErrMatchField,
		"check_overlap,priority=5,ip actions=drop":         of.ErrFlowOverlap,
		"table=3 actions=goto_table:3":                     of.ErrGotoTable,
		"actions=goto_table:1,goto_table:2":                of.ErrUnsupportedInstruction,
		"actions=output:0":                                 of.ErrActionPort,
		"actions=TABLE":                                    of.ErrActionPort,
		"actions=group:9":                                  of.ErrActionGroup,
		"actions=meter:9":                                  of.ErrMeterUnknown,
		"actions=push_vlan:0x800":                          of.ErrActionArgument,
		"actions=set_field:1->in_port":                     of.ErrSetType,
		"ip actions=set_field:64->ip_dscp":                 of.ErrSetArgument,
		"udp actions=set_field:80->tcp_dst":                of.ErrActionInconsistent,
		"actions=set_field:4097->vlan_vid":                 of.ErrActionInconsistent,
		"actions=" + strings.Repeat("dec_ttl,", 513):       of.ErrTooManyActions,
		"group_id=1,type=all":                              of.ErrGroupExists,
		"group_id=2,type=indirect":                         of.ErrGroupInvalid,
		"group_id=2,type=ff,bucket=actions=output:1":       of.ErrGroupWatch,
		"group_id=2" + strings.Repeat(",bucket=", 257):     of.ErrOutOfBuckets,
		"group_id=2,type=all,bucket=actions=group:3":       of.ErrActionGroup,
		"group_id=0xfffffffc,type=all,bucket=actions=drop": of.ErrGroupInvalid,
	} {
		t.Run(text[:min(len(text), 50)], func(t *testing.T) {
			b := newTestPipeline(t, "priority=5,in_port=1 actions=output:2", "group_id=1,type=all")
			wantCode(t, b.try(of.FlowAdd, text), want)
			b.wantRules("5,in_port=1 actions=output:2")
		})
	}
}

func TestLooseAndStrictCommands(t *testing.T) {
	b := newTestPipeline(t,
		"priority=1,cookie=0x11,ip actions=output:1",
		"priority=2,cookie=0x12,ip,nw_dst=10.0.0.0/8 actions=output:1",
		"priority=3,cookie=0x21,ip,nw_dst=10.0.0.0/8 actions=output:1",
		"priority=4,cookie=0x22,tcp,nw_dst=10.1.0.0/16 actions=output:1",
	)
	testenv.Check(t, b.try(of.FlowModify, "ip,nw_dst=10.0.0.0/8 actions=output:2"))
	testenv.Check(t, b.try(of.FlowModifyStrict, "priority=2,ip,nw_dst=10.0.0.0/8 actions=output:3"))
	testenv.Check(t, b.try(of.FlowModify, "arp actions=output:3"))
	b.wantRules(
		"1,ip actions=output:1",
		"2,ip,nw_dst=10.0.0.0/8 actions=output:3",
		"3,ip,nw_dst=10.0.0.0/8 actions=output:2",
		"4,tcp,nw_dst=10.1.0.0/16 actions=output:2",
	)

	testenv.Check(t, b.try(of.FlowDeleteStrict, "priority=9,ip"))
	testenv.Check(t, b.try(of.FlowDelete, "cookie=0x01", func(m *of.FlowMod) { m.CookieMask, m.OutPort = 0x0f, 2 }))
	b.wantRules("1,ip actions=output:1", "2,ip,nw_dst=10.0.0.0/8 actions=output:3", "4,tcp,nw_dst=10.1.0.0/16 actions=output:2")
	testenv.Check(t, b.try(of.FlowDelete, "ip,nw_dst=10.0.0.0/7"))
	b.wantRules("1,ip actions=output:1")
}

func TestCountersSurviveReplacementUnlessReset(t *testing.T) {
	b := newTestPipeline(t, "ip actions=output:2")
	var history []uint64
	for _, replacement := range []string{"ip actions=output:3", "reset_counts,ip actions=output:2"} {
		b.Process(b.packet("in_port=1,ip"), b.now)
		b.add(replacement)
		flows, _ := b.Flows(of.AllFlows(), b.now)
		history = append(history, flows[0].Counter.Packets)
	}
	b.Process(b.packet("in_port=1,arp"), b.now)
	if table := b.TableStats()[0]; !slices.Equal(history, []uint64{1, 0}) || table.MatchedCount != 2 || table.LookupCount != 3 {
		t.Errorf("the flow counted %v, its table %+v", history, table)
	}
}

func TestTimeouts(t *testing.T) {
	b := newTestPipeline(t,
		"send_flow_rem,cookie=1,idle_timeout=3,ip actions=drop",
		"send_flow_rem,cookie=2,idle_timeout=3,hard_timeout=8,arp actions=drop",
		"idle_timeout=1,ipv6 actions=drop",
	)
	var got []string
	for second := 1; second <= 12; second++ {
		b.now = b.now.Add(time.Second)
		b.Process(b.packet("in_port=1,arp"), b.now)
		if second <= 2 {
			b.Process(b.packet("in_port=1,ip"), b.now)
		}
		b.Expire(b.now)
		for _, r := range b.commit() {
			got = append(got, fmt.Sprintf("flow %d, reason %d, %v, %d packets", r.Cookie, r.Reason, r.Duration(), r.Packets))
		}
	}
	if want := []string{"flow 1, reason 0, 5s, 2 packets", "flow 2, reason 1, 8s, 8 packets"}; !slices.Equal(got, want) {
		t.Errorf("removed %q, want %q", got, want)
	}
	b.wantRules()
}

func TestFullTablesRefuseOnlyNewFlows(t *testing.T) {
	b := newTestPipeline(t)
	for bits := range MaxMasks {
		b.add(fmt.Sprintf("ipv6,ipv6_dst=::/%d actions=output:2", bits+1))
	}
	wantCode(t, b.try(of.FlowAdd, "arp actions=drop"), of.ErrTableFull)
	for n := range 100 - MaxMasks {
		b.add(fmt.Sprintf("table=1,priority=%d actions=drop", n))
	}
	wantCode(t, b.try(of.FlowAdd, "table=2 actions=drop"), of.ErrTableFull)
	b.add("table=1,priority=0 actions=output:1")
	if out := b.Process(b.packet("in_port=1,ipv6"), b.now); len(out) != 1 || out[0].Port != 2 {
		t.Errorf("a full table forwards to %v", out)
	}
}

func TestAFailedTransactionLeavesNoTrace(t *testing.T) {
	b := newTestPipeline(t, "group_id=1,type=all,bucket=actions=output:2", "send_flow_rem,priority=1,ip actions=group:1")
	available := b.counters.available()
	wantCode(t, b.Atomically(func() error {
		return errors.Join(
			b.try(of.FlowAdd, "hard_timeout=1,arp actions=output:1"), b.try(of.FlowModify, "reset_counts,ip actions=group:1,output:3"),
			b.try(of.FlowDelete, "group_id=1"), b.try(of.FlowAdd, "actions=group:1"),
		)
	}), of.ErrActionGroup)
	removed := b.commit()
	b.wantRules("1,ip actions=group:1")
	_, timers := b.NextExpiry()
	out := b.Process(b.packet("in_port=1,ip"), b.now)
	if len(out) != 1 || len(removed) != 0 || timers || b.counters.available() != available {
		t.Errorf("outputs %v, removed %v, timers %v, %d counters leaked", out, removed, timers, available-b.counters.available())
	}
}

func TestForgetKeepsWhatTheOperatorAdded(t *testing.T) {
	b := newTestPipeline(t)
	b.owner = Controller
	b.add("group_id=1,type=all", "group_id=2,type=all,bucket=actions=group:1")
	b.add("group_id=3,type=all", "group_id=4,type=all,bucket=actions=group:3", "priority=1,ip actions=group:4")
	b.owner = Operator
	b.add("priority=2,arp actions=group:2")
	b.Forget()
	b.wantRules("2,arp actions=group:2")
	if groups, _ := b.Groups(of.GroupAll, b.now); len(groups) != 2 || groups[1].GroupID != 2 {
		t.Errorf("groups left: %+v", groups)
	}
}

func TestGroupChainsAreChecked(t *testing.T) {
	b := newTestPipeline(t, "group_id=1,type=all", "group_id=2,type=all,bucket=actions=group:1", "send_flow_rem,ip actions=group:2")
	wantCode(t, b.try(of.FlowModify, "group_id=1,type=all,bucket=actions=group:2"), of.ErrGroupLoop)
	wantCode(t, b.try(of.FlowDelete, "group_id=1"), of.ErrGroupChained)
	testenv.Check(t, b.try(of.FlowDelete, "group_id=2"))
	if removed := b.commit(); len(removed) != 1 || removed[0].Reason != of.RemovedGroupDelete {
		t.Errorf("removed %+v", removed)
	}
}

func TestSelectIsWeightedAndMovesOnlyTheDeadBucketsConnections(t *testing.T) {
	const buckets = "bucket=weight:1,actions=output:1001,bucket=weight:3,actions=output:1002,bucket=weight:4,actions=output:1003"
	b := newTestPipeline(t, "group_id=1,type=select,"+buckets, "actions=group:1")
	choices := func() (ports []uint32) {
		for n := range 4000 {
			ports = append(ports, b.Process(b.packet(fmt.Sprint("in_port=1000,udp,nw_dst=10.0.0.9,udp_src=", 1000+n)), b.now)[0].Port)
		}
		return ports
	}
	without := choices()
	b.all[5].Up = true
	b.SetPorts(b.all, b.now)
	b.commit()
	shares := map[uint32]int{}
	for i, port := range choices() {
		shares[port]++
		if port != 1003 && port != without[i] || without[i] == 1003 {
			t.Fatalf("connection %d takes %d, and %d while 1003 is down", i, port, without[i])
		}
	}
	for port, want := range map[uint32]int{1001: 500, 1002: 1500, 1003: 2000} {
		if got := shares[port]; got < want*85/100 || got > want*115/100 {
			t.Errorf("port %d gets %d connections, want about %d", port, got, want)
		}
	}
}
