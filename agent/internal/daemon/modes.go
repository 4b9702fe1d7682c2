package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

const modesVersion = 1

// modes remembers which interfaces the hooks have changed, in a file, so that a successor can change them back.
type modes struct {
	Version     int   `json:"version"`
	Promiscuous []int `json:"promiscuous"` // interface indexes
	KeepingTags []int `json:"keeping_tags"`

	path string
	log  *slog.Logger
}

func loadModes(path string, log *slog.Logger) *modes {
	var saved modes
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &saved)
	}
	if err == nil && saved.Version != modesVersion {
		err = fmt.Errorf("version %d is not %d", saved.Version, modesVersion)
	}
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		saved = modes{}
		aside := path + ".unread"
		log.Warn("cannot read which interfaces were changed; they stay as they are", "error", errors.Join(err, os.Rename(path, aside)), "kept_as", aside)
	}
	saved.Version, saved.path, saved.log = modesVersion, path, log
	return &saved
}

func (m *modes) save() {
	text, err := json.Marshal(m)
	if len(m.Promiscuous)+len(m.KeepingTags) == 0 {
		err = statefile.Remove(m.path)
	} else if err == nil {
		err = statefile.Write(m.path, text)
	}
	if err != nil {
		m.log.Warn("cannot note which interfaces are changed", "error", err)
	}
}

// note comes before the change, so that no crash can fall between.
func (m *modes) note(list *[]int, i kernel.Interface) {
	if !slices.Contains(*list, i.Index) {
		*list = append(*list, i.Index)
		m.save()
	}
}

func (m *modes) receiveAll(i kernel.Interface) error {
	if !i.Promiscuous {
		m.note(&m.Promiscuous, i)
	}
	_, err := i.ReceiveAll()
	return err
}

func (m *modes) keepTags(i kernel.Interface) error {
	if i.StripsTags() {
		m.note(&m.KeepingTags, i)
	}
	_, err := i.KeepTags()
	return err
}

// restore takes back a kind of change wherever it is no longer needed.
func (m *modes) restore(list *[]int, interfaces map[string]kernel.Interface, needed func(index int) bool, undo func(kernel.Interface) error) {
	before := len(*list)
	*list = slices.DeleteFunc(*list, func(index int) bool {
		if needed(index) {
			return false
		}
		for _, i := range interfaces {
			if i.Index != index {
				continue
			}
			if err := undo(i); err != nil {
				m.log.Warn("cannot leave an interface as it was", "interface", i.Name, "error", err)
			}
		}
		return true
	})
	if len(*list) != before {
		m.save()
	}
}
