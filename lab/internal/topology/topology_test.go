package topology

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

func TestSpecs(t *testing.T) {
	sizes := map[string]string{"line:4": "4 nodes, 3 links", "Grid:3X2": "6 nodes, 7 links", "random:1": "1 nodes, 0 links"}
	for spec, want := range sizes {
		g, err := Parse(spec)
		testenv.Check(t, err)
		if got := fmt.Sprintf("%d nodes, %d links", len(g.Names), len(g.Links)); got != want {
			t.Errorf("%s has %s", spec, got)
		}
	}
	for _, spec := range []string{"", "line", "line:0", "line:-1", "grid:3", "grid:9999x9999", "ring:5"} {
		if _, err := Parse(spec); err == nil {
			t.Errorf("%q was accepted", spec)
		}
	}
	for seed := range uint64(20) {
		if slices.Contains(Random(30, seed).Hops(0), -1) {
			t.Errorf("seed %d gives a partitioned mesh", seed)
		}
	}
}

func parseText(t *testing.T, text string) (*Graph, error) {
	path := filepath.Join(t.TempDir(), "mesh.json")
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return Parse(path)
}

func TestNetJSON(t *testing.T) {
	g, err := parseText(t, "\ufeff{\r\n"+`"Nodes": [{"id": "a"}, {"id": 2}, {"id": "c"}], "links": [
		{"source": "a", "target": "2", "cost": 16}, {"source": 2, "target": "a", "cost": "4"}, {"source": "a", "target": "c", "cost": 4096},
		{"source": "c", "target": "2", "cost": 2, "properties": {"source_quality": 1, "target_quality": 0.5}}]}`)
	testenv.Check(t, err)
	if got, want := fmt.Sprint(*g), "{[a 2 c] [{1 0 0.5 0.5} {2 1 1 0.5}]}"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for text, want := range map[string]string{
		"{\n\n!":                                "mesh.json:3: not NetJSON",
		"{}":                                    "has 0 nodes",
		`{"nodes": [{"id": "a"}, {"id": "a"}]}`: "empty or taken",
		`{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}`: `link 1 joins "a" and "b"`,
	} {
		if _, err := parseText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
