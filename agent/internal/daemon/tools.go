package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"
)

// tools is what serves the programs that were written for olsrd.
type tools struct {
	routerNames atomic.Pointer[map[netip.Addr]string] // by main address; replaced, never changed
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
	file := sharedFile{path: d.config.Tools.WatchdogFile}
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

// A sharedFile is one that other programs read.
type sharedFile struct {
	path    string
	failing bool
}

// update writes content unless the file has it. It returns only the first of a run of errors.
func (f *sharedFile) update(content string) (written bool, err error) {
	written, err = overwrite(f.path, content)
	known := f.failing
	if f.failing = err != nil; known {
		return written, nil
	}
	return written, err
}

// overwrite keeps the inode, as olsrd does. A new one would not reach a reader, such
// as a jailed dnsmasq, that has the file mounted, and would replace a symbolic link.
func overwrite(path, content string) (written bool, err error) {
	info, err := os.Lstat(path)
	if err == nil && info.Mode()&os.ModeNamedPipe != 0 { // olsrd's latlon file, left behind
		_ = os.Remove(path) // or else it is refused below
	}
	switch info, err := os.Stat(path); {
	case path == os.DevNull:
		return false, nil
	case err != nil: // opening will tell
	case !info.Mode().IsRegular():
		return false, fmt.Errorf("%s is not a regular file", path)
	case info.Size() == int64(len(content)):
		if old, err := os.ReadFile(path); err == nil && string(old) == content {
			return false, nil
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|syscall.O_NONBLOCK, 0o644)
	if err != nil {
		return false, err
	}
	if info == nil { // new, and for all to read, whatever the umask
		err = file.Chmod(0o644)
	}
	_, writeErr := file.WriteString(content) // before truncating, so that no reader finds it empty
	err = errors.Join(err, writeErr, file.Truncate(int64(len(content))), file.Close())
	return err == nil, err
}
