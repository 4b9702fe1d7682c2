package mesh

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
)

// All namespaces share the machine's neighbour tables, whose default limits suit some thirty nodes.
// So the limits are raised for all meshes of this process together, until the last one closes.
var neighborTables = struct {
	sync.Mutex
	reserved int
	original map[string][]byte // the sysctls that were raised
}{original: map[string][]byte{}}

func (m *Mesh) reserveNeighbors(entries int) {
	t := &neighborTables
	t.Lock()
	defer t.Unlock()
	m.neighbors += entries
	t.reserved += entries
	paths, _ := filepath.Glob("/proc/sys/net/ipv[46]/neigh/default/gc_thresh[23]")
	for _, path := range paths {
		old, _ := os.ReadFile(path)
		have, err := strconv.Atoi(strings.TrimSpace(string(old)))
		if err == nil && have < t.reserved && os.WriteFile(path, fmt.Append(nil, t.reserved), 0) == nil && t.original[path] == nil {
			t.original[path] = old
		}
	}
}

func (m *Mesh) releaseNeighbors() (err error) {
	t := &neighborTables
	t.Lock()
	defer t.Unlock()
	t.reserved -= m.neighbors
	m.neighbors = 0
	if t.reserved > 0 {
		return nil
	}
	for path, old := range t.original {
		err = errors.Join(err, os.WriteFile(path, old, 0))
	}
	clear(t.original)
	return err
}
