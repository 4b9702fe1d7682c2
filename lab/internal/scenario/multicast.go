package scenario

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

const (
	// Datagrams of these sizes keep the grid's links below the threshold of adaptive mode, and take them past it.
	lightSize, heavySize = 200, 1200
	switches             = 20
	joinLimitMs          = 100
)

// A multicastCase is one session, and the checks that run on it.
type multicastCase struct {
	name, mode   string
	groups, size int
	run          func(*session, context.Context) error
}

func multicast(ctx context.Context, r *Run) error {
	r.summarize("%d switches each way and a killed controller lose and repeat no packet, also among legacy routers", switches)
	for _, setup := range []struct {
		legacy  []int
		offTree int
		start   func(*multicastGrid, context.Context) error
		cases   []multicastCase
	}{
		{nil, 0, (*multicastGrid).startController, []multicastCase{
			{"unicast", "unicast", 1, heavySize, (*session).byUnicast},
			{"tree", "tree", 1, heavySize, (*session).onTree},
			{"adaptive_light", "adaptive", 1, lightSize, (*session).byUnicast},
			{"adaptive_heavy", "adaptive", 1, heavySize, (*session).mostlyOnTree},
			{"ten_groups", "tree", 10, heavySize, (*session).checkSharedTree},
			{"cut", "tree", 1, heavySize, (*session).cutTree},
			{"switching", "unicast", 1, heavySize, (*session).fallBackToUnicast},
		}},
		// No tree can reach n25, whose two neighbours are legacy routers.
		{[]int{7, 8, 20, 24}, 1, (*multicastGrid).startController, []multicastCase{
			{"legacy", "unicast", 1, heavySize, (*session).fallBackToUnicast},
		}},
		{nil, 0, (*multicastGrid).startCluster, []multicastCase{{"cluster", "unicast", 1, heavySize, (*session).failOverInCluster}}},
	} {
		if err := r.withMulticastGrid(ctx, setup.legacy, setup.offTree, func(t *multicastGrid) error {
			if err := setup.start(t, ctx); err != nil {
				return err
			}
			return forEach(setup.cases, func(c multicastCase) error { return wrap(c.name, t.runCase(ctx, c)) })
		}); err != nil {
			return err
		}
	}
	return nil
}

func (t *multicastGrid) runCase(ctx context.Context, c multicastCase) error {
	t.name = c.name + "_"
	err := t.withSession(ctx, c.mode, c.groups, c.size, func(s *session) error { return c.run(s, ctx) })
	if err != nil || t.controller == nil {
		return err
	}
	return t.clear(ctx)
}

// clear deletes the multicast rules, so that no tree is kept for a group's return, and waits until all receivers have left.
func (t *multicastGrid) clear(ctx context.Context) error {
	deleteRule := func(family string) error {
		return t.host.API(http.MethodDelete, "/api/v1/multicast-rules/"+family, nil, nil)
	}
	return cmp.Or(deleteRule("0"), deleteRule("1"), t.Await(ctx, time.Minute, func() error {
		view, err := t.controllerState()
		for _, g := range view.Groups {
			if len(g.Receivers) > 0 {
				return fmt.Errorf("%v have not left", g.Receivers)
			}
		}
		return err
	}))
}

func (s *session) checkJoins(limitMs float64) {
	var delays samples
	for _, l := range s.listeners {
		delays = append(delays, 1000*l.ReceiveStats().JoinDelay.Seconds())
	}
	s.spread(s.name+"join_delay_ms", delays)
	s.require(slices.Max(delays) <= limitMs, "%sjoin_delay_ms reaches %.0f, above %v", s.name, slices.Max(delays), limitMs)
}

// checkStream pauses the session, and requires that no packet was lost or duplicated.
func (s *session) checkStream(ctx context.Context, after string) error {
	err := s.pause(ctx)
	var sum load.ReceiveStats
	for _, l := range s.listeners {
		h := l.ReceiveStats()
		sum.Received += h.Received
		sum.Missing += h.Missing
		sum.Duplicates += h.Duplicates
	}
	s.figure(s.name+after+"packets_received", sum.Received)
	s.figure(s.name+after+"packets_lost", sum.Missing)
	s.figure(s.name+after+"duplicates", sum.Duplicates)
	s.require(sum.Missing+sum.Duplicates == 0, "%s%s: %d packets were lost, and %d came twice", s.name, after, sum.Missing, sum.Duplicates)
	return err
}

func (s *session) onTree(ctx context.Context) error    { return s.measure(ctx, len(s.receivers), 1) }
func (s *session) byUnicast(ctx context.Context) error { return s.measure(ctx, 0, len(s.receivers)) }

// mostlyOnTree allows for receivers whose copies share no full link. One may then share a link with the tree.
func (s *session) mostlyOnTree(ctx context.Context) error {
	return s.measure(ctx, len(s.receivers)/2, 4)
}

