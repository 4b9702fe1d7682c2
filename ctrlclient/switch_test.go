package ctrlclient

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestEveryRequestIsAnswered(t *testing.T) {
	r := newTestSwitch(t)
	c := r.client()
	replies := r.call(c, &of.FeaturesRequest{}, &of.EchoRequest{Data: []byte("hi")},
		&of.SetConfig{SwitchConfig: of.SwitchConfig{MissSendLen: 99}}, &of.GetConfigRequest{},
		&of.QueueConfigRequest{Port: 1}, &of.TableMod{TableID: of.TableAll})
	want := []of.Message{
		&of.FeaturesReply{DatapathID: 42, Tables: 16, Capabilities: 0xf}, &of.EchoReply{Data: []byte("hi")},
		&of.GetConfigReply{SwitchConfig: of.SwitchConfig{MissSendLen: 99}}, &of.QueueConfigReply{Port: 1},
	}
	if !reflect.DeepEqual(replies, want) {
		t.Errorf("replies %+v", replies)
	}
	for kind := range of.MultipartPortDesc + 1 {
		request := &of.MultipartRequest{Type: kind, FlowFilter: of.AllFlows(), PortNo: of.PortAny, QueueID: of.QueueAll}
		if replies := r.call(c, request); len(replies) != 1 || replies[0].(*of.MultipartReply).Type != kind {
			t.Errorf("multipart type %d got %+v", kind, replies)
		}
	}
}

func TestRefusalsCarryTheSpecifiedCode(t *testing.T) {
	r := newTestSwitch(t)
	c := r.client()
	for want, m := range map[of.ErrorCode]of.Message{
		of.ErrBadType:             &of.FeaturesReply{},
		of.ErrBadExperimenter:     &of.Experimenter{Experimenter: 0x2320},
		of.ErrBufferUnknown:       &of.PacketOut{BufferID: 7},
		of.ErrBadPacket:           &of.PacketOut{BufferID: of.NoBuffer, InPort: 1},
		of.ErrBadPort:             &of.MultipartRequest{Type: of.MultipartPortStats, PortNo: 9},
		of.ErrConfigFlags:         &of.SetConfig{SwitchConfig: of.SwitchConfig{Flags: 2}},
		of.ErrRoleUnknown:         &of.RoleRequest{RoleClaim: of.RoleClaim{Role: 9}},
		of.ErrTableModTable:       &of.TableMod{TableID: 16},
		of.ErrPortModAddress:      &of.PortMod{PortNo: 1, HWAddr: [6]byte{1}},
		of.ErrQueuePort:           &of.QueueConfigRequest{Port: 9},
		of.ErrMeterRate:           &of.MeterMod{Meter: of.Meter{MeterID: 1, Bands: []of.Band{{Type: of.BandDrop}}}},
		of.ErrBundleID:            &of.BundleControl{ID: 5, Type: of.BundleCommit},
		of.ErrTableFeaturesDenied: &of.MultipartRequest{Type: of.MultipartTableFeatures, TableFeatures: make([]of.TableFeatures, 1)},
	} {
		r.wantRefusal(c, want, m)
	}
}

func TestVendorSamplesAreRefusedCleanly(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "openflow/messages"), "*"))
	r := newTestSwitch(t)
	c, vendors := r.client(), 0
	for _, path := range paths {
		name := filepath.Base(path)
		matches := func(pattern string) bool {
			ok, _ := filepath.Match(pattern, name)
			return ok
		}
		if !slices.ContainsFunc([]string{"ovs-*.packet", "*conj*.packet", "*-onf_*.packet", "*-ofp_experimenter*.packet"}, matches) {
			continue
		}
		vendors++
		frame, err := os.ReadFile(path)
		testenv.Check(t, err)
		_, err = c.Write(frame)
		testenv.Check(t, err)
		if replies, err := c.Call(); len(replies) != 1 || !errors.As(err, new(*of.Error)) {
			t.Errorf("%s: %v, %v", name, replies, err)
		}
	}
	if vendors < 20 || r.flowCount() != 0 {
		t.Errorf("%d samples left %d flows", vendors, r.flowCount())
	}
}

