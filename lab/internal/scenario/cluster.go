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

// A cluster is a mesh with several controllers.
type cluster struct {
	*Run
	*mesh.Mesh
	members []*member
	etcd    *mesh.Etcd // nil if the store is embedded
}

// A member is a controller of a cluster, and the router that it runs on.
type member struct {
	*mesh.Node
	id               string
	controller, etcd *mesh.Process // while they run
}

const voters = 3

// withCluster starts the routers, with the flags that each needs, and no controller yet.
func (r *Run) withCluster(ctx context.Context, g *topology.Graph, flags func(*mesh.Mesh, int) []string, run func(*cluster) error) error {
	return withMesh(ctx, g, r.Hook, func(m *mesh.Mesh) error {
		start := func(n *mesh.Node) error {
			return n.StartDaemon("meshflow", append(flags(m, slices.Index(m.Nodes, n)), "--discovery-trust", "any")...)
		}
		if err := startTogether(ctx, m, m.Nodes, start); err != nil {
			return err
		}
		if err := m.Await(ctx, 5*time.Minute, m.Converged); err != nil {
			return err
		}
		c := &cluster{Run: r, Mesh: m}
		err := run(c)
		for _, s := range c.members {
			if err != nil && ctx.Err() == nil {
				r.say("log of %s:\n%s", s.Name, s.Log())
			}
		}
		return err
	})
}

// prepare gives some routers a controller's credentials, and starts an external store on the first three.
func (c *cluster) prepare(nodes ...int) (err error) {
	var hosts []*mesh.Node
	for _, node := range nodes {
		c.members = append(c.members, &member{Node: c.Nodes[node]})
		hosts = append(hosts, c.Nodes[node])
	}
	for _, n := range hosts[1:] {
		name := filepath.Base(n.ControllerDir())
		if _, err := n.RunController("keys", "--controller", "--data-dir", hosts[0].ControllerDir(), "--out", c.Dir, name); err != nil {
			return err
		}
	}
	if c.Etcd {
		c.etcd, err = c.NewEtcd(hosts[:voters])
	}
	return cmp.Or(err, c.startEtcd())
}

func (c *cluster) startEtcd() (err error) {
	for _, s := range c.members[:voters] {
		if c.etcd != nil && s.etcd == nil && err == nil {
			s.etcd, err = c.etcd.Start(s.Node)
		}
	}
	return err
}

// start runs a member's controller. It is told of no other: they find each other by beacons.
func (c *cluster) start(ctx context.Context, s *member, flags ...string) (err error) {
	if c.etcd != nil {
		flags = append(flags, c.etcd.Flags()...)
	}
	s.controller, err = s.StartController(flags...)
	if err != nil {
		return err
	}
	return cmp.Or(c.startEtcd(), c.Await(ctx, time.Minute, func() error {
		id, err := os.ReadFile(filepath.Join(s.ControllerDir(), "id"))
		s.id = strings.TrimSpace(string(id))
		return err
	}))
}

// startAll starts some members' controllers, and waits until they have shared out the routers.
func (c *cluster) startAll(ctx context.Context, members ...*member) error {
	if err := forEach(members, func(s *member) error { return c.start(ctx, s) }); err != nil {
		return err
	}
	return c.awaitAssignment(ctx, members...)
}

// signal sends a signal to a controller, and to the member of an external store on its machine.
func (s *member) signal(signal syscall.Signal) {
	for _, p := range without([]*mesh.Process{s.controller, s.etcd}, nil) {
		if signal == syscall.SIGKILL {
			kill(p)
			s.controller, s.etcd = nil, nil
		} else {
			_ = p.Signal(signal) // Await notices one that has ended
		}
	}
}

func (s *member) api(method, path string, body, answer any) error {
	return s.API(method, "/api/v1/"+path, body, answer)
}

// setMode makes another controller "active" or "standby".
func (s *member) setMode(other *member, mode string) error {
	return s.api(http.MethodPut, "cluster/controllers/"+other.id, map[string]string{"duty": mode}, nil)
}

// count returns how many controllers are alive, and how many vote.
func (s *member) count() (alive, voting int, err error) {
	var view struct {
		Quorum      bool
		Controllers []struct {
			Alive bool
			Store string
		}
	}
	err = s.api(http.MethodGet, "cluster", nil, &view)
	for _, ctl := range view.Controllers {
		if ctl.Alive && view.Quorum {
			alive++
		}
		if ctl.Store == "voter" {
			voting++
		}
	}
	return alive, voting, err
}

var errTwoMasters = errors.New("a router has two masters")

// masterOf asks a router for the ids of its master and its backup. Both may be empty.
func masterOf(n *mesh.Node) (master, backup string, _ error) {
	statuses, err := n.ControllerStatuses()
	for _, c := range statuses {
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
func (c *cluster) domain(s *member) []*mesh.Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *mesh.Node) bool {
		master, _, _ := masterOf(n)
		return master != s.id
	})
}

// awaitAssignment waits until each router has one of the nearest active controllers as its master, a backup, and all its flows.
func (c *cluster) awaitAssignment(ctx context.Context, active ...*member) error {
	hops := map[string][]int{}
	for _, s := range active {
		hops[s.id] = c.Graph.Hops(slices.Index(c.Nodes, s.Node))
	}
	return c.Await(ctx, 2*time.Minute, func() error {
		mastered := map[string]int{}
		for i, n := range c.Nodes {
			master, backup, err := masterOf(n)
			mastered[master]++
			if err != nil || hops[master] == nil || backup == "" && len(active) > 1 {
				return cmp.Or(err, fmt.Errorf("%s has the master %q and the backup %q", n.Name, master, backup))
			}
			// Costs differ a little from hops where the scenario has changed them.
			nearer := func(s *member) bool { return hops[s.id][i]+2 < hops[master][i] || s.Node == n && s.id != master }
			if at := slices.IndexFunc(active, nearer); at >= 0 {
				return fmt.Errorf("%s is much nearer to the controller on %s than to its master", n.Name, active[at].Name)
			}
		}
		return forEach(active, func(s *member) error {
			if _, voting, err := s.count(); err != nil || c.etcd == nil && len(active) >= voters && voting != voters {
				return cmp.Or(err, fmt.Errorf("%s knows of %d voters", s.Name, voting))
			}
			return wrap(s.Name, cmp.Or(s.Controls(mastered[s.id]), SeesTrueGraph(s.Node, c.Mesh)))
		})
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

// flowsOf returns a router's flows for one destination, or all its flows if to is nil.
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
