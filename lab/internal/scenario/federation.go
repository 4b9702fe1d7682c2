package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

// A federation is a mesh with a cluster of controllers.
type federation struct {
	*Run
	*mesh.Mesh
	seats []*seat
	etcd  *mesh.Etcd // nil if the store is embedded
}

// A seat is a router with a controller.
type seat struct {
	*mesh.Node
	id               string
	controller, etcd *mesh.Process // while they run
}

const voters = 3

// withFederation starts the routers, with the flags that each needs.
func (r *Run) withFederation(ctx context.Context, g *topology.Graph, flags func(m *mesh.Mesh, node int) []string, run func(*federation) error) error {
	return withMesh(ctx, g, r.Hook, func(m *mesh.Mesh) error {
		if err := startGradually(ctx, m, func(node int) []string { return append(flags(m, node), "--discovery-trust", "any") }); err != nil {
			return err
		} else if err := m.Await(ctx, 5*time.Minute, m.Converged); err != nil {
			return err
		}
		f := &federation{Run: r, Mesh: m}
		err := run(f)
		for _, s := range f.seats {
			if err != nil && ctx.Err() == nil {
				r.say("log of %s:\n%s", s.Name, s.Log())
			}
		}
		return err
	})
}

// prepare gives some routers a controller's credentials, and starts an external store on the first three.
func (f *federation) prepare(nodes ...int) (err error) {
	var hosts []*mesh.Node
	for _, node := range nodes {
		f.seats, hosts = append(f.seats, &seat{Node: f.Nodes[node]}), append(hosts, f.Nodes[node])
	}
	for _, n := range hosts[1:] {
		if _, err := n.RunController("keys", "--controller", "--data-dir", hosts[0].ControllerDir(), "--out", f.Dir, filepath.Base(n.ControllerDir())); err != nil {
			return err
		}
	}
	if f.Etcd {
		f.etcd, err = f.NewEtcd(hosts[:voters])
	}
	return cmp.Or(err, f.startEtcd())
}

func (f *federation) startEtcd() (err error) {
	for _, s := range f.seats[:voters] {
		if f.etcd != nil && s.etcd == nil && err == nil {
			s.etcd, err = f.etcd.Start(s.Node)
		}
	}
	return err
}

// start names no other controller: beacons lead to them.
func (f *federation) start(ctx context.Context, s *seat, flags ...string) (err error) {
	if f.etcd != nil {
		flags = append(flags, f.etcd.Flags()...)
	}
	if s.controller, err = s.StartController(flags...); err != nil {
		return err
	}
	return cmp.Or(f.startEtcd(), f.Await(ctx, time.Minute, func() error {
		id, err := os.ReadFile(filepath.Join(s.ControllerDir(), "id"))
		s.id = strings.TrimSpace(string(id))
		return err
	}))
}

func (f *federation) startAll(ctx context.Context) error {
	for _, s := range f.seats {
		if err := f.start(ctx, s); err != nil {
			return err
		}
	}
	return f.awaitOrder(ctx, f.seats...)
}

// signal strikes a controller, and with it the member of an external store on its machine.
func (s *seat) signal(signal syscall.Signal) {
	for _, p := range []**mesh.Process{&s.controller, &s.etcd} {
		if *p != nil && signal == syscall.SIGKILL {
			_, *p = (*p).End(signal), nil // which reports the signal
		} else if *p != nil {
			_ = (*p).Signal(signal) // Await notices one that has ended
		}
	}
}

func (s *seat) api(method, path string, body, answer any) error {
	return s.API(method, "/api/v1/"+path, body, answer)
}

func (s *seat) setDuty(of *seat, duty string) error {
	return s.api(http.MethodPut, "cluster/controllers/"+of.id, map[string]string{"duty": duty}, nil)
}

type clusterView struct {
	Quorum      bool
	Controllers []struct {
		Alive bool
		Store string
	}
}

// count returns how many controllers are alive, and how many vote.
func (s *seat) count() (alive, voting int, err error) {
	var view clusterView
	err = s.api(http.MethodGet, "cluster", nil, &view)
	for _, c := range view.Controllers {
		if c.Alive && view.Quorum {
			alive++
		}
		if c.Store == "voter" {
			voting++
		}
	}
	return alive, voting, err
}

var errTwoMasters = errors.New("a router has two masters")

// masterOf asks the router itself. Both ids may be empty.
func masterOf(n *mesh.Node) (master, backup string, _ error) {
	standings, err := n.Standings()
	for _, c := range standings {
		switch {
		case c.Role == "master" && master != "":
			return "", "", errTwoMasters
		case c.Role == "master":
			master = c.ID
		case c.StandbyRank == 1:
			backup = c.ID
		}
	}
	return master, backup, err
}

// domain returns the routers that name a controller as their master.
func (f *federation) domain(s *seat) []*mesh.Node {
	return slices.DeleteFunc(slices.Clone(f.Nodes), func(n *mesh.Node) bool { master, _, _ := masterOf(n); return master != s.id })
}

// awaitOrder waits until each router is mastered by a nearest of some controllers, knows a backup, and has the whole plan.
func (f *federation) awaitOrder(ctx context.Context, active ...*seat) error {
	hops := map[string][]int{}
	for _, s := range active {
		hops[s.id] = f.Graph.Hops(slices.Index(f.Nodes, s.Node))
	}
	return f.Await(ctx, 2*time.Minute, func() error {
		mastered := map[string]int{}
		for i, n := range f.Nodes {
			master, backup, err := masterOf(n)
			if mastered[master]++; err != nil || hops[master] == nil || backup == "" && len(active) > 1 {
				return cmp.Or(err, fmt.Errorf("%s has the master %q and the backup %q", n.Name, master, backup))
			}
			// Costs differ a little from hops where the scenario has changed them.
			nearer := func(s *seat) bool { return hops[s.id][i]+2 < hops[master][i] || s.Node == n && s.id != master }
			if at := slices.IndexFunc(active, nearer); at >= 0 {
				return fmt.Errorf("%s is much nearer to the controller on %s than to its master", n.Name, active[at].Name)
			}
		}
		for _, s := range active {
			if _, voting, err := s.count(); err != nil || f.etcd == nil && len(active) >= voters && voting != voters {
				return cmp.Or(err, fmt.Errorf("%s knows of %d voters", s.Name, voting))
			} else if err := cmp.Or(s.Controls(mastered[s.id]), SeesTrueGraph(s.Node, f.Mesh)); err != nil {
				return fmt.Errorf("%s: %w", s.Name, err)
			}
		}
		return nil
	})
}

// call sends messages to a router as its operator.
func call(n *mesh.Node, messages ...of.Message) ([]of.Message, error) {
	client, err := n.OpenFlow()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Call(messages...)
}

// flowsOf returns a router's flows for one destination, or without one all.
func flowsOf(n *mesh.Node, to *mesh.Node) (flows []of.FlowStats, _ error) {
	request := &of.MultipartRequest{Type: of.MultipartFlow, FlowFilter: of.AllFlows()}
	if to != nil {
		request.Match = of.Match{of.Uint(of.FieldEthType, 0x0800), {Field: of.FieldIPv4Dst, Value: to.IPv4.AsSlice()}}
	}
	answers, err := call(n, request)
	for _, m := range answers {
		if part, ok := m.(*of.MultipartReply); ok {
			flows = append(flows, part.Flows...)
		}
	}
	return flows, err
}
