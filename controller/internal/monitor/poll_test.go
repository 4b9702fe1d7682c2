package monitor

import (
	"fmt"
	"testing"
	"time"
)

func TestTheIntervalDoublesWhileQuietAndFallsToASixthWhenBusy(t *testing.T) {
	var p poller
	var bytes uint64
	var history string
	start := time.Unix(1000, 0)
	now := start
	for _, moved := range []uint64{0, 0, 100, 0, 0, 0, 1e6, 1e6, 0} {
		bytes += moved
		p.requested(now)
		rate, _ := p.read(bytes, now.Sub(start)+time.Second)
		history += fmt.Sprintf("%.0f:%v ", rate, p.due.Sub(now).Round(10*time.Millisecond))
		now = p.due
	}
	if want := "0:500ms 0:1s 100:2s 0:4s 0:5s 0:5s 200000:830ms 1200000:500ms 0:1s "; history != want {
		t.Errorf("got  %s\nwant %s", history, want)
	}
	if _, known := p.read(5, time.Millisecond); known {
		t.Error("a counter that began anew gave a rate")
	}
}

func TestAPollMayLeaveALittleEarly(t *testing.T) {
	p, now := poller{fixed: 10 * time.Second}, time.Unix(1000, 0)
	p.requested(now)
	if p.almostDue(now.Add(7*time.Second)) || !p.almostDue(now.Add(9*time.Second)) {
		t.Errorf("due at %v", p.due.Sub(now))
	}
}
