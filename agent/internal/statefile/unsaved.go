package statefile

import (
	"errors"
	"maps"
	"os"
	"slices"
	"sync"
)

// A Failure is a file that is behind the daemon's state.
type Failure struct {
	Path string
	Err  error
}

// A failedWrite is the latest content of a file that could not be written.
type failedWrite struct {
	content []byte
	err     error
}

// unsaved has one entry at most for each of the daemon's state files. It belongs to the
// process, as the files do. The lock is held while writing, so that a retry never undoes a newer write.
var unsaved = struct {
	sync.Mutex
	writes map[string]failedWrite // by path
}{writes: map[string]failedWrite{}}

// Write replaces a file in one step, so that a crash leaves the old or the new.
// If that fails, the content is kept for Retry.
func Write(path string, content []byte) error {
	unsaved.Lock()
	defer unsaved.Unlock()
	return write(path, content)
}

// write needs the lock.
func write(path string, content []byte) error {
	draft := path + ".new"
	err := os.WriteFile(draft, content, 0o600)
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft) // it would only take room
		unsaved.writes[path] = failedWrite{content, err}
		return err
	}
	delete(unsaved.writes, path)
	return nil
}

// Remove removes the file if it is there.
func Remove(path string) error {
	unsaved.Lock()
	defer unsaved.Unlock()
	delete(unsaved.writes, path)
	err := os.Remove(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

// Retry repeats the writes that have failed.
func Retry() {
	unsaved.Lock()
	defer unsaved.Unlock()
	for path, failed := range unsaved.writes {
		_ = write(path, failed.content) // Failures reports it
	}
}

// Failures lists the files whose last write has failed, by path.
func Failures() (failures []Failure) {
	unsaved.Lock()
	defer unsaved.Unlock()
	for _, path := range slices.Sorted(maps.Keys(unsaved.writes)) {
		failures = append(failures, Failure{path, unsaved.writes[path].err})
	}
	return failures
}
