// Package audit keeps the record of who has changed what through the API.
package audit

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"sync"

	"meshflow/controller/internal/api"
)

// When the file has grown to maxSize, it replaces the one before it.
const maxSize, olderSuffix = 1 << 20, ".1"

// A line is the stored format.
type line struct {
	Version int `json:"version"`
	api.Change
}

// A Log is a file with a line of JSON for each change. It is safe for concurrent use.
type Log struct {
	Path string
	mu   sync.Mutex
}

// Append returns once the change is on disk.
func (l *Log) Append(c api.Change) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if info, err := os.Stat(l.Path); err == nil && info.Size() >= maxSize {
		if err := os.Rename(l.Path, l.Path+olderSuffix); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(l.Path, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	return cmp.Or(json.NewEncoder(file).Encode(line{1, c}), file.Sync(), file.Close())
}

// Read returns the changes, the oldest first. It skips a line that a crash has cut short.
func (l *Log) Read() (changes []api.Change, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, path := range []string{l.Path + olderSuffix, l.Path} {
		text, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for one := range bytes.Lines(text) {
			var stored line
			if json.Unmarshal(one, &stored) == nil {
				changes = append(changes, stored.Change)
			}
		}
	}
	return changes, nil
}
