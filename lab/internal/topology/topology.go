// Package topology describes the nodes and links of a lab mesh.
package topology

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"

	"meshflow/internal/netjson"
	"meshflow/internal/textfile"
)

// MaxNodes bounds a graph.
const MaxNodes = netjson.MaxNodes

// Graph is a mesh. Nodes are known by their index.
type Graph struct {
	Names []string
	Links []Link
}

// A Link joins two nodes, and delivers some share of broadcast frames each way.
type Link = netjson.Link

// Parse reads line:N, grid:WxH, random:N[:SEED], or the path of a NetJSON file.
func Parse(spec string) (*Graph, error) {
	kind, rest, _ := strings.Cut(strings.ToLower(strings.TrimSpace(spec)), ":")
	var n []int
	for field := range strings.FieldsFuncSeq(rest, func(r rune) bool { return r == 'x' || r == ':' }) {
		v, _ := strconv.Atoi(field) // zero is refused below
		n = append(n, v)
	}
	valid := len(n) > 0 && n[0] > 0 && n[0] <= MaxNodes
	switch {
	case kind == "line" && valid && len(n) == 1:
		return Grid(n[0], 1), nil
	case kind == "grid" && valid && len(n) == 2 && n[1] > 0 && n[1] <= MaxNodes/n[0]:
		return Grid(n[0], n[1]), nil
	case kind == "random" && valid && len(n) <= 2:
		return Random(n[0], uint64(append(n, 1)[1])), nil
	}
	text, err := textfile.Read(spec, netjson.MaxSize)
	if errors.Is(err, os.ErrNotExist) {
		const forms = "line:N, grid:WxH or random:N[:SEED]"
		return nil, fmt.Errorf("topology %q is neither a NetJSON file nor %s with 1 to %d nodes", spec, forms, MaxNodes)
	} else if err != nil {
		return nil, err
	}
	names, links, err := netjson.Parse(spec, text)
	return &Graph{names, links}, err
}

// New returns nodes n1 to nN, with a lossless link for each pair of node numbers.
func New(nodes int, pairs ...[2]int) *Graph {
	g := new(Graph)
	for i := range nodes {
		g.Names = append(g.Names, fmt.Sprint("n", i+1))
	}
	for _, p := range pairs {
		g.join(p[0]-1, p[1]-1)
	}
	return g
}

func (g *Graph) join(a, b int) { g.Links = append(g.Links, Link{A: a, B: b, AtoB: 1, BtoA: 1}) }

// Grid numbers its nodes row by row.
func Grid(width, height int) *Graph {
	g := New(width * height)
	for i := range g.Names {
		if i%width > 0 {
			g.join(i-1, i)
		}
		if i >= width {
			g.join(i-width, i)
		}
	}
	return g
}

// Random scatters nodes over a square. Each has links to about four others, and at
// least to the nearest of the nodes before it, so the mesh is connected.
func Random(nodes int, seed uint64) *Graph {
	g, r := New(nodes), rand.New(rand.NewPCG(seed, 0))
	reach := math.Sqrt(4 / (math.Pi * float64(nodes)))
	var x, y []float64
	for i := range nodes {
		x, y = append(x, r.Float64()), append(y, r.Float64())
		distances := make([]float64, i)
		for j := range i {
			distances[j] = math.Hypot(x[i]-x[j], y[i]-y[j])
		}
		limit := reach
		if i > 0 {
			limit = max(reach, slices.Min(distances))
		}
		for j, d := range distances {
			if d <= limit {
				g.join(j, i)
			}
		}
	}
	return g
}

// Hops returns the distance over usable links from one node to each, or -1.
func (g *Graph) Hops(from int) []int {
	adjacent := make([][]int, len(g.Names))
	for _, l := range g.Links {
		if l.Usable() {
			adjacent[l.A], adjacent[l.B] = append(adjacent[l.A], l.B), append(adjacent[l.B], l.A)
		}
	}
	hops := slices.Repeat([]int{-1}, len(g.Names))
	hops[from] = 0
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		for _, next := range adjacent[queue[0]] {
			if hops[next] < 0 {
				hops[next] = hops[queue[0]] + 1
				queue = append(queue, next)
			}
		}
	}
	return hops
}
