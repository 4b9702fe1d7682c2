package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A takeover waits for olsrd's last HELLOs to expire. With olsrd's usual timers, 25 of them would take half an hour.
const (
	moveOlsrd  = "InterfaceDefaults\n{\nHelloInterval 0.5\nHelloValidityTime 5.0\nTcInterval 1.0\nHnaInterval 1.0\n}\n"
	moveTimers = "[olsr]\nhello-interval = '0.5s'\nhello-validity = '5s'\ntc-interval = '1s'\n"
	moveOLSR   = "mesh = '" + mesh.Interface + "'\n"
	moveBabel  = "babel = '" + mesh.Interface + "'\nbabel-interface = 'any type=wireless'\n"
)

// move follows the manual's recipe, in a random order of routers.
func move(ctx context.Context, r *Run) error {
	if _, err := exec.LookPath("olsrd"); err != nil {
		return errors.New("it needs olsrd on PATH")
	}
	return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
		startOlsrd := func(n *mesh.Node) error { return errors.Join(n.StartOlsrd(4, moveOlsrd), n.StartOlsrd(6, moveOlsrd)) }
		if err := cmp.Or(startAndConverge(ctx, m, 2*time.Minute, startOlsrd), mesh.Pause(ctx, 40*time.Second)); err != nil {
			return err
		}
		var stops []func()
		defer func() {
			for _, stop := range stops {
				stop()
			}
		}()
		toBoth := func(n *mesh.Node) error {
			if err := os.WriteFile(n.File(".toml"), []byte(moveOLSR+moveTimers), 0o600); err != nil {
				return err
			}
			stop, err := n.TakeOver(ctx, "--config", n.File(".toml"))
			stops = append(stops, stop)
			if err != nil {
				return err
			}
			return reloadWith(n, moveOLSR+moveBabel+moveTimers)
		}
		toBabel := func(n *mesh.Node) error {
			return cmp.Or(reloadWith(n, moveBabel+moveTimers), mesh.Pause(ctx, time.Second))
		}
		if err := moveEach(ctx, r, m, "to_both", toBoth); err != nil {
			return err
		}
		if err := moveEach(ctx, r, m, "to_babel", toBabel); err != nil {
			return err
		}
		r.summarize("25 routers have moved from olsrd to Babel, and every packet has arrived")
		return forEach(m.Nodes, checkRunsOnlyBabel)
	})
}

func reloadWith(n *mesh.Node, settings string) error {
	if err := os.WriteFile(n.File(".toml"), []byte(settings), 0o600); err != nil {
		return err
	}
	_, err := n.Show("reload")
	return err
}

// moveEach changes one router at a time.
func moveEach(ctx context.Context, r *Run, m *mesh.Mesh, phase string, change func(*mesh.Node) error) error {
	order := slices.Clone(m.Nodes)
	shuffle(newRandom(r.Seed), order)
	err := underTraffic(ctx, r, m, m.Nodes, phase, func() error {
		for i, n := range order {
			r.say("%s: router %d of %d", phase, i+1, len(order))
			if err := change(n); err != nil {
				return fmt.Errorf("%s: %w", n.Name, err)
			}
		}
		return nil
	})
	return errors.Join(err, m.Converged())
}

func checkRunsOnlyBabel(n *mesh.Node) error {
	var answer struct{ Routes, Babel []struct{} }
	err := n.Query(&answer, "routes")
	return cmp.Or(err, expect(len(answer.Routes) == 0 && len(answer.Babel) > 0,
		"%s still has %d routes of OLSR", n.Name, len(answer.Routes)))
}
