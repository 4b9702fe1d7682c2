package daemon

import (
	"encoding/json"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/agent/internal/statefile"
)

const (
	saveInterval    = time.Minute
	saveAfterRoutes = 10 * time.Second // have changed
	saveAfterLinks  = time.Second
)

// savedOLSR is the file from which a successor resumes each family.
type savedOLSR struct {
	UptimeMs int64                      `json:"uptime_ms"` // of the machine, since the time of day may jump
	Families map[string]json.RawMessage `json:"families"`
}

func uptime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // every kernel has this clock
	return time.Duration(t.Nano())
}

func (s *savedOLSR) age() time.Duration {
	return (uptime() - time.Duration(s.UptimeMs)*time.Millisecond).Abs()
}

// mainAddress returns the predecessor's, or the zero address.
func (s *savedOLSR) mainAddress(family string) netip.Addr {
	var state struct {
		Main netip.Addr `json:"main"`
	}
	_ = json.Unmarshal(s.Families[family], &state) // resuming reports a state that is damaged
	return state.Main
}

func (m *mesh) saveWithin(d time.Duration) {
	if due := time.Now().Add(d); due.Before(m.nextSave) {
		m.nextSave = due
	}
}

func (m *mesh) save() {
	s := savedOLSR{uptime().Milliseconds(), map[string]json.RawMessage{}}
	for _, sp := range m.running() {
		s.Families[sp.family] = sp.router.Save(time.Now())
	}
	m.nextSave = time.Now().Add(saveInterval)
	if len(s.Families) == 0 {
		return
	}
	if err := statefile.Save(m.savedPath, s); err != nil {
		m.log.Warn("cannot save OLSR's state: a restart will learn the mesh afresh", "error", err)
	}
}
