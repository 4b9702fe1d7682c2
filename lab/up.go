package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/lab/internal/medium"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A labState tells other processes about a lab that is up. It is valid for as long as its file is locked.
type labState struct {
	PID       int
	LinkTable uint32 `json:"Switchboard"` // the medium's BPF map
	Nodes     []nodeState
}

type nodeState struct {
	Name, Daemon, IPv4, IPv6, Instance, Namespace, Log string
	Station                                            medium.Station
}

func statePath(name string) (string, error) {
	if name == "" || strings.ContainsAny(name, "/\x00") {
		return "", fmt.Errorf("%q cannot be the name of a lab", name)
	}
	return "/run/meshflow-lab." + name, nil
}

type upOptions struct {
	name, topology, hook, controller string
	olsrd, babeld, flags             []string
}

func up(ctx context.Context, o upOptions, out io.Writer) (err error) {
	g, err := topology.Parse(o.topology)
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(o.olsrd, o.babeld) {
		if name != "all" && !slices.Contains(g.Names, name) {
			return fmt.Errorf("the topology has no node %q", name)
		}
	}
	if o.controller != "" {
		if !slices.Contains(g.Names, o.controller) {
			return fmt.Errorf("the topology has no node %q", o.controller)
		}
		o.flags = append([]string{"--discovery-trust", "any"}, o.flags...)
	}
	file, err := lockStateFile(o.name)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.Remove(file.Name()), file.Close()) }()
	m, err := mesh.New(ctx, g, o.hook)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	state, err := startDaemons(m, o)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(state), state.print(out)); err != nil {
		return err
	}
	if at := slices.Index(g.Names, o.controller); at >= 0 {
		if err := startController(ctx, m.Nodes[at], out); err != nil {
			return err
		}
	}
	fmt.Fprintln(out, "\nThe lab is up until Ctrl-C. In another terminal, try:")
	command := filepath.Base(os.Args[0]) + " exec"
	if o.name != "default" {
		command += " --name " + o.name
	}
	fmt.Fprintf(out, "  %s %s meshflow neighbors\n", command, g.Names[0])
	if err := m.Await(ctx, 2*time.Minute, m.Converged); err == nil {
		fmt.Fprintln(out, "All routes have formed.")
	} else if ctx.Err() == nil {
		fmt.Fprintln(out, "Not all routes have formed:", err)
	}
	<-ctx.Done()
	return nil
}

func startController(ctx context.Context, n *mesh.Node, out io.Writer) error {
	if _, err := n.StartController(); err != nil {
		return err
	}
	address, err := n.OfferPage(ctx)
	if err == nil {
		fmt.Fprintf(out, "\nThe controller's map is at %s, and its token in %s.\n", address, filepath.Join(n.ControllerDir(), "token"))
	}
	return err
}

func lockStateFile(name string) (*os.File, error) {
	path, err := statePath(name)
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, explainPermission(err)
	}
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(fmt.Errorf("the lab %q is up already: take it down, or choose another --name", name), file.Close())
	}
	return file, file.Truncate(0)
}

func explainPermission(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return errors.New("the lab needs root: try sudo")
	}
	return err
}

func startDaemons(m *mesh.Mesh, o upOptions) (state labState, err error) {
	for _, n := range m.Nodes {
		among := func(names []string) bool { return slices.Contains(names, n.Name) || slices.Contains(names, "all") }
		daemon := "meshflow"
		if among(o.olsrd) {
			daemon = "olsrd"
		} else if among(o.babeld) {
			daemon = "babeld"
		}
		var flags []string
		for _, flag := range o.flags {
			flags = append(flags, strings.ReplaceAll(flag, "{node}", n.Name))
		}
		if err := n.StartDaemon(daemon, flags...); err != nil {
			return state, err
		}
		state.Nodes = append(state.Nodes,
			nodeState{n.Name, daemon, n.IPv4.String(), n.IPv6.String(), n.Instance, n.Path(), n.LogPath(), n.Station})
	}
	state.PID = os.Getpid()
	state.LinkTable, err = m.Medium.ID()
	return state, err
}

func (state labState) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NODE\tDAEMON\tIPV4\tIPV6\tLOG")
	for _, n := range state.Nodes {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", strings.Trim(fmt.Sprintf("%q", n.Name), `"`), n.Daemon, n.IPv4, n.IPv6, n.Log)
	}
	return w.Flush()
}

var errNotUp = errors.New("is not up: start it with `meshflow-lab up`")

func readState(name string) (state labState, err error) {
	path, err := statePath(name)
	if err != nil {
		return state, err
	}
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return state, fmt.Errorf("the lab %q %w", name, errNotUp)
	} else if err != nil {
		return state, explainPermission(err)
	}
	defer file.Close()
	if unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil {
		return state, fmt.Errorf("the lab %q %w", name, errNotUp)
	}
	if json.NewDecoder(file).Decode(&state) != nil {
		return state, fmt.Errorf("the lab %q is still starting", name)
	}
	return state, nil
}

func (state labState) node(name string) (nodeState, error) {
	for _, n := range state.Nodes {
		if n.Name == name || n.IPv4 == name {
			return n, nil
		}
	}
	return nodeState{}, fmt.Errorf("no node %q: see `meshflow-lab nodes`", name)
}
