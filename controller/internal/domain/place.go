package domain

import (
	"cmp"
	"slices"
)

// A Site is where a controller should run.
type Site struct {
	Router   int
	Routers  int // in its domain
	Farthest float32
}

// Place chooses up to k sites among connected routers, such that
// the worst distance to the nearest site is small, and secondly the mean.
//
// The best choice is NP-hard to find. Taking the farthest router again and again
// (Gonzalez, 1985) is at most twice as bad; from several such starts, sites then move while that helps.
func (g Graph) Place(routers []int, k int) []Site {
	distances := make(distanceTable, len(routers))
	for i, from := range routers {
		paths := g.Paths(from)
		distances[i] = make([]float32, len(routers))
		for j, to := range routers {
			distances[i][j] = paths[to].Cost
		}
	}
	const effort = 1 << 24
	var best []int
	starts := min(len(routers), 32, max(2, effort/len(routers)/len(routers)))
	for start := range starts {
		sites := distances.improve(distances.farthestFirst(start*len(routers)/starts, min(k, len(routers))))
		if best == nil || scoreOf(distances.nearest(sites), nil).before(scoreOf(distances.nearest(best), nil)) {
			best = sites
		}
	}
	slices.Sort(best)
	sites := make([]Site, len(best))
	for to := range routers {
		site := slices.MinFunc(best, func(a, b int) int { return cmp.Compare(distances[a][to], distances[b][to]) })
		s := &sites[slices.Index(best, site)]
		*s = Site{routers[site], s.Routers + 1, max(s.Farthest, distances[site][to])}
	}
	return sites
}

// A distanceTable holds the distance between any two routers.
type distanceTable [][]float32

// nearest returns each router's distance to its nearest site.
func (t distanceTable) nearest(sites []int) []float32 {
	least := slices.Repeat([]float32{Unreachable}, len(t))
	for _, site := range sites {
		for to, d := range t[site] {
			least[to] = min(least[to], d)
		}
	}
	return least
}

func (t distanceTable) farthestFirst(first, k int) []int {
	sites := []int{first}
	for len(sites) < k {
		least := t.nearest(sites)
		sites = append(sites, slices.Index(least, slices.Max(least)))
	}
	return sites
}

// A score also counts the routers at the worst distance, so that a search can make progress before the worst distance falls.
type score struct {
	worst float32
	count int
	sum   float64
}

func (r score) before(other score) bool {
	return cmp.Or(cmp.Compare(r.worst, other.worst), cmp.Compare(r.count, other.count), cmp.Compare(r.sum, other.sum)) < 0
}

// scoreOf takes the distances to some sites, and those to one more if there is one.
func scoreOf(least, more []float32) (r score) {
	for to, d := range least {
		if more != nil && more[to] < d {
			d = more[to]
		}
		r.sum += float64(d)
		if d > r.worst {
			r.worst, r.count = d, 1
		} else if d == r.worst {
			r.count++
		}
	}
	return r
}

// improve moves one site at a time to where it does most good.
func (t distanceTable) improve(sites []int) []int {
	best := scoreOf(t.nearest(sites), nil)
	for moved := true; moved; {
		moved = false
		for i := range sites {
			others := t.nearest(slices.Delete(slices.Clone(sites), i, i+1))
			for site := range t {
				if r := scoreOf(others, t[site]); r.before(best) {
					best, sites[i] = r, site
					moved = true
				}
			}
		}
	}
	return sites
}
