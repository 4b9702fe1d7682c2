package protocol

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

// The state is saved every saveInterval, and sooner after a change.
const (
	saveInterval    = time.Minute
	saveAfterRoutes = 10 * time.Second
	saveAfterLinks  = time.Second
)

// savedState is a protocol's state file, such as NAME.olsr.
type savedState struct {
	UptimeMs int64                      `json:"uptime_ms"` // of the machine, since the time of day may jump
	Families map[string]json.RawMessage `json:"families"`
}

func stateFile(p Protocol, store *statefile.Store) *statefile.File[savedState] {
	name, _ := p.Name()
	return statefile.Open[savedState](store, "."+strings.ToLower(name))
}

// SaveState leaves the state of a protocol that no Runner runs for the next daemon.
func SaveState(p Protocol, store *statefile.Store) { saveTo(stateFile(p, store), p) }

func saveTo(file *statefile.File[savedState], p Protocol) {
	if families := p.Save(time.Now()); len(families) > 0 {
		file.Save(savedState{kernel.Uptime().Milliseconds(), families})
	}
}

func restore(p Protocol, store *statefile.Store) *statefile.File[savedState] {
	file := stateFile(p, store)
	saved := file.Load()
	age := (kernel.Uptime() - time.Duration(saved.UptimeMs)*time.Millisecond).Abs()
	p.Restore(saved.Families, time.Now().Add(-age))
	return file
}

// Save brings the protocols' state files up to date. It is for any goroutine.
func (r *Runner) Save(ctx context.Context) error { return r.Call(ctx, r.save) }

func (r *Runner) save() {
	r.nextSave = time.Now().Add(saveInterval)
	for _, p := range r.instances {
		saveTo(p.file, p)
	}
}

func (r *Runner) saveWithin(d time.Duration) {
	if due := time.Now().Add(d); due.Before(r.nextSave) {
		r.nextSave = due
	}
}
