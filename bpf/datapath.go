// Package bpf is the fast path: a C datapath for XDP and tc, and the compiler
// that keeps its maps equal to a flowtable.Pipeline.
//
// A [Datapath] is safe for concurrent use.
package bpf

//go:generate go tool bpf2go -target bpfel,bpfeb -cflags "-Wall -Werror -mcpu=v3 -fno-strict-aliasing -fdebug-compilation-dir=. -I/usr/include/$MULTIARCH" -output-stem datapath -type limit -type op_code -type op_flag -type port_flag -type transit -type origin -type punt_kind -type mark -type event -type stage -type connection_state -type op -type rule -type punt -type traffic c c/datapath.c

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
)

// Options configure a Datapath.
type Options struct {
	MaxFlows int
	Seed     uint64 // the pipeline's
	PinDir   string // on bpffs; if empty, nothing is pinned or outlasts the process
}

// Datapath is the kernel's copy of a pipeline. It implements flowtable.Datapath.
type Datapath struct {
	options Options
	maps    map[string]*ebpf.Map
	pins    map[string]*ebpf.Map // by path
	grace   *gracePeriod
	io      *packetIO

	nextErrorCopy time.Time // for Receive alone

	mu         sync.Mutex // guards the fields below
	loaded     map[string]*ebpf.Program
	interfaces map[int]*attachment
	mirror
	exits   *exitMirror // nil until there are any
	transit *Transit    // nil until it is set
}

// Load makes the maps and loads what every hook needs. A predecessor with the
// same PinDir goes on forwarding, and the counters go on from where it has them.
func Load(options Options) (_ *Datapath, err error) {
	d := &Datapath{options: options, loaded: map[string]*ebpf.Program{}, interfaces: map[int]*attachment{}}
	defer func() {
		if err != nil {
			_ = d.closeDescriptors() // the first error says more
		}
	}()
	spec, err := d.spec()
	if err != nil {
		return nil, err
	}
	if d.maps, err = d.createMaps(spec); err != nil {
		return nil, fmt.Errorf("create maps: %w", err)
	}
	if d.grace, err = newGracePeriod(); err != nil {
		return nil, err
	}
	if d.io, err = newPacketIO(d.maps[cMapPunts]); err != nil {
		return nil, err
	}
	if err := d.loadHook("tc", "tc_egress", "police_slow"); err != nil {
		return nil, err
	}
	if err := d.initMirror(); err != nil {
		return nil, err
	}
	if options.PinDir != "" && exists(filepath.Join(options.PinDir, cMapConnections)) {
		if err := d.openExits(); err != nil {
			return nil, fmt.Errorf("create maps: %w", err)
		}
	}
	if err := errors.Join(d.unpinStale(), d.planPins()); err != nil {
		return nil, fmt.Errorf("pin maps: %w", err)
	}
	return d, d.pin()
}

// spec leaves out the maps of exits, unless they are named.
func (d *Datapath) spec(wanted ...string) (*ebpf.CollectionSpec, error) {
	spec, err := loadC()
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	// Every entry of flows has a counter, also while it awaits its sweep. Most flows share a program.
	const programsOfGroups = 24 << 10
	counters := uint32(flowtable.NumCounters(d.options.MaxFlows))
	spec.Maps[cMapCounters].MaxEntries = counters
	spec.Maps[cMapFlows].MaxEntries = counters
	spec.Maps[cMapPrograms].MaxEntries = uint32(d.options.MaxFlows) + programsOfGroups
	spec.Maps[cMapBounce].MaxEntries = uint32(cpus)
	delete(spec.Maps, ".rodata") // holds only the anchor of the shared enums
	clear(spec.Variables)
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool {
		return slices.Contains(exitMaps, name) && !slices.Contains(wanted, name)
	})
	return spec, nil
}

func (d *Datapath) createMaps(spec *ebpf.CollectionSpec) (map[string]*ebpf.Map, error) {
	clear(spec.Programs)
	made := d.inheritMaps(spec)
	for name := range made {
		delete(spec.Maps, name)
	}
	collection, err := ebpf.NewCollection(spec)
	if err == nil {
		maps.Copy(made, collection.Maps)
	}
	return made, err
}

