// Package statefile keeps what a daemon leaves for the next one, as JSON with a version.
// Trouble with a file is logged, and never stops the daemon.
package statefile

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"meshflow/agent/internal/actor"
)

const version = 1

// A File holds one value. T is the format on disk, so it must not be a type that others change, such as a wire struct.
type File[T any] struct {
	// Flat puts the fields of T beside "version", and not under "state". T then starts with a Header.
	Flat bool
	// Validate, if set, may refuse a value that has been read.
	Validate func(T) error

	path  string
	store *Store
}

type envelope[T any] struct {
	Version int `json:"version"`
	State   T   `json:"state"`
}

// Header is the first field of a flat file's type.
type Header struct {
	Version int `json:"version"`
}

// CurrentHeader is the one to save.
var CurrentHeader = Header{version}

// Open returns the file at the store's Path. It does not touch the disk.
func Open[T any](store *Store, extension string) *File[T] {
	return &File[T]{path: store.Path(extension), store: store}
}

// Load returns the zero value if there is no file. One that it cannot use is
// set aside, so that the next Save does not destroy it.
func (f *File[T]) Load() T {
	state, err := f.read()
	if err == nil || errors.Is(err, os.ErrNotExist) {
		return state
	}
	err = fmt.Errorf("%s is set aside as .unread: %w", f.path, err)
	f.store.warn(errors.Join(err, os.Rename(f.path, f.path+".unread")))
	return *new(T)
}

func (f *File[T]) read() (T, error) {
	var file envelope[T]
	text, err := os.ReadFile(f.path)
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err == nil && file.Version != version {
		err = fmt.Errorf("version %d is not %d", file.Version, version)
	}
	if err == nil && f.Flat {
		err = json.Unmarshal(text, &file.State)
	}
	if err == nil && f.Validate != nil {
		err = f.Validate(file.State)
	}
	return file.State, err
}

// Save replaces the file in one step, so that a crash leaves the old or the new.
func (f *File[T]) Save(state T) {
	text, err := f.encode(state)
	if err == nil {
		err = f.store.write(f.path, text)
	}
	f.store.warn(err)
}

// SaveOnce is Save for a caller that gives its change up if the write fails. The store does not repeat it.
func (f *File[T]) SaveOnce(state T) error {
	text, err := f.encode(state)
	if err != nil {
		return err
	}
	f.store.mu.Lock()
	defer f.store.mu.Unlock()
	return f.store.replace(f.path, text)
}

func (f *File[T]) encode(state T) ([]byte, error) {
	if f.Flat {
		return json.Marshal(state)
	}
	return json.Marshal(envelope[T]{version, state})
}

// Remove removes the file if it is there.
func (f *File[T]) Remove() { f.store.warn(f.store.remove(f.path)) }

// Release is for a service whose ctx has ended. It removes the file unless another daemon will take over.
func (f *File[T]) Release(ctx context.Context) {
	if !actor.HandingOver(ctx) {
		f.Remove()
	}
}

// Convert turns a list into its stored form or back. It keeps nil and empty apart, as JSON does.
func Convert[From, To any](list []From, convert func(From) To) []To {
	if list == nil {
		return nil
	}
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = convert(item)
	}
	return converted
}
