package olsr

import "time"

// A holdDown is a timer for triggered work. It answers the first event at once
// and backs off while events keep coming.
type holdDown struct {
	due, last   instant
	gap         time.Duration
	least, most time.Duration
}

func (h *holdDown) trigger(now instant, delay time.Duration) {
	if h.due != never {
		return
	}
	if h.gap = min(2*h.gap, h.most); now-h.last > h.gap {
		h.gap = h.least
	}
	h.due = max(now, h.last+h.gap) + delay
}

// hurry is for an event that cannot wait out the backoff. It may come at any time but just after the last.
func (h *holdDown) hurry(due instant) { h.due = min(h.due, max(due, h.last+h.least/8)) }

func (h *holdDown) fire(now instant) bool {
	if now < h.due {
		return false
	}
	h.due, h.last = never, now
	return true
}
