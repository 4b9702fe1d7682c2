package bpf

import (
	"maps"
	"slices"
	"testing"

	"meshflow/internal/testenv"
)

func TestEveryProgramLoadsWithStrictAlignment(t *testing.T) {
	testenv.Root(t)
	d, err := Load(Options{MaxFlows: 10})
	testenv.Check(t, err)
	defer d.Close()
	spec, err := loadC()
	testenv.Check(t, err)
	testenv.Check(t, d.SetExits(Exits{}))
	names := slices.Sorted(maps.Keys(spec.Programs))
	testenv.Check(t, d.loadHook("xdp", slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return d.loaded[name] != nil || slices.Contains([]string{"xdp_translate", "xdp_install", "xdp_execute"}, name) // loadHook adds them
	})...))
	for _, name := range names {
		if d.loaded[name] == nil {
			t.Errorf("%s is not loaded", name)
		}
	}
}
