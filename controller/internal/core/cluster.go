package core

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/domain"
	of "meshflow/openflow"
)

// Agreed is what the controllers of a cluster have agreed on, as their store has it.
// Routers go by their first main address.
type Agreed struct {
	Until   time.Time       // when this controller's lease may end
	Peers   map[string]Peer // those that are alive, this one too
	Members []Member        // of an embedded store
	Claims  map[netip.Addr]domain.Claim
	Records map[netip.Addr][]byte
}

// A Peer is what a controller says of itself.
type Peer struct {
	Router  netip.Addr `json:"router,omitzero"` // on its machine
	Standby bool       `json:"standby,omitempty"`
}

// A Member is a controller that holds a copy of the store.
type Member struct {
	ID    string
	Votes bool
}

// Wishes are the changes that a controller asks of the store.
type Wishes struct {
	Router   netip.Addr            // on this machine
	Takes    map[netip.Addr]uint64 // with the generation that each router has seen
	Releases []netip.Addr
	Records  map[netip.Addr][]byte // of all that it masters
	Leaving  []string              // controllers that have been removed
	// Weakest is the highest ETX on the ways to the other controllers.
	Weakest float64
}

// cluster is a controller's part in one.
type cluster struct {
	Agreed
	lines   map[netip.Addr]*session // to routers, whoever masters them
	remotes map[netip.Addr]*session // routers as other masters publish them
	steady  time.Time               // since when the peers and their duties have been the same
	news    chan struct{}

	ways   map[string][]domain.Way // from each peer, in the graph of its router
	waysAt uint64                  // the number of updates when they were found
}

// mastership is how a connection stands in a cluster.
type mastership struct {
	heard      *of.MeshMaster // nil until the router has said
	orphanedAt time.Time
	generation uint64 // while it leads
	rank       int
}

func newCluster() *cluster {
	return &cluster{lines: map[netip.Addr]*session{}, remotes: map[netip.Addr]*session{}, news: make(chan struct{}, 1)}
}

// News says when an Exchange may have something new. It is for clusters only.
func (c *Core) News() <-chan struct{} { return c.cluster.news }

func (k *cluster) announce() {
	if k != nil && len(k.news) == 0 {
		k.news <- struct{}{}
	}
}

// Exchange acts on what is agreed, which it keeps, and returns what should be.
func (c *Core) Exchange(ctx context.Context, agreed Agreed) (Wishes, error) {
	return ask(ctx, c, func() (Wishes, error) {
		k, now := c.cluster, time.Now()
		if !maps.Equal(agreed.Peers, k.Peers) {
			k.steady, k.ways = now, nil
		}
		if k.Agreed = agreed; now.After(k.Until) {
			return Wishes{}, errors.New("the lease has run out")
		}
		c.follow(now)
		c.measureWays()
		w := Wishes{Takes: map[netip.Addr]uint64{}, Records: map[netip.Addr][]byte{}, Weakest: c.weakest(), Leaving: c.leaving()}
		for a, s := range k.lines {
			c.succeed(a, s, &w, now)
		}
		for a, claim := range k.Claims {
			if claim.Mine && k.lines[a] == nil {
				w.Releases = append(w.Releases, a)
			}
		}
		return w, nil
	})
}

// succeed settles who masters one router, as far as that is up to this controller.
func (c *Core) succeed(a netip.Addr, s *session, w *Wishes, now time.Time) {
	if s.local() && (!w.Router.IsValid() || a.Less(w.Router)) {
		w.Router = a
	}
	if s.heard == nil {
		return
	}
	r := domain.Router{HasMaster: s.heard.Present, Generation: s.heard.Generation, OrphanedAt: s.orphanedAt, Claim: c.cluster.Claims[a], Candidates: c.candidates(a)}
	verdict, rank := domain.Decide(c.id, r, c.cluster.steady, now)
	// A master that has been replaced carries on until its successor has reached the router.
	handingOver := !r.Claim.Mine && r.Claim.Controller != "" && r.Generation == s.generation
	if s.leading && r.Claim.Generation != s.generation && !handingOver {
		c.stepDown(s)
	}
	switch {
	case verdict == domain.Take:
		w.Takes[a] = r.Generation
	case verdict == domain.Release:
		w.Releases = append(w.Releases, a)
	case verdict == domain.Lead && !s.leading:
		s.generation = r.Claim.Generation
		s.Send(&of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleMaster, GenerationID: s.generation}})
		c.lead(s)
	case verdict == domain.Lead && s.attached && s.settled:
		if record := c.recordOf(s); record != nil {
			w.Records[a] = record
		}
	case !s.leading && rank != s.rank:
		s.rank = rank
		s.Send(&of.MeshStandby{Rank: uint8(rank)})
	}
}

