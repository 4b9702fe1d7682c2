package scenario

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
)

const (
	// Datagrams of these sizes leave a theatre's links below the threshold, and take them past it.
	lightSize, heavySize = 200, 1200
	switches             = 20
	joinLimitMs          = 100
)

// An act is one use of a show.
type act struct {
	name, mode   string
	groups, size int
	run          func(*show, context.Context) error
}

func multicast(ctx context.Context, r *Run) error {
	r.summary = fmt.Sprintf("%d switches each way and a killed controller lose and repeat no packet, also among legacy routers", switches)
	for _, stage := range []struct {
		legacy []int
		cutOff int
		start  func(*theatre, context.Context) error
		acts   []act
	}{
		{nil, 0, (*theatre).startController, []act{
			{"unicast", "unicast", 1, heavySize, (*show).byUnicast},
			{"tree", "tree", 1, heavySize, (*show).onTree},
			{"adaptive_light", "adaptive", 1, lightSize, (*show).byUnicast},
			{"adaptive_heavy", "adaptive", 1, heavySize, (*show).mostlyOnTree},
			{"ten_groups", "tree", 10, heavySize, (*show).share},
			{"cut", "tree", 1, heavySize, (*show).mend},
			{"switching", "unicast", 1, heavySize, (*show).strain},
		}},
		// No tree can reach n25, whose two neighbours are legacy routers.
		{[]int{7, 8, 20, 24}, 1, (*theatre).startController, []act{{"legacy", "unicast", 1, heavySize, (*show).strain}}},
		{nil, 0, (*theatre).startCluster, []act{{"cluster", "unicast", 1, heavySize, (*show).succeed}}},
	} {
		if err := r.withTheatre(ctx, stage.legacy, stage.cutOff, func(t *theatre) error {
			if err := stage.start(t, ctx); err != nil {
				return err
			}
			return t.perform(ctx, stage.acts...)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (t *theatre) perform(ctx context.Context, acts ...act) error {
	for _, a := range acts {
		t.name = a.name + "_"
		if err := t.withShow(ctx, a.mode, a.groups, a.size, func(s *show) error { return a.run(s, ctx) }); err != nil {
			return fmt.Errorf("%s: %w", a.name, err)
		}
		if t.controller != nil {
			if err := t.clear(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// clear returns when the groups of the last act have no receivers, and no branches wait for their return.
func (t *theatre) clear(ctx context.Context) error {
	forbid := func(family string) error {
		return t.host.API(http.MethodDelete, "/api/v1/multicast-rules/"+family, nil, nil)
	}
	return cmp.Or(forbid("0"), forbid("1"), t.Await(ctx, time.Minute, func() error {
		var view struct {
			Groups []struct{ Receivers []netip.Addr }
		}
		err := t.host.API(http.MethodGet, "/api/v1/multicast", nil, &view)
		for _, g := range view.Groups {
			if len(g.Receivers) > 0 {
				return fmt.Errorf("%v have not left", g.Receivers)
			}
		}
		return err
	}))
}

func (s *show) judgeJoins(limitMs float64) {
	var delays samples
	for _, l := range s.listeners {
		delays = append(delays, 1000*l.Heard().JoinDelay.Seconds())
	}
	s.spread(s.name+"join_delay_ms", delays)
	s.require(slices.Max(delays) <= limitMs, "%sjoin_delay_ms reaches %.0f, above %v", s.name, slices.Max(delays), limitMs)
}

// judgeStream pauses the show.
func (s *show) judgeStream(ctx context.Context, after string) error {
	sum, err := s.tally(ctx)
	s.figure(s.name+after+"packets_received", sum.Received)
	s.figure(s.name+after+"packets_lost", sum.Missing)
	s.figure(s.name+after+"duplicates", sum.Duplicates)
	s.require(sum.Missing+sum.Duplicates == 0, "%s%s: %d packets were lost, and %d came twice", s.name, after, sum.Missing, sum.Duplicates)
	return err
}

func (s *show) onTree(ctx context.Context) error    { return s.measure(ctx, len(s.receivers), 1) }
func (s *show) byUnicast(ctx context.Context) error { return s.measure(ctx, 0, len(s.receivers)) }

// mostlyOnTree allows for receivers whose copies share no full link. One may then share a link with the tree.
func (s *show) mostlyOnTree(ctx context.Context) error { return s.measure(ctx, len(s.receivers)/2, 4) }

// measure reports what a mode costs. With no receiver expected on a tree, none may be.
func (s *show) measure(ctx context.Context, leastOnTree, mostCopies int) error {
	s.judgeJoins(joinLimitMs)
	if err := mesh.Pause(ctx, 3*time.Second); err != nil { // long enough for a tree to come
		return err
	}
	flows, _, err := s.treeFlows(ctx)
	s.figure(s.name+"rules_in_both_families", flows)
	for _, cast := range s.casts {
		state, err1 := s.source.Multicast()
		perLink, err2 := s.copies(ctx, cast)
		if err = cmp.Or(err, err1, err2); err != nil {
			return err
		}
		family, frames := map[bool]string{true: "ipv4", false: "ipv6"}[cast.Group.Is4()], 0
		for _, copies := range perLink {
			frames += copies
		}
		s.figure(s.name+family+"_frames_per_packet", frames)
		s.figure(s.name+family+"_most_on_one_link", slices.Max(perLink))
		onTree := state.Modes(cast.Group)["tree"]
		s.figure(s.name+family+"_receivers_on_the_tree", onTree)
		s.require(onTree >= leastOnTree && (leastOnTree > 0 || onTree == 0), "%s%s: %d receivers are on a tree", s.name, family, onTree)
		s.require(slices.Max(perLink) <= mostCopies, "%s%s: a link carries a packet %d times", s.name, family, slices.Max(perLink))
	}
	return s.judgeStream(ctx, "")
}

// share finds that the groups of each family have one tree, and no router more than its one flow.
func (s *show) share(ctx context.Context) error {
	if err := cmp.Or(s.await(ctx, true), mesh.Pause(ctx, 3*time.Second)); err != nil {
		return err
	}
	flows, trees, err := s.treeFlows(ctx)
	s.figure(s.name+"rules_in_both_families", flows)
	s.require(trees == 2, "%d groups of two families use %d trees", len(s.groups), trees)
	return cmp.Or(err, s.judgeStream(ctx, ""))
}

// mend cuts the first link of the tree.
func (s *show) mend(ctx context.Context) error {
	var view struct {
		Trees []struct{ Links [][2]netip.Addr }
	}
	if err := cmp.Or(s.await(ctx, true), s.host.API(http.MethodGet, "/api/v1/multicast", nil, &view)); err != nil {
		return err
	}
	next := s.Nodes[slices.IndexFunc(s.Nodes, func(n *mesh.Node) bool { return slices.Contains(n.Addresses(), view.Trees[0].Links[0][1]) })]
	if err := cmp.Or(s.SetCut(s.source, next, true), mesh.Pause(ctx, 3*time.Second), s.await(ctx, true), s.pause(ctx)); err != nil {
		return err
	}
	var gaps samples
	for _, l := range s.listeners {
		gaps = append(gaps, float64(l.Heard().Missing)*s.interval.Seconds())
	}
	s.spread(s.name+"gap_s", gaps)
	s.require(slices.Max(gaps) <= 1, "a cut link stops a group for %.2f s", slices.Max(gaps))
	return cmp.Or(s.SetCut(s.source, next, false), s.Await(ctx, 2*time.Minute, func() error { return SeesTrueGraph(s.host, s.Mesh) }))
}

// switchAndKill forces the groups onto a tree and off it, and then kills the controller while they are on one.
func (s *show) switchAndKill(ctx context.Context) error {
	force := func(mode string) error {
		return cmp.Or(s.host.AllowGroups(mode, castLimit), s.await(ctx, mode == "tree"), mesh.Pause(ctx, 100*time.Millisecond))
	}
	for round := range switches {
		err := cmp.Or(force("tree"), force("unicast"))
		if round%5 == 0 && err == nil { // else the next tree finds the last one's flows
			_, _, err = s.treeFlows(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := cmp.Or(s.judgeStream(ctx, ""), s.play(ctx, 0), force("tree")); err != nil {
		return err
	}
	_ = s.controller.End(syscall.SIGKILL) // which reports the signal
	s.controller = nil
	return nil
}

// succeed has the groups cross three domains, and stay on their tree under the sender's next master.
func (s *show) succeed(ctx context.Context) error {
	const orphanGrace = 10 * time.Second
	s.judgeJoins(5 * joinLimitMs) // the news passes the store
	if err := s.switchAndKill(ctx); err != nil {
		return err
	}
	return cmp.Or(mesh.Pause(ctx, 2*orphanGrace), s.await(ctx, true), s.judgeStream(ctx, "and_controller_killed_"))
}

func (s *show) strain(ctx context.Context) error {
	s.judgeJoins(joinLimitMs)
	if err := s.switchAndKill(ctx); err != nil {
		return err
	}
	return cmp.Or(s.Await(ctx, time.Minute, func() error {
		if flows, err := mesh.TreeFlows(s.programmable...); err != nil || flows > 0 {
			return cmp.Or(err, fmt.Errorf("%d flows of trees outlast the controller", flows))
		}
		return s.source.Serves(map[string]int{"kept": len(s.receivers)}, s.groups...)
	}), mesh.Pause(ctx, time.Second), s.judgeStream(ctx, "and_controller_killed_"))
}
