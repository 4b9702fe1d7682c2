package monitor

import (
	"fmt"
	"testing"
	"time"
)

func TestTheIntervalDoublesWhileQuietAndFallsToASixthWhenBusy(t *testing.T) {
	var p Poll
	var bytes uint64
	var history string
	start := time.Unix(1000, 0)
	now := start
	for _, moved := range []uint64{0, 0, 100, 0, 0, 0, 1e6, 1e6, 0} {
		bytes += moved
		p.Asked(now)
		rate, _ := p.Read(bytes, now.Sub(start)+time.Second)
		history += fmt.Sprintf("%.0f:%v ", rate, p.Due().Sub(now).Round(10*time.Millisecond))
		now = p.Due()
	}
	if want := "0:500ms 0:1s 100:2s 0:4s 0:5s 0:5s 200000:830ms 1200000:500ms 0:1s "; history != want {
		t.Errorf("got  %s\nwant %s", history, want)
	}
	if _, known := p.Read(5, time.Millisecond); known {
		t.Error("a counter that began anew gave a rate")
	}
}

func TestAPollMayLeaveALittleEarly(t *testing.T) {
	p, now := Poll{Fixed: 10 * time.Second}, time.Unix(1000, 0)
	if p.Asked(now); p.Ready(now.Add(7*time.Second)) || !p.Ready(now.Add(9*time.Second)) {
		t.Errorf("due at %v", p.Due().Sub(now))
	}
}

func TestAHistoryKeepsTheLatest(t *testing.T) {
	var h History[int]
	for i := range HistoryLength + 5 {
		h.Add(i)
	}
	if all := h.All(); len(all) != HistoryLength || all[0] != 5 || all[HistoryLength-1] != *h.Latest() || *h.Latest() != HistoryLength+4 {
		t.Error(all)
	}
}
