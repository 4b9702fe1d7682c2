package scenario

import (
	"os/exec"

	"meshflow/lab/internal/mesh"
)

// A lineup says which daemon each node runs. Those an odd number of hops from the first run the second.
type lineup struct {
	name    string
	daemons [2]string
}

var (
	allMeshflow = lineup{"meshflow", [2]string{"meshflow", "meshflow"}}
	amongOlsrd  = lineup{"meshflow_among_olsrd", [2]string{"meshflow", "olsrd"}}
	allOlsrd    = lineup{"olsrd", [2]string{"olsrd", "olsrd"}}
	allBabeld   = lineup{"babeld", [2]string{"babeld", "babeld"}}
)

// available returns the lineups whose daemons are installed, and says which are not.
func (r *Run) available(lineups ...lineup) (found []lineup) {
	for _, l := range lineups {
		if _, err := exec.LookPath(l.daemons[1]); err != nil {
			r.say("%s is left out: %s is not on PATH", l.name, l.daemons[1])
		} else if !r.Alone {
			found = append(found, l)
		}
	}
	return found
}

func (l lineup) start(m *mesh.Mesh) error {
	for i, hops := range m.Graph.Hops(0) {
		if err := m.Nodes[i].StartDaemon(l.daemons[hops&1]); err != nil {
			return err
		}
	}
	return nil
}
