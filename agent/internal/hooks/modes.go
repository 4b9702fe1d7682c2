package hooks

import (
	"errors"
	"log/slog"
	"slices"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

// savedModes is the file NAME.modes. It lists interfaces by index.
type savedModes struct {
	statefile.Header
	Promiscuous []int `json:"promiscuous"`
	KeepingTags []int `json:"keeping_tags"`
}

// modes changes interfaces for the hooks. It notes each change in a file, so that any later daemon can take it back.
type modes struct {
	saved savedModes
	file  *statefile.File[savedModes]
	log   *slog.Logger
}

func loadModes(store *statefile.Store, log *slog.Logger) *modes {
	file := statefile.Open[savedModes](store, ".modes")
	file.Flat = true
	saved := file.Load()
	saved.Header = statefile.CurrentHeader
	return &modes{saved, file, log}
}

func (m *modes) save() {
	if len(m.saved.Promiscuous)+len(m.saved.KeepingTags) == 0 {
		m.file.Remove()
	} else {
		m.file.Save(m.saved)
	}
}

// note saves a change before it is made, so that a crash leaves none unrecorded.
func (m *modes) note(list *[]int, i kernel.Interface) {
	if !slices.Contains(*list, i.Index) {
		*list = append(*list, i.Index)
		m.save()
	}
}

func (m *modes) makePromiscuous(i kernel.Interface) error {
	if i.Promiscuous {
		return nil
	}
	m.note(&m.saved.Promiscuous, i)
	return i.SetPromiscuous(true)
}

// keepTags stops the card from stripping VLAN tags, which would hide them from XDP.
func (m *modes) keepTags(i kernel.Interface) error {
	if strips, err := i.StripsTags(); !strips {
		return err
	}
	m.note(&m.saved.KeepingTags, i)
	err := i.SetTagStripping(false)
	strips, readErr := i.StripsTags()
	if strips || err != nil || readErr != nil {
		return errors.Join(errors.New("the card insists on stripping VLAN tags"), err, readErr)
	}
	return nil
}

// restore takes back one kind of change wherever it is no longer needed.
func (m *modes) restore(list *[]int, needed map[int]bool, table map[string]kernel.Interface, undo func(kernel.Interface) error) {
	for _, i := range table {
		if !slices.Contains(*list, i.Index) || needed[i.Index] {
			continue
		}
		if err := kernel.UnlessGone(undo(i)); err != nil {
			m.log.Warn("cannot leave an interface as it was", "interface", i.Name, "error", err)
		}
	}
	before := len(*list)
	*list = slices.DeleteFunc(*list, func(index int) bool { return !needed[index] })
	if len(*list) != before {
		m.save()
	}
}
