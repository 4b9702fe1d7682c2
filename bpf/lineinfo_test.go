package bpf

import (
	"maps"
	"path"
	"regexp"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"meshflow/internal/testenv"
)

func TestEveryProgramHasLineInfoWithRelativePaths(t *testing.T) {
	spec, err := loadC()
	testenv.Check(t, err)
	for name, program := range spec.Programs {
		lines := 0
		for _, instruction := range program.Instructions {
			line, ok := instruction.Source().(*btf.Line)
			if !ok {
				continue
			}
			if path.Dir(line.FileName()) != "c" {
				t.Fatalf("%s names the file %s", name, line.FileName())
			}
			lines++
		}
		if lines == 0 {
			t.Errorf("%s has no line info", name)
		}
	}
}

func TestTheKernelGetsLineInfo(t *testing.T) {
	testenv.Root(t)
	d, err := Load(Options{MaxFlows: 1})
	testenv.Check(t, err)
	defer d.Close()
	for name, program := range d.loaded {
		info, err := program.Info()
		testenv.Check(t, err)
		lines, err := info.LineInfos()
		if len(lines) == 0 {
			t.Errorf("%s has no line info: %v", name, err)
		}
	}
}

func TestAVerifierErrorNamesTheSourceLine(t *testing.T) {
	testenv.Root(t)
	d := &Datapath{options: Options{MaxFlows: 1}}
	spec, err := d.spec()
	testenv.Check(t, err)
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool { return name != "xdp_ingress" })
	spec.Maps[cMapArrivals] = &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 1, MaxEntries: 1} // too small for its counter

	_, err = loadCollection(spec, nil)
	textAndPlace := regexp.MustCompile(`, at: [^ @][^@]*(@ \w+\.[ch]:[1-9]\d*)?$`)
	if err == nil || !textAndPlace.MatchString(err.Error()) {
		t.Fatalf("got %v", err)
	}
	t.Log(err)
}
