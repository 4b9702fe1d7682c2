package daemon

import (
	"context"
	"fmt"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/statefile"
)

// saveRetryInterval is how soon the state files catch up once there is room for them.
const saveRetryInterval = 5 * time.Second

// unsavedState lists the files that a successor would need, and that could not be written.
func (d *daemon) unsavedState() (files []api.UnsavedFile) {
	if err := d.channel.JournalError(); err != nil {
		files = append(files, api.UnsavedFile{Path: d.journalPath(), Error: err.Error()})
	}
	for _, failure := range statefile.Failures() {
		files = append(files, api.UnsavedFile{Path: failure.Path, Error: failure.Err.Error()})
	}
	return files
}

// retrySaving writes the small files first, because the journal may take all the room.
func (d *daemon) retrySaving() {
	statefile.Retry()
	d.channel.RepairJournal()
}

// keepStateSaved repeats failed writes until ctx ends.
func (d *daemon) keepStateSaved(ctx context.Context) {
	for rest(ctx, saveRetryInterval) {
		wasBehind := len(d.unsavedState()) > 0
		d.retrySaving()
		if wasBehind && len(d.unsavedState()) == 0 {
			d.log.Info("the state is saved again, and will survive a restart")
		}
	}
}

// saveForSuccessor brings all state files up to date. If it fails, the daemon must not hand over.
func (d *daemon) saveForSuccessor() error {
	if err := d.mesh.call(d.ctx, d.mesh.save); err != nil {
		return err
	}
	d.retrySaving()
	var causes []string
	for _, file := range d.unsavedState() {
		causes = append(causes, file.Error)
	}
	if len(causes) == 0 {
		return nil
	}
	return fmt.Errorf("a successor would lose state that cannot be saved: %s; mend that, or stop the daemon and start it afresh",
		strings.Join(causes, "; "))
}