func TestMultipartIsSplitAndReassembled(t *testing.T) {
	r := newTestSwitch(t)
	c := r.client()
	var flows []string
	for n := range 3000 {
		flows = append(flows, fmt.Sprintf("ipv6,ipv6_dst=fd00::%x actions=%s", n, bytes.Repeat([]byte("output:1,"), 20)))
	}
	testenv.Check(t, c.AddFlows(flows...))
	replies := r.call(c, &of.MultipartRequest{Type: of.MultipartFlow, FlowFilter: of.AllFlows()})
	total := 0
	for i, m := range replies {
		part := m.(*of.MultipartReply)
		total += len(part.Flows)
		if (part.Flags == of.MultipartMore) != (i < len(replies)-1) {
			t.Errorf("part %d of %d has flags %d", i+1, len(replies), part.Flags)
		}
	}
	if total != 3000 {
		t.Errorf("%d flows in %d parts", total, len(replies))
	}

	parts, _ := of.Append(nil, 77, &of.MultipartRequest{Type: of.MultipartTableFeatures, Flags: of.MultipartMore})
	parts, _ = of.Append(parts, 77, &of.MultipartRequest{Type: of.MultipartTableFeatures})
	_, err := c.Write(parts)
	if replies := r.call(c); err != nil || len(replies) != 1 {
		t.Errorf("a request in two parts got %d answers, %v", len(replies), err)
	}
}

func role(r of.Role, generation uint64) *of.RoleRequest {
	return &of.RoleRequest{RoleClaim: of.RoleClaim{Role: r, GenerationID: generation}}
}

func TestANewMasterDemotesTheOld(t *testing.T) {
	r := newTestSwitch(t)
	old, next := r.client(), r.client()
	r.call(old, role(of.RoleMaster, ^uint64(0)), r.flow("actions=drop"))
	r.call(next, role(of.RoleMaster, 1)) // generations wrap
	r.wantRefusal(old, of.ErrIsSlave, r.flow("ip actions=drop"))
	r.wantRefusal(old, of.ErrIsSlave, &of.PacketOut{BufferID: of.NoBuffer})
	r.wantRefusal(old, of.ErrRoleStale, role(of.RoleMaster, 0))
	reply := r.call(old, role(of.RoleNoChange, 0))[0].(*of.RoleReply)
	if flows, err := old.Flows(); err != nil || len(flows) != 1 || reply.RoleClaim != role(of.RoleSlave, 1).RoleClaim {
		t.Errorf("the old master is %+v and reads %v, %v", reply, flows, err)
	}
}

func TestAsynchronousMessagesFollowRoleAndMask(t *testing.T) {
	r := newTestSwitch(t)
	equal, slave, filtered := r.client(), r.client(), r.client()
	r.call(slave, role(of.RoleSlave, 0))
	r.call(filtered, &of.SetAsync{AsyncConfig: of.AsyncConfig{FlowRemovedMask: [2]uint32{1 << of.RemovedHardTimeout}}})
	frame := bytes.Repeat([]byte{2}, 60)
	r.call(equal, r.flow("send_flow_rem,hard_timeout=1,cookie=7,priority=0 actions=CONTROLLER"),
		&of.PacketOut{BufferID: of.NoBuffer, InPort: 2, Actions: []of.Action{of.Output(of.PortTable)}, Data: frame},
		&of.PortMod{PortNo: 1, Config: of.PortConfigDown, Mask: of.PortConfigDown})

	inPort := of.Match{of.Uint(of.FieldInPort, 2)}
	want := &of.PacketIn{BufferID: of.NoBuffer, TotalLen: 60, Reason: of.ReasonNoMatch, Cookie: 7, Match: inPort, Data: frame}
	if got := r.event(equal); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got, ok := r.event(slave).(*of.PortStatus); !ok || got.Reason != of.PortModified || got.Desc.Config != of.PortConfigDown {
		t.Errorf("the slave's first event is %+v", got)
	}
	if got, ok := r.event(filtered).(*of.FlowRemoved); !ok || got.Packets != 1 {
		t.Errorf("the filtered connection's first event is %+v", got)
	}
}

func TestABundleTakesEffectWholeOrNotAtAll(t *testing.T) {
	r := newTestSwitch(t)
	c := r.client()
	commit := &of.BundleControl{ID: 1, Type: of.BundleCommit, Flags: of.BundleAtomic}
	for _, text := range []string{"ip actions=output:1", "arp actions=group:9"} {
		r.call(c, c.Bundled(1, r.flow(text)))
	}
	r.wantRefusal(c, of.ErrActionGroup, commit)
	for _, text := range []string{"ip actions=output:1", "arp actions=output:2"} {
		r.call(c, c.Bundled(1, r.flow(text)))
	}
	before := r.flowCount()
	r.call(c, commit)
	if before != 0 || r.flowCount() != 2 {
		t.Errorf("%d flows before the commit, %d after", before, r.flowCount())
	}
}

