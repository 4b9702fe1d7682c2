// Package datadir manages a controller's data directory: its id, API token and TLS keys, each made on first use, and their backup.
package datadir

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"meshflow/internal/textfile"
)

// format is the version of the directory's layout and files.
const format = 1

const maxFileSize, maxRosterSize = 64 << 10, 4 << 20

// RosterFile holds what package roster remembers.
const RosterFile = "roster.json"

// ReadRoster returns nothing if there is none yet.
func (d Dir) ReadRoster() ([]byte, error) {
	if !d.has(RosterFile) {
		return nil, nil
	}
	return textfile.Read(d.Path(RosterFile), maxRosterSize)
}

// Dir is a data directory in a format that this program knows.
type Dir struct{ path string }

// Default returns where the directory is unless the user names one. It is empty for a user without a home.
func Default() string {
	const name = "meshflow-controller"
	if os.Geteuid() == 0 {
		return filepath.Join("/var/lib", name)
	}
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, name)
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local/state", name)
	}
	return ""
}

// Open makes the directory if it is missing, and checks its format.
func Open(path string) (Dir, error) {
	d := Dir{path}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return d, fmt.Errorf("cannot make the data directory %q (choose one with --data-dir): %w", path, err)
	}
	text, err := d.readLine("format", strconv.Itoa(format))
	if err != nil {
		return d, err
	}
	switch found, err := strconv.Atoi(text); {
	case err != nil || found < 1:
		return d, fmt.Errorf("%s holds no format number: is %s a controller's data directory?", d.Path("format"), path)
	case found > format:
		return d, fmt.Errorf("%s has format %d, and this version reads up to %d: upgrade meshflow-controller, or choose another --data-dir",
			path, found, format)
	}
	return d, nil
}

// Path names a file in the directory.
func (d Dir) Path(name string) string { return filepath.Join(d.path, name) }

// Lock keeps other controllers out until it is closed or the process ends. It completes a renewal that a crash has interrupted.
func (d Dir) Lock() (io.Closer, error) {
	file, err := os.Open(d.path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		file.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("another controller is using %s: stop it, or choose another --data-dir", d.path)
		}
		return nil, fmt.Errorf("cannot lock %s: %w", d.path, err)
	}
	if err := d.finishRenewal(); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// ID returns the number by which routers tell this controller from others.
func (d Dir) ID() (uint64, error) {
	text, err := d.readLine("id", randomHex(8))
	if err != nil {
		return 0, err
	}
	id, err := strconv.ParseUint(text, 16, 64)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%s must hold up to 16 hexadecimal digits, not all zero: remove it to get a new id", d.Path("id"))
	}
	return id, nil
}

var tokenPattern = regexp.MustCompile(`^[!-~]{16,256}$`)

// Token returns the secret of the REST API.
func (d Dir) Token() (string, error) {
	token, err := d.readLine("token", newToken())
	if err == nil && !tokenPattern.MatchString(token) {
		return "", fmt.Errorf("%s must hold 16 to 256 ASCII characters without spaces: remove it to get a new token", d.Path("token"))
	}
	return token, err
}

func newToken() string { return randomHex(24) }

func randomHex(size int) string {
	random := make([]byte, size)
	_, _ = rand.Read(random) // it never fails
	return hex.EncodeToString(random)
}

// readLine returns the content of a one-line file, which it creates with initial if it is missing.
func (d Dir) readLine(name, initial string) (string, error) {
	text, err := d.readOrCreate(name, func() ([]byte, error) { return []byte(initial + "\n"), nil })
	return strings.TrimSpace(string(text)), err
}

// readOrCreate reads a file, which it creates if it is missing. If several processes do so at once, all read the first one's.
func (d Dir) readOrCreate(name string, initial func() ([]byte, error)) ([]byte, error) {
	path := d.Path(name)
	if text, err := textfile.Read(path, maxFileSize); !errors.Is(err, fs.ErrNotExist) {
		return text, err
	}
	text, err := initial()
	if err == nil {
		err = Create(path, text)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return textfile.Read(path, maxFileSize)
}

// Create atomically writes a new file that only its owner can read. It fails with fs.ErrExist if there is one.
func Create(path string, content []byte) error { return write(path, content, os.Link) }

// Replace is Create for a file of the directory that may exist.
func (d Dir) Replace(name string, content []byte) error {
	return write(d.Path(name), content, os.Rename)
}

func write(path string, content []byte, place func(temporary, path string) error) error {
	temporary, err := os.CreateTemp(filepath.Dir(path), ".new-")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(temporary.Name())
	_, err = temporary.Write(content)
	if err := cmp.Or(err, temporary.Sync(), temporary.Close()); err != nil {
		return err
	}
	if err := place(temporary.Name(), path); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer parent.Close()
	return parent.Sync()
}
