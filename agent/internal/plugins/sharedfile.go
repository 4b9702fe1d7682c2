package plugins

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// A sharedFile is one that other programs read. One goroutine updates it, and any may ask for its failure.
type sharedFile struct {
	path string

	mu  sync.Mutex
	err error // of the last update
}

// update writes content unless the file has it. It returns only the first of a run of errors.
func (f *sharedFile) update(content string) (written bool, err error) {
	written, err = overwrite(f.path, content)
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.err != nil
	f.err = err
	if known {
		return written, nil
	}
	return written, err
}

func (f *sharedFile) failure() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err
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
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|unix.O_NONBLOCK, 0o644)
	if err != nil {
		return false, err
	}
	if info == nil { // new, and for all to read, whatever the umask
		err = file.Chmod(0o644)
	}
	err = errors.Join(err, replaceContent(file, content), file.Close())
	return err == nil, err
}

// replaceContent leaves the old content if there is no room for the new. Where the
// file system cannot reserve room, it leaves as many whole lines as fit.
func replaceContent(file *os.File, content string) error {
	err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, int64(len(content)))
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return &os.PathError{Op: "write", Path: file.Name(), Err: err}
	}
	size, err := file.WriteString(content) // before truncating, so that no reader finds it empty
	if err != nil {
		size = strings.LastIndexByte(content[:size], '\n') + 1
	}
	return errors.Join(err, file.Truncate(int64(size)))
}