func TestControllersFlowsGoWithTheLastOfThem(t *testing.T) {
	r := newTestSwitch(t)
	accept := r.controller()
	first, second := accept(), r.controller()()
	testenv.Check(t, errors.Join(r.client().AddFlows("arp actions=drop"), first.AddFlows("ip actions=drop"), first.Close()))
	first = accept() // so the switch has dealt with the loss
	if r.flowCount() != 2 {
		t.Errorf("%d flows with a controller left", r.flowCount())
	}
	testenv.Check(t, errors.Join(first.Close(), second.Close()))
	r.awaitFlows(1)
}

func TestASilentControllerIsLost(t *testing.T) {
	for secure, want := range map[bool]int{false: 0, true: 1} {
		r := newTestSwitch(t, func(c *Config) { c.Timeout, c.FailSecure = time.Second, secure })
		accept := r.controller()
		testenv.Check(t, accept().AddFlows("ip actions=drop"))
		accept() // the first is still open, and unread
		if r.flowCount() != want {
			t.Errorf("fail-secure %v leaves %d flows", secure, r.flowCount())
		}
	}
}

func TestMalformedInputIsCountedAndRefused(t *testing.T) {
	r := newTestSwitch(t)
	c := r.client()
	_, err := c.Write([]byte{4, byte(of.TypeFlowMod), 0, 12, 0, 0, 0, 1, 0, 0, 0, 0})
	testenv.Check(t, err)
	r.wantRefusal(c, of.ErrBadLength)
	openFlow10 := []byte{1, 0, 0, 8, 0, 0, 0, 0}
	lengthOf3 := []byte{4, 0, 0, 8, 0, 0, 0, 0, 4, 2, 0, 3, 0, 0, 0, 0}
	for _, opening := range [][]byte{openFlow10, lengthOf3} {
		socket := r.socket()
		_, err = socket.Write(opening)
		_, closed := io.ReadAll(socket)
		testenv.Check(t, errors.Join(err, closed))
	}
	r.call(c)
	if r.Status().Malformed != 3 {
		t.Errorf("status %+v", r.Status())
	}
}

func TestBadPeersLeaveMemoryBoundedAndOthersServed(t *testing.T) {
	r := newTestSwitch(t, func(c *Config) { c.MaxFlows = 100 })
	stalled, notReading, flooder, good := r.client(), r.client(), r.client(), r.client()
	_, err := stalled.Write([]byte{4, byte(of.TypeFlowMod), 0xff, 0xff, 0, 0, 0, 0, 1, 2, 3})
	testenv.Check(t, err)

	// The flooder asks for far more than sockets hold, and reads none of it.
	r.tasks.Go(func() {
		for range 2000 {
			if flooder.Send(&of.EchoRequest{Data: make([]byte, 60000)}) != nil {
				return
			}
		}
	})
	r.call(good, &of.SetAsync{})
	for range 2000 {
		r.PacketIn(1, flowtable.Output{Frame: make([]byte, 30000)}, 0)
	}
	r.call(good, r.flow("ip actions=drop"))
	r.lockAndCommit(func() {
		for _, c := range r.conns {
			c.queueMu.Lock()
			if len(c.queue) > packetInBacklog+2*of.MaxSize {
				t.Errorf("%d bytes wait for one peer", len(c.queue))
			}
			c.queueMu.Unlock()
		}
	})
	if r.Status().DroppedPacketIns == 0 {
		t.Errorf("nothing was dropped for %v", notReading.LocalAddr())
	}

	c := r.client()
	r.call(c, &of.SetAsync{})
	big := r.flow("actions=" + string(bytes.Repeat([]byte("output:1,"), 500)))
	for range 200 {
		testenv.Check(t, c.Send(c.Bundled(1, big)))
	}
	r.wantRefusal(c, of.ErrBundleTooMany)
}

func TestTargets(t *testing.T) {
	for text, want := range map[string]string{
		"tcp:10.0.0.1:6633": "tcp:10.0.0.1:6633", "SSL:example.org": "ssl:example.org:6653", "tcp:[fd00::1]:7": "tcp:[fd00::1]:7",
		"ptcp:6654": "ptcp:6654:127.0.0.1", "ptcp:": "ptcp:6653:127.0.0.1", "pssl:1:[::]": "pssl:1:[::]",
		"10.0.0.1:6653": "", "tcp:": "", "tcp:host:0": "", "tcp:host:99999": "", "ptcp:127.0.0.1:6654": "", "tcp:a:b:c": "",
	} {
		if got, err := ParseTarget(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q gives %v, %v; want %q", text, got, err, want)
		}
	}
}