// enlist files a connection under its router, once that has described itself.
func (c *Core) enlist(s *session) {
	a := s.router.Addresses[0]
	if old := c.cluster.lines[a]; old != nil && old != s {
		old.Close(errors.New("the router has connected again"))
		c.forget(old.Conn)
	}
	c.cluster.lines[a] = s
	c.cluster.announce()
	c.offerExport()
}

func (c *Core) takeMaster(s *session, m *of.MeshMaster) {
	if !m.Present && (s.heard == nil || s.heard.Present) {
		s.orphanedAt = time.Now()
	}
	if s.heard = m; s.leading && int64(m.Generation-s.generation) > 0 {
		c.stepDown(s)
	}
	c.fitPatience(s)
	c.cluster.announce()
}

func (c *Core) fitPatience(s *session) {
	s.SetQuiet(!s.leading && s.heard != nil && s.heard.Present && !slices.Contains(c.exporters, s))
}

// stepDown leaves a router as it is, to its next master.
func (c *Core) stepDown(s *session) {
	c.handOver(s)
	s.leading, s.rank = false, 0
	s.Send(&of.MeshStandby{})
	c.subscribe(s)
	c.tellWatched(s)
	c.fitPatience(s)
}

// checkLease gives up all routers when other controllers may take this one for dead.
func (c *Core) checkLease(now time.Time) {
	k := c.cluster
	if k == nil || k.Peers == nil || now.Before(k.Until) {
		return
	}
	c.log.Warn("the cluster has no quorum here: this controller masters no router, and refuses changes")
	c.emit(Event{Kind: "quorum-lost"})
	k.Peers, k.Claims, k.Records = nil, nil, nil
	for _, s := range k.lines {
		if s.leading {
			c.stepDown(s)
		}
	}
	for a := range k.remotes {
		c.dropRemote(a)
	}
}

func (c *Core) candidates(router netip.Addr) (all []domain.Candidate) {
	for id := range c.cluster.Peers {
		if duty := c.dutyOf(id); duty != dutyRemoved {
			all = append(all, domain.Candidate{ID: id, Active: duty == dutyActive, Pinned: c.assignments[router] == id, Distance: float64(c.way(id, router).Cost)})
		}
	}
	return all
}

// measureWays finds those from each controller's router, if the graph has changed.
func (c *Core) measureWays() {
	k := c.cluster
	if k.ways != nil && k.waysAt == c.update.completed {
		return
	}
	k.ways, k.waysAt = map[string][]domain.Way{}, c.update.completed
	for _, g := range c.graphs {
		links := make(domain.Graph, len(g.byIndex))
		for _, n := range g.nodes {
			for to := range n.links {
				links[n.index] = append(links[n.index], domain.Link{To: int(to.index), Cost: float32(n.advertised[to.addr]) / perfectETX})
			}
		}
		for id, peer := range k.Peers {
			if home := g.nodes[peer.Router]; home != nil {
				k.ways[id] = links.Ways(int(home.index))
			}
		}
	}
}

func (c *Core) way(controller string, to netip.Addr) domain.Way {
	ways, n := c.cluster.ways[controller], c.graphOf(to).nodes[to]
	if n == nil || int(n.index) >= len(ways) || n.graph != c.graphOf(c.cluster.Peers[controller].Router) {
		return domain.Way{Cost: domain.Unreachable}
	}
	return ways[n.index]
}

func (c *Core) weakest() (etx float64) {
	for _, peer := range c.cluster.Peers {
		etx = max(etx, float64(c.way(c.id, peer.Router).Weakest))
	}
	return etx
}