// measure reports what a mode costs. With no receiver expected on a tree, none may be.
func (s *session) measure(ctx context.Context, leastOnTree, mostCopies int) error {
	s.checkJoins(joinLimitMs)
	if err := mesh.Pause(ctx, 3*time.Second); err != nil { // long enough for a tree to come
		return err
	}
	flows, _, err := s.treeFlows(ctx)
	s.figure(s.name+"rules_in_both_families", flows)
	for _, sender := range s.senders {
		state, err1 := s.source.Multicast()
		perLink, err2 := s.copies(ctx, sender)
		if err := cmp.Or(err, err1, err2); err != nil {
			return err
		}
		family := either(sender.Group.Is4(), "ipv4", "ipv6")
		frames := 0
		for _, copies := range perLink {
			frames += copies
		}
		s.figure(s.name+family+"_frames_per_packet", frames)
		s.figure(s.name+family+"_most_on_one_link", slices.Max(perLink))
		onTree := state.Modes(sender.Group)["tree"]
		s.figure(s.name+family+"_receivers_on_the_tree", onTree)
		s.require(onTree >= leastOnTree && (leastOnTree > 0 || onTree == 0), "%s%s: %d receivers are on a tree", s.name, family, onTree)
		s.require(slices.Max(perLink) <= mostCopies, "%s%s: a link carries a packet %d times", s.name, family, slices.Max(perLink))
	}
	return s.checkStream(ctx, "")
}

// checkSharedTree requires that the groups of each family share one tree, with one flow in each router.
func (s *session) checkSharedTree(ctx context.Context) error {
	if err := cmp.Or(s.await(ctx, true), mesh.Pause(ctx, 3*time.Second)); err != nil {
		return err
	}
	flows, trees, err := s.treeFlows(ctx)
	s.figure(s.name+"rules_in_both_families", flows)
	s.require(trees == 2, "%d groups of two families use %d trees", len(s.groups), trees)
	return cmp.Or(err, s.checkStream(ctx, ""))
}

// cutTree cuts the first link of the tree, and measures the gap.
func (s *session) cutTree(ctx context.Context) error {
	err1 := s.await(ctx, true)
	view, err2 := s.controllerState()
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	next := s.Nodes[nodeIndex(s.Mesh, view.Trees[0].Links[0][1])]
	if err := cmp.Or(s.SetCut(s.source, next, true), mesh.Pause(ctx, 3*time.Second), s.await(ctx, true), s.pause(ctx)); err != nil {
		return err
	}
	var gaps samples
	for _, l := range s.listeners {
		gaps = append(gaps, float64(l.ReceiveStats().Missing)*s.interval.Seconds())
	}
	s.spread(s.name+"gap_s", gaps)
	s.require(slices.Max(gaps) <= 1, "a cut link stops a group for %.2f s", slices.Max(gaps))
	return cmp.Or(s.SetCut(s.source, next, false), s.Await(ctx, 2*time.Minute, func() error { return SeesTrueGraph(s.host, s.Mesh) }))
}

// switchAndKill forces the groups onto a tree and off it, and then kills the controller while they are on one.
func (s *session) switchAndKill(ctx context.Context) error {
	force := func(mode string) error {
		return cmp.Or(s.host.AllowGroups(mode, multicastRateLimit), s.await(ctx, mode == "tree"), mesh.Pause(ctx, 100*time.Millisecond))
	}
	for round := range switches {
		err := cmp.Or(force("tree"), force("unicast"))
		if round%5 == 0 && err == nil { // in the other rounds, the next tree reuses the last one's flows
			_, _, err = s.treeFlows(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := cmp.Or(s.checkStream(ctx, ""), s.play(ctx, 0), force("tree")); err != nil {
		return err
	}
	kill(s.controller)
	s.controller = nil
	return nil
}

// failOverInCluster requires that groups which cross three domains stay on their tree under the sender's next master.
func (s *session) failOverInCluster(ctx context.Context) error {
	const gracePeriod = 10 * time.Second
	s.checkJoins(5 * joinLimitMs) // a join passes through the store
	if err := s.switchAndKill(ctx); err != nil {
		return err
	}
	return cmp.Or(mesh.Pause(ctx, 2*gracePeriod), s.await(ctx, true), s.checkStream(ctx, "and_controller_killed_"))
}

// fallBackToUnicast requires that the groups go on by unicast copies once the only controller is killed.
func (s *session) fallBackToUnicast(ctx context.Context) error {
	s.checkJoins(joinLimitMs)
	if err := s.switchAndKill(ctx); err != nil {
		return err
	}
	return cmp.Or(s.Await(ctx, time.Minute, func() error {
		flows, err := mesh.TreeFlows(s.programmable...)
		served := s.source.Serves(map[string]int{"kept": len(s.receivers)}, s.groups...)
		return cmp.Or(err, expect(flows == 0, "%d flows of trees outlast the controller", flows), served)
	}), mesh.Pause(ctx, time.Second), s.checkStream(ctx, "and_controller_killed_"))
}
