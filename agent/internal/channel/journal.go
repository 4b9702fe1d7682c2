package channel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
)

// This file keeps the flow journal on disk. It shares the file system with the state files, so it looks after those too.

// saveRetryInterval is how soon the files catch up once there is room for them.
const saveRetryInterval = 5 * time.Second

func (ch *Channel) journalPath() string { return ch.store.Path(".flows") }

// Unsaved lists the files that the next daemon would need, and that could not be written.
func (ch *Channel) Unsaved() (files []api.UnsavedFile) {
	if err := ch.Switch.JournalError(); err != nil {
		files = append(files, api.UnsavedFile{Path: ch.journalPath(), Error: err.Error()})
	}
	return append(files, ch.store.Unsaved()...)
}

// retrySaving writes the small files first, because the journal may take all the room.
func (ch *Channel) retrySaving() {
	ch.store.Retry()
	ch.Switch.RepairJournal()
}

func (ch *Channel) keepSaved(ctx context.Context) {
	for actor.Sleep(ctx, saveRetryInterval) {
		wasBehind := len(ch.Unsaved()) > 0
		ch.retrySaving()
		if wasBehind && len(ch.Unsaved()) == 0 {
			ch.log.Info("the state is saved again, and will survive a restart")
		}
	}
}

// Flush repeats the writes that have failed. If it fails, the daemon must not hand over.
func (ch *Channel) Flush() error {
	ch.retrySaving()
	var causes []string
	for _, file := range ch.Unsaved() {
		causes = append(causes, file.Error)
	}
	if len(causes) == 0 {
		return nil
	}
	return fmt.Errorf("a successor would lose state that cannot be saved: %s; mend that, or stop the daemon and start it afresh",
		strings.Join(causes, "; "))
}

func (ch *Channel) closeJournal() error {
	if ch.left {
		return errors.Join(ch.Switch.CloseJournal(), os.RemoveAll(ch.journalPath()))
	}
	ch.retrySaving() // a write may have failed since Flush
	return errors.Join(ch.Switch.JournalError(), ch.Switch.CloseJournal())
}
