package domain

import (
	"math"
	"slices"

	"meshflow/internal/pqueue"
)

// Unreachable is the distance to a router without a path.
const Unreachable = math.MaxFloat32

// A Graph lists each router's links.
type Graph [][]Link

// A Link leads to a router.
type Link struct {
	To   int
	Cost float32
}

// A Path is the shortest from one router to another.
type Path struct {
	Cost    float32
	Weakest float32 // the cost of its worst link
}

// Paths returns the shortest path from one router to each.
func (g Graph) Paths(from int) []Path {
	paths := slices.Repeat([]Path{{Cost: Unreachable}}, len(g))
	paths[from].Cost = 0
	queue := pqueue.Queue[Link]{Items: []Link{{To: from}}}
	for queue.Len() > 0 {
		at := queue.Pop()
		if at.Cost > paths[at.To].Cost {
			continue
		}
		for _, l := range g[at.To] {
			if cost := at.Cost + l.Cost; cost < paths[l.To].Cost {
				paths[l.To] = Path{cost, max(paths[at.To].Weakest, l.Cost)}
				queue.Push(Link{l.To, cost})
			}
		}
	}
	return paths
}

// Before orders links by cost.
func (l Link) Before(other Link) bool { return l.Cost < other.Cost }

// Largest returns the routers of the largest connected component.
func (g Graph) Largest() (largest []int) {
	seen := make([]bool, len(g))
	for first := range g {
		if seen[first] {
			continue
		}
		component := []int{first}
		seen[first] = true
		for i := 0; i < len(component); i++ {
			for _, l := range g[component[i]] {
				if !seen[l.To] {
					seen[l.To] = true
					component = append(component, l.To)
				}
			}
		}
		if len(component) > len(largest) {
			largest = component
		}
	}
	slices.Sort(largest)
	return largest
}
