package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	savedVersion    = 1
	saveInterval    = time.Minute
	saveAfterRoutes = 10 * time.Second // have changed
	saveAfterLinks  = time.Second
)

// savedOLSR is the file from which a successor resumes each family.
type savedOLSR struct {
	Version  int                        `json:"version"`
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

func readSavedOLSR(path string) (s savedOLSR, err error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return s, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err == nil && s.Version != savedVersion {
		err = fmt.Errorf("version %d is not %d", s.Version, savedVersion)
	}
	if err != nil {
		return savedOLSR{}, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

func (m *mesh) saveWithin(d time.Duration) {
	if due := time.Now().Add(d); due.Before(m.nextSave) {
		m.nextSave = due
	}
}

func (m *mesh) save() {
	s := savedOLSR{savedVersion, uptime().Milliseconds(), map[string]json.RawMessage{}}
	for _, sp := range m.running() {
		s.Families[sp.family] = sp.router.Save(time.Now())
	}
	m.nextSave = time.Now().Add(saveInterval)
	if len(s.Families) == 0 {
		return
	}
	text, err := json.Marshal(s)
	if err == nil {
		err = replaceFile(m.savedPath, text)
	}
	if err != nil {
		m.log.Warn("cannot save OLSR's state: a restart will learn the mesh afresh", "error", err)
	}
}
