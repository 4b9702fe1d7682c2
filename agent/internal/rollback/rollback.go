// Package rollback keeps the text of the settings in force, so that the router can go on with them, or
// return to them, whatever becomes of the files on disk. It never writes to those.
package rollback

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/textfile"
)

const extension = ".settings"

// saved is the file NAME.settings.
type saved struct {
	InForce map[string]string `json:"in_force"`
	Devices map[string]string `json:"devices,omitempty"`
	// Previous returns in the place of Unconfirmed at RevertAtMs, unless that is 0. It is an uptime, since the time of day may jump.
	Previous    map[string]string `json:"previous,omitempty"`
	Unconfirmed map[string]string `json:"unconfirmed,omitempty"`
	RevertAtMs  int64             `json:"revert_at_ms,omitempty"`
	Reverted    map[string]string `json:"reverted,omitempty"`
}

// A History is for one goroutine.
type History struct {
	source config.Source
	store  *statefile.Store
	file   *statefile.File[saved]
	saved
}

// Exists reports whether a daemon has left settings. It takes the path of its files, as statefile.NewStore does.
func Exists(prefix string) bool {
	_, err := os.Stat(prefix + extension)
	return err == nil
}

// Open carries on from a daemon that has crashed or handed over.
func Open(source config.Source, store *statefile.Store) *History {
	h := &History{source: source, store: store, file: statefile.Open[saved](store, extension)}
	h.saved = h.file.Load()
	return h
}

// ErrReverted keeps settings that were not confirmed from returning by a crash, or by a reload that a script asks for.
var ErrReverted = errors.New("the files hold settings that were not confirmed, and were reverted: " +
	"correct them before the next boot, or reload with --revert-after or --force")

// OnDisk reads the files.
func (h *History) OnDisk() (*config.Config, error) { return h.read(nil) }

// CheckNotReverted returns ErrReverted for the settings of the last Revert.
func (h *History) CheckNotReverted(c *config.Config) error {
	if len(h.Reverted) > 0 && maps.Equal(c.Texts, h.Reverted) {
		return ErrReverted
	}
	return nil
}

// InForce reads the settings that were last applied, with the devices that their networks have now.
func (h *History) InForce() (*config.Config, error) {
	if h.saved.InForce == nil {
		return nil, errors.New("no settings have been in force")
	}
	return h.read(h.saved.InForce)
}

// Previous reads the settings that return unless those in force are confirmed.
func (h *History) Previous() (*config.Config, error) {
	texts := config.Texts{}
	maps.Copy(texts, h.saved.Previous)
	return h.read(texts)
}

func (h *History) read(texts config.Texts) (*config.Config, error) {
	source := h.source
	source.Texts, source.KnownDevices = texts, h.Devices
	c, err := source.Read()
	if err != nil || texts == nil {
		return c, err
	}
	return c, h.copyTLSFiles(c)
}

const maxTLSFiles, maxTLSFileSize = 3, 1 << 20

func (h *History) tlsCopy(at int) string { return h.store.Path(fmt.Sprint(".tls", at)) }

// copyTLSFiles points the settings to copies of those TLS files that have changed on disk.
func (h *History) copyTLSFiles(c *config.Config) error {
	for at, path := range c.TLSFiles() {
		kept, isKept := c.Texts[*path]
		onDisk, _ := textfile.Read(*path, maxTLSFileSize) // one that is missing differs too
		if !isKept || kept == string(onDisk) {
			continue
		}
		*path = h.tlsCopy(at)
		if err := os.WriteFile(*path, []byte(kept), 0o600); err != nil {
			return err
		}
	}
	return nil
}

// Applied notes the settings that are now in force.
func (h *History) Applied(c *config.Config) {
	h.saved.InForce, h.Devices = c.Texts, c.Devices
	if h.RevertAtMs != 0 && !maps.Equal(c.Texts, h.saved.Previous) {
		h.Unconfirmed = c.Texts
	}
	if h.CheckNotReverted(c) != nil { // the operator has insisted
		h.Reverted = nil
	}
	h.file.Save(h.saved)
}

// RevertAfter comes before new settings are applied. If others are still unconfirmed, those before them return.
func (h *History) RevertAfter(c *config.Config, d time.Duration) error {
	before := h.saved
	if h.RevertAtMs == 0 {
		h.saved.Previous = h.saved.InForce
	}
	h.Unconfirmed, h.RevertAtMs = c.Texts, (kernel.Uptime() + d).Milliseconds()
	h.file.Save(h.saved)
	if unsaved := h.store.Unsaved(); len(unsaved) > 0 {
		h.saved = before
		h.file.Save(h.saved)
		return fmt.Errorf("they could not be reverted after a crash: %s", unsaved[0].Error)
	}
	return nil
}

// RevertAt returns the machine's uptime at which the previous settings return, or 0.
func (h *History) RevertAt() time.Duration { return time.Duration(h.RevertAtMs) * time.Millisecond }

// Confirm keeps the settings in force. It reports whether they were waiting for that.
func (h *History) Confirm() (waited bool) {
	waited = h.RevertAtMs != 0
	h.saved.Previous, h.Unconfirmed, h.RevertAtMs = nil, nil, 0
	h.file.Save(h.saved)
	return waited
}

// Revert notes that the previous settings are in force again.
func (h *History) Revert() {
	if !maps.Equal(h.Unconfirmed, h.saved.Previous) {
		h.Reverted = h.Unconfirmed
	}
	h.saved.InForce = map[string]string{}
	maps.Copy(h.saved.InForce, h.saved.Previous)
	h.Confirm()
}

// Remove is for a daemon that stops for good. The next one starts from the files.
func (h *History) Remove() {
	h.file.Remove()
	for at := range maxTLSFiles {
		_ = os.Remove(h.tlsCopy(at)) // most daemons make none
	}
}
