package domain

import (
	"math"
	"slices"

	"meshflow/controller/internal/frontier"
)

// Unreachable is the distance where no way leads.
const Unreachable = math.MaxFloat32

// A Graph lists each router's links.
type Graph [][]Link

// A Link leads to a router.
type Link struct {
	To   int
	Cost float32
}

// A Way is the cheapest from one router to another.
type Way struct {
	Cost    float32
	Weakest float32 // the cost of its dearest link
}

// Ways returns those from one router to each.
func (g Graph) Ways(from int) []Way {
	ways := slices.Repeat([]Way{{Cost: Unreachable}}, len(g))
	ways[from].Cost = 0
	for next := (frontier.Queue[Link]{{To: from}}); len(next) > 0; {
		at := next.Take()
		if at.Cost > ways[at.To].Cost {
			continue
		}
		for _, l := range g[at.To] {
			if cost := at.Cost + l.Cost; cost < ways[l.To].Cost {
				ways[l.To] = Way{cost, max(ways[at.To].Weakest, l.Cost)}
				next.Add(Link{l.To, cost})
			}
		}
	}
	return ways
}

// Before orders links by cost.
func (l Link) Before(other Link) bool { return l.Cost < other.Cost }

// Largest returns the routers of the largest part that hangs together.
func (g Graph) Largest() (largest []int) {
	seen := make([]bool, len(g))
	for first := range g {
		if seen[first] {
			continue
		}
		part := []int{first}
		seen[first] = true
		for i := 0; i < len(part); i++ {
			for _, l := range g[part[i]] {
				if !seen[l.To] {
					part, seen[l.To] = append(part, l.To), true
				}
			}
		}
		if len(part) > len(largest) {
			largest = part
		}
	}
	slices.Sort(largest)
	return largest
}
