package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"
)

// Beside the maps, Options.PinDir holds two directories that every version must understand.
const (
	hooksDir = "hooks" // with a directory for each interface index: see hookSet
	// stagesDir has the program arrays by id, since the kernel empties one that has no pin or descriptor.
	// Those of the previous daemon stay there until no hook runs its programs.
	stagesDir    = "stages"
	maxStagePins = 16
)

var (
	// unpinned are the maps that mean nothing to an operator.
	unpinned  = []string{cMapXdpStages, cMapTcStages, cMapScratch, cMapBounce, cMapCache, cMapMegaflows, cMapPunts, cMapTalkers}
	stageMaps = []string{cMapXdpStages, cMapTcStages}
	// shared are the maps that the next daemon reuses, so their names must not change. It creates all others anew.
	shared = []string{cMapCounters, cMapPortCounters, cMapEvents, cMapConnections}
)

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

type pinnable interface {
	Pin(path string) error
	Unpin() error
}

func ensurePinned(object pinnable, path string) error {
	if exists(path) {
		return nil
	}
	// Unpin makes the object forget a pin that someone else has removed.
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), object.Unpin(), object.Pin(path))
}

// numbered returns the names in a directory that are numbers, in ascending order.
func numericEntries(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir) // a missing directory has none
	for _, entry := range entries {
		if n, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// inheritMaps opens those of the previous daemon's shared maps that are compatible with spec.
func (d *Datapath) inheritMaps(spec *ebpf.CollectionSpec) map[string]*ebpf.Map {
	maps := map[string]*ebpf.Map{}
	if d.options.PinDir == "" {
		return maps
	}
	for _, name := range shared {
		if spec.Maps[name] == nil {
			continue
		}
		m, err := ebpf.LoadPinnedMap(filepath.Join(d.options.PinDir, name), nil)
		if err == nil && spec.Maps[name].Compatible(m) == nil {
			maps[name] = m
		} else if err == nil {
			_ = m.Close() // counting starts again
		}
	}
	return maps
}

// unpinStale removes the pins of the previous daemon's maps, which its programs keep alive as long as they need them.
func (d *Datapath) unpinStale() (err error) {
	if d.options.PinDir == "" {
		return nil
	}
	entries, _ := os.ReadDir(d.options.PinDir) // a missing directory has none
	for _, entry := range entries {
		m := d.allMaps()[entry.Name()]
		inherited := m != nil && m.IsPinned()
		if !inherited && entry.Name() != hooksDir && entry.Name() != stagesDir {
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.options.PinDir, entry.Name())))
		}
	}
	// Daemons that keep dying before they have taken over leave hooks on the oldest stages or on the newest, so drop the second oldest.
	dir := filepath.Join(d.options.PinDir, stagesDir)
	if ids := numericEntries(dir); len(ids)+len(stageMaps) > maxStagePins {
		for _, id := range ids[len(stageMaps):][:len(stageMaps)] {
			err = errors.Join(err, os.Remove(filepath.Join(dir, strconv.Itoa(id))))
		}
	}
	return err
}

// planPins decides the path of each map's pin.
func (d *Datapath) planPins() error {
	d.pins = map[string]*ebpf.Map{}
	if d.options.PinDir == "" {
		return nil
	}
	for name, m := range d.allMaps() {
		if !slices.Contains(unpinned, name) {
			d.pins[filepath.Join(d.options.PinDir, name)] = m
		}
	}
	for _, name := range stageMaps {
		info, err := d.maps[name].Info()
		if err != nil {
			return err
		}
		id, _ := info.ID() // known since Linux 4.13
		d.pins[filepath.Join(d.options.PinDir, stagesDir, fmt.Sprint(id))] = d.maps[name]
	}
	return nil
}

// pin creates the map pins that are missing.
func (d *Datapath) pin() error {
	for path, m := range d.pins {
		if err := ensurePinned(m, path); err != nil {
			return fmt.Errorf("pin maps: %w", err)
		}
	}
	return nil
}

// Sweep ends a take-over: it frees the previous daemon's programs, and removes its
// hooks from interfaces that are not served. Every adopted interface must have been attached or detached.
func (d *Datapath) Sweep() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.options.PinDir == "" {
		return nil
	}
	for _, ifindex := range numericEntries(filepath.Join(d.options.PinDir, hooksDir)) {
		if d.interfaces[ifindex] == nil {
			err = errors.Join(err, openHooks(d.options.PinDir, ifindex).detachAll())
		}
	}
	if err := d.grace.wait(); err != nil { // for packets between two of the old stages
		return err
	}
	dir := filepath.Join(d.options.PinDir, stagesDir)
	for _, id := range numericEntries(dir) {
		if path := filepath.Join(dir, strconv.Itoa(id)); d.pins[path] == nil {
			err = errors.Join(err, os.Remove(path))
		}
	}
	return err
}

// Remove removes the hooks and pins that a datapath has left in pinDir, if any.
func Remove(pinDir string) (err error) {
	if pinDir == "" || !exists(pinDir) {
		return nil
	}
	for _, ifindex := range numericEntries(filepath.Join(pinDir, hooksDir)) {
		err = errors.Join(err, openHooks(pinDir, ifindex).detachAll())
	}
	return errors.Join(err, os.RemoveAll(pinDir))
}
