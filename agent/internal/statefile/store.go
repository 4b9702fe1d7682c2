package statefile

import (
	"errors"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"

	"meshflow/agent/internal/api"
)

// A Store is the state files of one instance. It keeps what it could not write, for Retry.
type Store struct {
	prefix string
	log    *slog.Logger

	mu     sync.Mutex             // held while writing, so that a retry never undoes a newer write
	failed map[string]failedWrite // by path
}

type failedWrite struct {
	content []byte
	err     error
}

// NewStore takes the files' path without an extension.
func NewStore(prefix string, log *slog.Logger) *Store {
	return &Store{prefix: prefix, log: log, failed: map[string]failedWrite{}}
}

// Path returns that of the file with an extension such as ".routes".
func (s *Store) Path(extension string) string { return s.prefix + extension }

func (s *Store) warn(err error) {
	if err != nil {
		s.log.Warn("cannot keep state across restarts", "error", err)
	}
}

func (s *Store) write(path string, content []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writeLocked(path, content)
}

func (s *Store) writeLocked(path string, content []byte) error {
	draft := path + ".new"
	err := os.WriteFile(draft, content, 0o600)
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft) // it would only take room
		s.failed[path] = failedWrite{content, err}
		return err
	}
	delete(s.failed, path)
	return nil
}

func (s *Store) remove(path string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.failed, path)
	if err := os.Remove(path); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// Retry repeats the writes that have failed.
func (s *Store) Retry() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for path, failed := range s.failed {
		_ = s.writeLocked(path, failed.content) // Unsaved reports it
	}
}

// Unsaved lists the files whose last write has failed, by path.
func (s *Store) Unsaved() (files []api.UnsavedFile) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range slices.Sorted(maps.Keys(s.failed)) {
		files = append(files, api.UnsavedFile{Path: path, Error: s.failed[path].err.Error()})
	}
	return files
}
