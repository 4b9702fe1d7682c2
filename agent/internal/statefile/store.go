package statefile

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"meshflow/agent/internal/api"
)

// A Store is the state files of one instance. It keeps what it could not write, for Retry.
type Store struct {
	prefix  string
	log     *slog.Logger
	durable bool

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

// NewDurableStore is NewStore for files that must survive a loss of power. It makes their directory at the first write.
func NewDurableStore(prefix string, log *slog.Logger) *Store {
	s := NewStore(prefix, log)
	s.durable = true
	return s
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
	err := s.replace(path, content)
	if err != nil {
		s.failed[path] = failedWrite{content, err}
	}
	return err
}

// replace needs the lock.
func (s *Store) replace(path string, content []byte) error {
	if s.durable {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
	}
	draft := path + ".new"
	err := cmp.Or(os.WriteFile(draft, content, 0o600), s.sync(draft))
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft) // it would only take room
		return err
	}
	delete(s.failed, path)
	return s.sync(filepath.Dir(path))
}

func (s *Store) sync(path string) error {
	if !s.durable {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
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
