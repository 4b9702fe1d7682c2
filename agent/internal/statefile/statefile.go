// Package statefile keeps what a daemon leaves to its successor, as JSON with a version.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
)

const version = 1

type envelope[T any] struct {
	Version int `json:"version"`
	State   T   `json:"state"`
}

// Load returns the zero value if there is no file. One that it cannot read is
// set aside, so that the next Save does not destroy it.
func Load[T any](path string) (state T, err error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return state, nil
	}
	var file envelope[T]
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err == nil && file.Version != version {
		err = fmt.Errorf("version %d is not %d", file.Version, version)
	}
	if err != nil {
		return state, errors.Join(fmt.Errorf("%s is set aside as .unread: %w", path, err), os.Rename(path, path+".unread"))
	}
	return file.State, nil
}

// Save encodes the state, and passes it to Write.
func Save[T any](path string, state T) error {
	text, err := json.Marshal(envelope[T]{version, state})
	if err != nil {
		return err
	}
	return Write(path, text)
}
