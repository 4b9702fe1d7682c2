package timer

import (
	"slices"
	"testing"
	"time"
)

func TestAHoldDownBacksOffWhileEventsKeepComing(t *testing.T) {
	h, now := NewHoldDown(time.Second, 4*time.Second), time.Hour
	var waits []time.Duration
	for _, pause := range []time.Duration{0, 0, 0, 0, time.Minute, 0} {
		now += pause
		h.Trigger(now, 0)
		waits = append(waits, (h.Due-now)/time.Second)
		now = h.Due
		if h.Fire(now-1) || !h.Fire(now) || h.Fire(now) {
			t.Fatal("it must fire once, when it is due")
		}
	}
	if want := []time.Duration{0, 2, 4, 4, 0, 2}; !slices.Equal(waits, want) {
		t.Errorf("waited %d seconds, want %d", waits, want)
	}
}

func TestExpediteSkipsMostOfTheBackoff(t *testing.T) {
	h, now := NewHoldDown(8*time.Second, time.Minute), time.Hour
	h.Trigger(now, 0)
	h.Fire(now)
	h.Trigger(now, 0)
	h.Expedite(now)
	if h.Due != now+time.Second {
		t.Errorf("due in %v", h.Due-now)
	}
}

func TestRemainingValidityNeverRoundsUp(t *testing.T) {
	for left := 100 * time.Millisecond; left < time.Hour; left += left / 50 {
		if got := RemainingValidity(left).Duration(); got > left {
			t.Errorf("%v became %v", left, got)
		}
	}
}
