package interfaces

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/ifname"
)

// This file changes the set of mesh interfaces while the daemon runs.

// Changes are those of `meshflow interface`. They are the file NAME.interfaces.
type Changes struct {
	Added   []Added  `json:"added,omitempty"`
	Removed []string `json:"removed,omitempty"` // although the settings name them
}

// Added is an interface that the settings do not name.
type Added struct {
	Name       string  `json:"name"`
	CostFactor float64 `json:"cost_factor,omitempty"`
}

// ChangesFile returns the file that keeps the changes until the daemon stops.
func ChangesFile(store *statefile.Store) *statefile.File[Changes] {
	return statefile.Open[Changes](store, ".interfaces")
}

// without returns a copy that says nothing of an interface.
func (c Changes) without(name string) Changes {
	return Changes{
		Added:   slices.DeleteFunc(slices.Clone(c.Added), func(a Added) bool { return a.Name == name }),
		Removed: slices.DeleteFunc(slices.Clone(c.Removed), func(removed string) bool { return removed == name }),
	}
}

// ErrLastInterface refuses a change that would cut the router off.
var ErrLastInterface = errors.New("that would leave no mesh interface that is up and has an address")

// LiveSettings is empty for a plain switch, which lacks the services that a mesh interface needs.
func (m *Monitor) LiveSettings() []string {
	if !m.hasMesh {
		return nil
	}
	return []string{"mesh", "babel"}
}

// Reconfigure selects the mesh interfaces anew.
func (m *Monitor) Reconfigure(_ context.Context, c *config.Config) error {
	m.selecting.Lock()
	defer m.selecting.Unlock()
	m.config = c
	m.publish(m.Tables.Latest().ByName)
	return nil
}

// CheckSettings returns ErrLastInterface if a mesh interface works now, and none would with other settings.
func (m *Monitor) CheckSettings(c *config.Config) error {
	m.selecting.Lock()
	defer m.selecting.Unlock()
	return m.checkSelection(c, m.changes)
}

func (m *Monitor) checkSelection(c *config.Config, changes Changes) error {
	now := m.Tables.Latest()
	if now.Works(m.config.Families) && !Select(c, changes, now.ByName).Works(c.Families) {
		return ErrLastInterface
	}
	return nil
}

// Add makes a mesh interface of a device or label, which need not exist yet. It reports false if that is one already.
func (m *Monitor) Add(added Added) (changed bool, err error) {
	m.selecting.Lock()
	defer m.selecting.Unlock()
	if err := checkName(added.Name); err != nil || m.isSelected(added.Name) {
		return false, err
	}
	switch {
	case !m.hasMesh:
		return false, errors.New("the daemon runs as a plain switch: name the first mesh interface in its settings")
	case hasOtherRole(m.config, ifname.Device(added.Name)):
		return false, fmt.Errorf("%s is a switch port, a multicast interface or the uplink", added.Name)
	case len(m.Tables.Latest().Mesh) == config.MaxMeshInterfaces || len(m.changes.Added) == config.MaxMeshInterfaces:
		return false, fmt.Errorf("the limit is %d mesh interfaces", config.MaxMeshInterfaces)
	}
	changes := m.changes.without(added.Name)
	if !m.isConfigured(added.Name) || added.CostFactor > 1 {
		changes.Added = append(changes.Added, added)
	}
	m.apply(changes)
	return true, nil
}

// Remove takes an interface out of the mesh. It reports false if that is none of the mesh's.
func (m *Monitor) Remove(name string, force bool) (changed bool, err error) {
	m.selecting.Lock()
	defer m.selecting.Unlock()
	if err := checkName(name); err != nil || !m.isSelected(name) {
		return false, err
	}
	changes := m.changes.without(name)
	if m.isConfigured(name) {
		if len(changes.Removed) == config.MaxMeshInterfaces {
			return false, fmt.Errorf("the limit is %d removed interfaces", config.MaxMeshInterfaces)
		}
		changes.Removed = append(changes.Removed, name)
	}
	if err := m.checkSelection(m.config, changes); err != nil && !force {
		return false, fmt.Errorf("%w; --force removes it anyway", err)
	}
	m.apply(changes)
	return true, nil
}

func checkName(name string) error {
	if ifname.IsPattern(name) {
		return fmt.Errorf("%q is a pattern, which only the settings take", name)
	}
	_, err := config.ParseMeshInterface(name)
	return err
}

// isSelected also holds for a missing interface that a pattern will select when it comes.
func (m *Monitor) isSelected(name string) bool {
	device := ifname.Device(name)
	awaited := m.isConfigured(name) && !slices.Contains(m.changes.Removed, name) && !hasOtherRole(m.config, device)
	table := m.Tables.Latest()
	return awaited || table.Babel[name] || slices.Contains(table.Names[device], name)
}

func (m *Monitor) isConfigured(name string) bool {
	settings := m.config.MeshInterfaces()
	return slices.Contains(settings, name) || name == ifname.Device(name) && ifname.MatchAny(settings, name)
}

func (m *Monitor) apply(changes Changes) {
	m.changes = changes
	m.file.Save(changes)
	m.publish(m.Tables.Latest().ByName)
}
