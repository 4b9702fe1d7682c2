package ctrlclient

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
)

// OpenJournal restores the flows, groups, meters and port settings in the file
// at path, and keeps the file up to date. Call it before any other method. Failures are logged.
func (s *Switch) OpenJournal(path string) {
	var uptime unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &uptime) // every kernel has this clock
	now := time.Now()
	s.Change(func(p *flowtable.Pipeline) {
		p.OpenJournal(path, now.Add(-time.Duration(uptime.Nano())), now, func(err error) {
			s.config.Log.Warn("trouble with the flow journal", "path", path, "error", err)
		})
	})
}

// JournalError returns why the journal is behind the tables, or nil.
func (s *Switch) JournalError() (err error) {
	s.Inspect(func(p *flowtable.Pipeline) { err = p.JournalError() })
	return err
}

// RepairJournal rewrites the journal if a write has failed, or if someone has removed the file.
func (s *Switch) RepairJournal() {
	s.lockAndCommit(func() { s.pipeline.RepairJournal(time.Now()) })
}

// CloseJournal leaves the file for the next daemon.
func (s *Switch) CloseJournal() (err error) {
	s.lockAndCommit(func() { err = s.pipeline.CloseJournal() })
	return err
}

// AwaitControllers gives the controllers a grace period in which to reconnect after
// a restart. If none is connected when it ends, they count as lost.
func (s *Switch) AwaitControllers(ctx context.Context, grace time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(grace):
		s.Change(func(p *flowtable.Pipeline) {
			before, _ := p.Len()
			s.applyFailMode()
			if after, _ := p.Len(); after < before {
				s.config.Log.Info("no controller has returned: its flows go, and OLSR carries on", "flows", before-after)
			}
		})
	}
}

// applyFailMode removes the controllers' entries if none is left, unless the fail mode is secure.
// It reports whether it did. It needs the lock.
func (s *Switch) applyFailMode() bool {
	if s.config.FailSecure || s.hasController() {
		return false
	}
	s.pipeline.Forget()
	s.portsDirty = true
	if s.config.Mesh != nil {
		s.config.Mesh.SetExits(nil)
	}
	return true
}
