package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/api"
)

// tools is what serves the programs that were written for olsrd.
type tools struct {
	routerNames atomic.Pointer[map[netip.Addr]string] // by main address; replaced, never changed

	mu    sync.Mutex
	files []*sharedFile
}

// share returns a file whose failures status shows.
func (t *tools) share(path string) *sharedFile {
	t.mu.Lock()
	defer t.mu.Unlock()
	file := &sharedFile{path: path}
	t.files = append(t.files, file)
	return file
}

// unsavedFiles lists the shared files that could not be written.
func (t *tools) unsavedFiles() (unsaved []api.UnsavedFile) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, file := range t.files {
		if err := file.failure(); err != nil {
			unsaved = append(unsaved, api.UnsavedFile{Path: file.path, Error: err.Error()})
		}
	}
	return unsaved
}

// nameOf returns the name that a router, this one included, announces for itself, or "". It is for any goroutine.
func (t *tools) nameOf(main netip.Addr) string {
	if known := t.routerNames.Load(); known != nil {
		return (*known)[main]
	}
	return ""
}

// startTools starts those that are set. Their troubles are logged, and never stop the daemon.
func (d *daemon) startTools() error {
	d.startStatus()
	if d.config.Tools.Names.Enabled() {
		d.startNames()
	}
	if d.config.Tools.WatchdogFile != "" {
		d.spawn(endless(d.feedWatchdog))
	}
	return nil
}

// feedWatchdog writes the time whenever the mesh's goroutine has answered.
func (d *daemon) feedWatchdog(ctx context.Context) {
	file := d.tools.share(d.config.Tools.WatchdogFile)
	for d.mesh.call(ctx, func() {}) == nil {
		if _, err := file.update(fmt.Sprintln(time.Now().Unix())); err != nil {
			d.log.Error("cannot write the watchdog file; trying on", "error", err)
		}
		if !rest(ctx, d.config.Tools.WatchdogInterval) {
			return
		}
	}
}

// rest reports whether the time has passed before ctx ended.
func rest(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
