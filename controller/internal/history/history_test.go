package history

import (
	"slices"
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/internal/testenv"
)

func TestASeriesKeepsTheLatest(t *testing.T) {
	var s Series[int]
	for i := range seriesLength + 5 {
		s.Add(i)
	}
	if all := s.All(); len(all) != seriesLength || all[0] != 5 || all[seriesLength-1] != *s.Latest() || *s.Latest() != seriesLength+4 {
		t.Error(all)
	}
}

func TestASubscriberThatFallsBehindIsToldAndDropped(t *testing.T) {
	e := NewEvents()
	events, err := e.Subscribe(t.Context())
	testenv.Check(t, err)
	for range 2 * backlog {
		e.Emit(api.Event{Kind: "rate"})
	}
	var kinds []string
	for event := range events {
		kinds = append(kinds, event.Kind)
	}
	if len(kinds) != backlog || slices.Index(kinds, "lost") != backlog-1 {
		t.Errorf("got %d events, with lost at %d", len(kinds), slices.Index(kinds, "lost"))
	}
}

func TestOnlyRoutersComingAndGoingChangeTheMembership(t *testing.T) {
	for kind, want := range map[string]bool{"router-appeared": true, "router-disconnected": true, "link-up": false} {
		e := NewEvents()
		e.membershipChanged = time.Time{}
		e.Emit(api.Event{Kind: kind})
		if changed := !e.MembershipChanged().IsZero(); changed != want {
			t.Errorf("%s: changed is %v", kind, changed)
		}
	}
}
