package domain

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestWhoTakesARouterAndWhen(t *testing.T) {
	const never = time.Minute
	zero := time.Unix(1000, 0)
	long := zero.Add(-time.Hour)
	near, far := Candidate{ID: "near", Active: true, Distance: 1}, Candidate{ID: "far", Active: true, Distance: 3}
	held := func(by string) Claim { return Claim{Controller: by, Generation: 7, Seen: long} }
	justMade := Claim{Controller: "near", Seen: zero}
	mastered := func(by string, all ...Candidate) Router {
		return Router{HasMaster: true, Claim: held(by), Candidates: all}
	}
	me := func(c Candidate) Candidate { return Candidate{"me", c.Active, c.Pinned, c.Distance} }
	for name, c := range map[string]struct {
		Router
		want time.Duration
	}{
		"a new router, by the nearest":    {Router{Candidates: []Candidate{far, me(near)}}, 0},
		"and else by the next":            {Router{Candidates: []Candidate{me(far), near}}, backoff},
		"an orphan, by its backup":        {Router{Claim: held("near"), Candidates: []Candidate{me(far), near}}, 0},
		"not while a claim is on its way": {Router{Claim: justMade, Candidates: []Candidate{me(far), near}}, claimTimeout},
		"by a standby only as the last":   {Router{Candidates: []Candidate{{ID: "me"}, far, near}}, 2 * backoff},
		"never by one that is leaving":    {Router{Candidates: []Candidate{far}}, never},
		"from one that is farther":        {Router{HasMaster: true, Claim: held("far"), Candidates: []Candidate{far, me(near)}}, backoff},
		"but not only a little farther":   {mastered("far", far, Candidate{ID: "me", Active: true, Distance: 2.6}), never},
		"from one that is drained":        {mastered("near", me(far), Candidate{ID: "near"}), backoff},
		"from one that is leaving":        {Router{HasMaster: true, Claim: held("near"), Candidates: []Candidate{me(far)}}, backoff},
		"by the one it is pinned to":      {mastered("near", Candidate{"me", true, true, 9}, near), backoff},
		"never from that one":             {mastered("far", Candidate{"far", true, true, 9}, me(near)), never},
		"never from an unknown one":       {Router{HasMaster: true, Candidates: []Candidate{me(near)}}, never},
		"anew if the router is ahead":     {Router{Generation: 8, Claim: Claim{Mine: true, Generation: 7}}, 0},
		"unless it has another master":    {Router{HasMaster: true, Generation: 8, Claim: Claim{Mine: true, Generation: 7}}, never},
	} {
		c.OrphanedAt = zero
		var after time.Duration
		for ; after < never; after += backoff / 2 {
			if verdict, _ := Decide("me", c.Router, zero, zero.Add(after)); verdict == Take {
				break
			}
		}
		if after != c.want {
			t.Errorf("%s: taken after %v, want %v", name, after, c.want)
		}
	}
}

func TestPlacementAgainstTryingAll(t *testing.T) {
	const routers, rounds = 16, 60
	optimal := 0
	for seed := range uint64(rounds) {
		random, g := rand.New(rand.NewPCG(seed, 0)), make(Graph, routers+1) // the last stands alone
		for i := range routers + 4 {
			a, cost := 1+i%(routers-1), float32(1+random.IntN(4))
			b := random.IntN(a)
			g[a], g[b] = append(g[a], Link{b, cost}), append(g[b], Link{a, cost})
		}
		var paths [routers][]Path
		for from := range paths {
			paths[from] = g.Paths(from)
		}
		worst := func(a, b, c int) (worst float32) {
			for to := range routers {
				worst = max(worst, min(paths[a][to].Cost, paths[b][to].Cost, paths[c][to].Cost))
			}
			return worst
		}
		best := float32(Unreachable)
		for i := range routers * routers * routers {
			best = min(best, worst(i%routers, i/routers%routers, i/routers/routers))
		}
		s := g.Place(g.Largest(), 3)
		got := worst(s[0].Router, s[1].Router, s[2].Router)
		if got > 2*best || got != max(s[0].Farthest, s[1].Farthest, s[2].Farthest) || s[0].Routers+s[1].Routers+s[2].Routers != routers {
			t.Errorf("seed %d: %+v leaves a router at %v, where %v is possible", seed, s, got, best)
		}
		if got == best {
			optimal++
		}
	}
	if optimal < rounds*9/10 {
		t.Errorf("only %d of %d placements are the best", optimal, rounds)
	}
	if s := (Graph{{{1, 1}}, {{0, 1}}}).Place([]int{0, 1}, 5); !slices.Equal(s, []Site{{0, 1, 0}, {1, 1, 0}}) {
		t.Errorf("more controllers than routers stand at %+v", s)
	}
}
