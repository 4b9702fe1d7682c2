package datadir

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"meshflow/internal/textfile"
)

const (
	backupFormat  = 1
	maxBackupSize = 16 << 20
	// importFile holds the settings of a restored backup until they are in the store.
	importFile = "import.json"
)

// A backup is all that a controller cannot learn again from its mesh. It is a stored format.
type backup struct {
	Format   int               `json:"meshflow_backup"`
	Files    map[string]string `json:"files,omitempty"`
	Settings map[string]string `json:"settings"`
}

// Backup writes the directory's id and secrets, and the given settings, to a new file.
func (d Dir) Backup(path string, settings map[string]string) error {
	files, err1 := d.readShared()
	id, err2 := d.ID()
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	files["id"] = fmt.Sprintf("%016x\n", id)
	text, _ := json.MarshalIndent(backup{backupFormat, files, settings}, "", "  ") // text always encodes
	err := Create(path, append(text, '\n'))
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists: choose another name", path)
	}
	return err
}

func readBackup(path string) (b backup, _ error) {
	text, err := textfile.Read(path, maxBackupSize)
	if err != nil {
		return b, err
	}
	var head struct {
		Format int `json:"meshflow_backup"`
	}
	if err := json.Unmarshal(text, &head); err != nil || head.Format < 1 {
		return b, fmt.Errorf("%s is no backup of a controller's: %w", path, cmp.Or(err, errors.New("it lacks meshflow_backup")))
	} else if head.Format > backupFormat {
		return b, fmt.Errorf("%s has format %d, and this version reads up to %d: upgrade meshflow-controller",
			path, head.Format, backupFormat)
	} else if err := json.Unmarshal(text, &b); err != nil {
		return b, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return b, nil
}

// Restore makes a data directory from a backup, and returns the number of settings. They reach the store when it first runs.
func Restore(from, path string) (settings int, _ error) {
	b, err := readBackup(from)
	if err != nil {
		return 0, err
	}
	files := map[string]string{}
	for name, text := range b.Files {
		files[name] = text
		if !slices.Contains(append(sharedFiles(), "id"), name) {
			return 0, fmt.Errorf("%s is damaged: no backup holds a file %q", from, name)
		}
	}
	text, _ := json.Marshal(backup{Format: backupFormat, Settings: b.Settings}) // text always encodes
	files[importFile] = string(text)
	return len(b.Settings), createWith(path, files)
}

// Import calls store with the settings of a restored backup, if there are any, and deletes them once that has succeeded.
func (d Dir) Import(store func(settings map[string]string) error) error {
	if !d.has(importFile) {
		return nil
	}
	b, err := readBackup(d.Path(importFile))
	if err == nil {
		err = store(b.Settings)
	}
	if err != nil {
		return err
	}
	return os.Remove(d.Path(importFile))
}