func (d *Datapath) allMaps() map[string]*ebpf.Map {
	all := maps.Clone(d.maps)
	if d.exits != nil {
		maps.Copy(all, d.exits.maps)
	}
	return all
}

// loadHook loads the stages of a hook, "xdp" or "tc", and the named programs,
// as far as they are not there yet. Verifying takes a router seconds, so
// nothing is loaded before it is needed.
func (d *Datapath) loadHook(hook string, names ...string) error {
	stages := map[cStage]string{cStageSTAGE_TRANSLATE: hook + "_translate", cStageSTAGE_EXECUTE: hook + "_execute"}
	names = slices.AppendSeq(names, maps.Values(stages))
	names = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(names))), func(name string) bool { return d.loaded[name] != nil })
	if len(names) == 0 {
		return nil
	}
	programs, err := d.loadPrograms(d.allMaps(), names...)
	if err != nil {
		return fmt.Errorf("load the %s programs: %w", hook, err)
	}
	maps.Copy(d.loaded, programs)
	for stage, name := range stages {
		if err := d.maps[hook+"_stages"].Put(uint32(stage), d.loaded[name]); err != nil {
			return fmt.Errorf("chain %s: %w", name, err)
		}
	}
	return nil
}

// loadPrograms has the kernel verify the named programs, with the maps that they share. It needs no lock.
func (d *Datapath) loadPrograms(shared map[string]*ebpf.Map, names ...string) (map[string]*ebpf.Program, error) {
	spec, err := d.spec(slices.Collect(maps.Keys(shared))...)
	if err != nil {
		return nil, err
	}
	for name, program := range spec.Programs {
		program.Flags |= strictAlignment
		if !slices.Contains(names, name) {
			delete(spec.Programs, name)
		}
	}
	collection, err := loadCollection(spec, shared)
	if err != nil {
		return nil, err
	}
	defer collection.Close()
	programs := map[string]*ebpf.Program{}
	for _, name := range names {
		programs[name] = collection.DetachProgram(name)
	}
	return programs, nil
}

// loadCollection loads spec at a low priority. If the verifier refuses a program, the error names the source line.
func loadCollection(spec *ebpf.CollectionSpec, shared map[string]*ebpf.Map) (collection *ebpf.Collection, err error) {
	politely(func() {
		collection, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: shared})
	})
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		for _, line := range slices.Backward(refusal.Log) {
			// The log has "; TEXT @ FILE:LINE", or on old kernels only the text. Code that the compiler merged has no text.
			source, ok := strings.CutPrefix(line, "; ")
			if ok && source != "" && !strings.HasPrefix(source, " @ ") {
				return nil, fmt.Errorf("%w, at: %s", err, source)
			}
		}
	}
	return collection, err
}

// strictAlignment has every verifier apply the rules that MIPS always does.
const strictAlignment = 1 << 0

// Close detaches from all interfaces and frees everything. Receive must have returned.
func (d *Datapath) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.interfaces {
		err = errors.Join(err, a.detach())
	}
	return errors.Join(err, Remove(d.options.PinDir), d.closeDescriptors())
}

// HandOver is like Close, but what is pinned goes on forwarding until the lease
// ends, or a successor with the same PinDir takes over.
func (d *Datapath) HandOver() (err error) {
	if d.options.PinDir == "" {
		return d.Close()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.interfaces {
		if a.holds != nil {
			err = errors.Join(err, a.holds.close())
		}
	}
	return errors.Join(err, d.closeDescriptors())
}

func (d *Datapath) closeDescriptors() error {
	errs := []error{d.grace.close(), d.io.close()}
	for _, p := range d.loaded {
		errs = append(errs, p.Close())
	}
	for _, m := range d.allMaps() {
		errs = append(errs, m.Close())
	}
	return errors.Join(errs...)
}
