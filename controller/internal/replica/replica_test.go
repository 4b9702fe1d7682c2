package replica

import (
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/topology"
	"meshflow/internal/testenv"
)

func newSet(m *meshtest.Mesh) *Set {
	return NewSet(Config{ID: "00000000000000ab", Mesh: m.Mesh, Log: m.Log, Updated: func(*topology.Router) {}})
}

func never(netip.Addr) bool  { return false }
func always(netip.Addr) bool { return true }

func TestARecordOfAnEarlierVersionIsFollowedAndWrittenAlike(t *testing.T) {
	text, err := os.ReadFile("../record/testdata/record-1.json")
	testenv.Check(t, err)
	m := meshtest.New(true)
	s := newSet(m)
	for _, version := range []string{"{}", string(text) + "\n", string(text)} { // alarms count only once the router is attached
		s.Follow(map[netip.Addr][]byte{meshtest.Addr(1): []byte(version)}, never, never, time.Now())
	}
	got := s.Encode(m.Node(meshtest.Addr(1)).Router, nil)
	want, _, _ := strings.Cut(string(text), `,"moves"`) // the rest comes from Publishers
	if string(got) != want+"}" {
		t.Errorf("got  %s\nwant %s}", got, want)
	}
}

func TestOtherControllersLearnOfADatapathFromTheRecord(t *testing.T) {
	master, other := meshtest.New(false), meshtest.New(true)
	own, writer, reader := master.Connect(1).Router, newSet(master), newSet(other)
	for _, problem := range []string{"", "wlan0: the hook sees no packets", ""} {
		master.SetDatapath(own, problem)
		reader.Follow(map[netip.Addr][]byte{own.Addr(): writer.Encode(own, nil)}, never, never, time.Now())
		n := other.Node(own.Addr())
		// Controllers of earlier versions read only Refusing.
		if down := problem != ""; n.TakesFlows() == down || n.Router.Published.Refusing != down || n.Router.DatapathProblem != problem {
			t.Errorf("with the problem %q: role %v, record %+v", problem, n.Role, n.Router.Published)
		}
	}
}

func TestARouterWithoutARecordStaysOnlyWhileItCanBeTakenOver(t *testing.T) {
	m, now := meshtest.New(false), time.Now()
	s := newSet(m)
	r := m.Sessions.StepDown(m.Connect(1))
	s.HandOver(r, nil)
	for _, after := range []time.Duration{0, orphanTimeout, orphanTimeout + time.Second} {
		s.Follow(nil, never, always, now.Add(after))
		if r.Attached != (after <= orphanTimeout) {
			t.Errorf("after %v, attached is %v", after, r.Attached)
		}
	}
}
