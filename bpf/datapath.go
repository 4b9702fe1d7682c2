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
	Seed     uint64 // the pipeline's hash seed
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

	routingMu sync.Mutex // apart from mu, so that a changed route does not wait for the verifier
	routing   cRouting

	mu         sync.Mutex // guards the fields below
	loaded     map[string]*ebpf.Program
	interfaces map[int]*attachment
	mapState
	tunnelSources map[cPrefixId]uint8 // nil until they are set
	gateway       *gatewayState       // nil until gateway selection is in use
	transit       *Transit            // nil until it is set
}

// Load creates the maps and loads the programs that every hook needs. A previous datapath with the
// same PinDir goes on forwarding, and its counters are kept.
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
	d.maps, err = d.createMaps(spec)
	if err != nil {
		return nil, fmt.Errorf("create maps: %w", err)
	}
	d.grace, err = newGracePeriod()
	if err != nil {
		return nil, err
	}
	d.io, err = newPacketIO(d.maps[cMapPunts])
	if err != nil {
		return nil, err
	}
	if err := d.loadHook("tc", "tc_egress", "police_slow"); err != nil {
		return nil, err
	}
	if err := d.initMaps(); err != nil {
		return nil, err
	}
	if options.PinDir != "" && exists(filepath.Join(options.PinDir, cMapConnections)) {
		if err := d.openGatewayMaps(); err != nil {
			return nil, fmt.Errorf("create maps: %w", err)
		}
	}
	if err := errors.Join(d.unpinStale(), d.planPins()); err != nil {
		return nil, fmt.Errorf("pin maps: %w", err)
	}
	return d, d.pin()
}

// spec returns the embedded object with its maps sized. It omits the gateway maps, except those that are wanted.
func (d *Datapath) spec(wanted ...string) (*ebpf.CollectionSpec, error) {
	spec, err := loadC()
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	// Every entry of flows has a counter, also while it awaits deletion. Most flows share a program.
	const programsOfGroups = 24 << 10
	counters := uint32(flowtable.NumCounters(d.options.MaxFlows))
	spec.Maps[cMapCounters].MaxEntries = counters
	spec.Maps[cMapFlows].MaxEntries = counters
	spec.Maps[cMapPrograms].MaxEntries = uint32(d.options.MaxFlows) + programsOfGroups
	spec.Maps[cMapMegaflows].MaxEntries = megaflowSlots(d.options.MaxFlows) * uint32(cpus)
	spec.Maps[cMapBounce].MaxEntries = uint32(cpus)
	delete(spec.Maps, ".rodata") // holds only the anchor of the shared enums
	clear(spec.Variables)
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool {
		return slices.Contains(gatewayMaps, name) && !slices.Contains(wanted, name)
	})
	return spec, nil
}

// createMaps creates the maps of spec, except those that it inherits.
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
	if d.gateway != nil {
		maps.Copy(all, d.gateway.maps)
	}
	return all
}

// loadHook loads the stages of a hook, "xdp" or "tc", and the named programs,
// unless they are loaded already. Verifying takes a router seconds, so
// nothing is loaded before it is needed.
func (d *Datapath) loadHook(hook string, names ...string) error {
	stages := map[cStage]string{
		cStageSTAGE_TRANSLATE: hook + "_translate", cStageSTAGE_INSTALL: hook + "_install", cStageSTAGE_EXECUTE: hook + "_execute",
	}
	names = slices.AppendSeq(names, maps.Values(stages))
	slices.Sort(names)
	names = slices.DeleteFunc(slices.Compact(names), func(name string) bool { return d.loaded[name] != nil })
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

// loadPrograms loads the named programs against existing maps. It needs no lock.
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
	atLowPriority(func() {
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

// strictAlignment is BPF_F_STRICT_ALIGNMENT. It makes every verifier check alignment as that of MIPS does.
const strictAlignment = 1 << 0

// Close detaches from all interfaces and frees everything. Receive must have returned.
func (d *Datapath) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.interfaces {
		err = errors.Join(err, a.hooks.detachAll())
	}
	return errors.Join(err, Remove(d.options.PinDir), d.closeDescriptors())
}

// HandOver is like Close, but what is pinned goes on forwarding until the lease
// ends, or a new datapath with the same PinDir takes over.
func (d *Datapath) HandOver() (err error) {
	if d.options.PinDir == "" {
		return d.Close()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.interfaces {
		err = errors.Join(err, a.hooks.close())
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
