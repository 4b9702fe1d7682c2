package scenario

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A keyedMesh is a 5x5 grid that follows the manual from no keys to a revoked router.
type keyedMesh struct {
	*Run
	*mesh.Mesh
	host, stolen *mesh.Node
}

func keys(ctx context.Context, r *Run) error {
	if err := keyCost(ctx, r); err != nil {
		return err
	}
	return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
		k := keyedMesh{r, m, m.Nodes[0], m.Nodes[12]}
		for _, step := range []func(context.Context) error{k.start, k.turnOn, k.changeKey, k.revoke} {
			if err := step(ctx); err != nil {
				return err
			}
		}
		r.summarize("25 routers have turned authentication on, changed their key and shut one out, and every packet has arrived")
		return nil
	})
}

func (k keyedMesh) start(ctx context.Context) error {
	return startAndConverge(ctx, k.Mesh, 2*time.Minute, func(n *mesh.Node) error {
		flags, err := n.TLSFlags(k.host)
		if err := cmp.Or(err, os.WriteFile(n.File(".toml"), nil, 0o600)); err != nil {
			return err
		}
		return n.StartDaemon(k.ours().name, append(flags, "--config", n.File(".toml"))...)
	})
}

func (k keyedMesh) turnOn(ctx context.Context) error {
	key, err := writeFirstKey(k.Mesh)
	if err != nil {
		return err
	}
	return underTraffic(ctx, k.Run, k.Mesh, k.Nodes, "turn_on", func() error {
		for _, mode := range []string{"sign", "require"} {
			settings := fmt.Sprintf("mesh-key = %q\nmesh-auth = %q\n", key, mode)
			if err := forEach(k.Nodes, func(n *mesh.Node) error { return reloadWith(n, settings) }); err != nil {
				return err
			}
			if err := k.Await(ctx, time.Minute, func() error { return forEach(k.Nodes, checkAllProven) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// keyCost compares two 5x5 grids at rest, with a key and without. They start together, since control traffic falls with age.
func keyCost(ctx context.Context, r *Run) error {
	const settling, watch = 80 * time.Second, 64 * time.Second
	names := [2]string{"without_key", "with_key"}
	var costs [2]idleCost
	meshes, ctx := errgroup.WithContext(ctx)
	for i, hasKey := range []bool{false, true} {
		meshes.Go(func() error {
			return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
				key, err := writeFirstKey(m)
				if err != nil {
					return err
				}
				flags := either(hasKey, []string{"--mesh-key", key}, nil)
				start := func(n *mesh.Node) error { return n.StartDaemon(r.ours().name, flags...) }
				if err := startAndConverge(ctx, m, 2*time.Minute, start); err != nil {
					return err
				}
				if err := mesh.Pause(ctx, settling); err != nil {
					return err
				}
				costs[i], err = watchIdle(ctx, m, watch)
				return err
			})
		})
	}
	if err := meshes.Wait(); err != nil {
		return err
	}
	for i, name := range names {
		r.figure("bytes_per_s_"+name, costs[i].bytesPerSecond.mean())
		r.figure("cpu_percent_"+name, costs[i].cpuPercent.mean())
	}
	return nil
}

func writeFirstKey(m *mesh.Mesh) (path string, err error) {
	path = filepath.Join(m.Dir, "first.key")
	return path, os.WriteFile(path, []byte(rand.Text()+rand.Text()), 0o600)
}

func checkAllProven(n *mesh.Node) error {
	var status struct{ Authentication []struct{ Unproven []string } }
	err := n.Query(&status, "status")
	return cmp.Or(err, expect(len(status.Authentication) == 1 && len(status.Authentication[0].Unproven) == 0, "%s: %v", n.Name, status))
}

func (k keyedMesh) command(args ...string) error {
	out, err := k.host.RunController(append(args, "--data-dir", k.host.ControllerDir())...)
	k.say("%s", strings.TrimSpace(out))
	return err
}

func (k keyedMesh) changeKey(ctx context.Context) error {
	_, err := k.host.StartSecureController()
	if err := cmp.Or(err, k.Await(ctx, time.Minute, func() error { return k.host.Controls(len(k.Nodes)) })); err != nil {
		return err
	}
	rekey := func() error { return k.command("rekey", filepath.Join(k.Dir, "second.key")) }
	return underTraffic(ctx, k.Run, k.Mesh, k.Nodes, "rekey", rekey)
}

// revoke shuts out the router in the middle, while it relays some of the streams.
func (k keyedMesh) revoke(ctx context.Context) error {
	others := slices.DeleteFunc(slices.Clone(k.Nodes), func(n *mesh.Node) bool { return n == k.stolen })
	return underTraffic(ctx, k.Run, k.Mesh, others, "revoke", func() error {
		relayed, err := k.pathsThroughStolen(others)
		k.figure("paths_through_the_revoked_router", relayed)
		began := time.Now()
		if err := cmp.Or(err, k.command("keys", "--revoke", k.stolen.Name)); err != nil {
			return err
		}
		if err := k.Await(ctx, time.Minute, func() error { return k.host.Controls(len(others)) }); err != nil {
			return err
		}
		k.atMost("off_the_controller_after_s", samples{time.Since(began).Seconds()}, 2)

		began = time.Now()
		if err := k.command("rekey", filepath.Join(k.Dir, "third.key")); err != nil {
			return err
		}
		err = k.Await(ctx, 2*time.Minute, func() error { return k.checkIsOut(others) })
		k.figure("out_of_the_mesh_after", time.Since(began))
		return err
	})
}

func (k keyedMesh) pathsThroughStolen(ends []*mesh.Node) (count int, _ error) {
	routing, err := k.Routing()
	if err != nil {
		return 0, err
	}
	for i, from := range ends {
		for _, address := range opposite(ends, i).Addresses() {
			if path, _ := routing.Path(from, address); slices.Contains(path, k.stolen) {
				count++
			}
		}
	}
	return count, nil
}

func (k keyedMesh) checkIsOut(others []*mesh.Node) error {
	routing, err := k.Routing()
	if err != nil {
		return err
	}
	return forEach(others, func(n *mesh.Node) error {
		_, lacks4 := routing.Path(n, k.stolen.IPv4)
		_, lacks6 := routing.Path(n, k.stolen.IPv6)
		if lacks4 == nil || lacks6 == nil {
			return errors.New(n.Name + " still has a route to the revoked router")
		}
		return nil
	})
}
