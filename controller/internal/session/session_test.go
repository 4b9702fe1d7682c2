package session_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/session"
	of "meshflow/openflow"
)

func TestARouterThatConnectsAgainReplacesItsSession(t *testing.T) {
	for _, clustered := range []bool{false, true} {
		m := meshtest.New(clustered, [3]int{1, 2, 1})
		old := m.Connect(1)
		s := m.Connect(1)
		if old.Conn.(*meshtest.Conn).Closed == nil || !slices.Equal(slices.Collect(m.Sessions.All()), []*session.Session{s}) {
			t.Errorf("clustered %v: the old session stays", clustered)
		}
		if s.IsMaster == clustered || s.Router.Attached == clustered {
			t.Errorf("clustered %v: master %v, attached %v", clustered, s.IsMaster, s.Router.Attached)
		}
	}
}

func TestKeptFlowsAreAdoptedAndGoWhenTheRouterRefusesOne(t *testing.T) {
	m := meshtest.New(true, [3]int{1, 2, 1})
	s := m.Connect(1)
	s.BecomeMaster(1, time.Now())
	prefix := inet.Host(meshtest.Addr(2))
	flow := pipeline.Steer(prefix, 1002)
	kept := of.FlowStats{Cookie: flow.Cookie, Match: flow.Match, Instructions: flow.Instructions}
	m.Sessions.Receive(s.Conn, 0, &of.MultipartReply{Flows: []of.FlowStats{kept}})
	m.Synchronize(s)
	if !s.Router.Attached || s.Router.NextHops[prefix].Port != 1002 {
		t.Fatalf("the router is %+v", s.Router)
	}
	m.Sessions.Receive(s.Conn, 0, &of.ErrorMessage{})
	if len(s.Router.NextHops) > 0 || m.Node(meshtest.Addr(1)).Role != routing.Legacy {
		t.Errorf("after an error, the router is %+v", s.Router)
	}
}

func TestASilentSwitchIsClosedAfterTheTimeout(t *testing.T) {
	m := meshtest.New(false)
	attached, silent := m.Connect(1).Conn.(*meshtest.Conn), new(meshtest.Conn)
	m.Sessions.Receive(silent, 0, &of.FeaturesReply{})
	m.Sessions.CloseOverdue(time.Now().Add(2 * session.ReportTimeout))
	if !strings.HasSuffix(fmt.Sprint(silent.Closed), "for over 10s") || attached.Closed != nil {
		t.Errorf("the silent one has %v, the attached one %v", silent.Closed, attached.Closed)
	}
}

func TestAMeterIgnoresSmallChanges(t *testing.T) {
	s := meshtest.New(false).Connect(1)
	class := pipeline.Class{Pair: inet.HostPair(meshtest.Addr(1), meshtest.Addr(2)), Priority: pipeline.PairPriority}
	for _, kbps := range []float64{1000, 1050, 1200} {
		s.SetMeters(map[pipeline.Class]float64{class: kbps})
	}
	s.SetMeters(nil)
	var commands []of.Command
	for _, mod := range meshtest.Sent[*of.MeterMod](s) {
		commands = append(commands, mod.Command)
	}
	if want := []of.Command{of.CommandDelete, of.CommandAdd, of.CommandModify, of.CommandDelete}; !slices.Equal(commands, want) {
		t.Errorf("got %v, want %v", commands, want)
	}
}
