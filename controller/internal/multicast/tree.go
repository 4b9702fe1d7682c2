package multicast

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"meshflow/controller/internal/frontier"
)

// A Tree carries groups from any of its routers to those that deliver. Its JSON passes between controllers.
type Tree struct {
	ID       netip.Addr            `json:"id"` // zero if there is none
	Groups   []netip.Addr          `json:"groups"`
	Branches map[netip.Addr]Branch `json:"branches"`
}

// A Branch is one router's part. It sends to each port behind which a router delivers.
type Branch struct {
	Delivers bool     `json:"d,omitempty"`
	Ports    []uint16 `json:"p,omitempty"`
}

func (b Branch) equal(other Branch) bool {
	return b.Delivers == other.Delivers && slices.Equal(b.Ports, other.Ports)
}

// holds reports whether all of another's branches are its own.
func (t Tree) holds(part Tree) bool {
	for at, b := range part.Branches {
		if own, ok := t.Branches[at]; !ok || !own.equal(b) {
			return false
		}
	}
	return true
}

// reported returns the trees as they stand in the routers, by id.
func (m *Mesh) reported() map[netip.Addr]Tree {
	trees := map[netip.Addr]Tree{}
	for at, r := range m.Routers {
		for _, b := range r.Branches {
			if b.Tree.BitLen() != at.BitLen() {
				continue
			}
			if trees[b.Tree].Branches == nil {
				trees[b.Tree] = Tree{ID: b.Tree, Branches: map[netip.Addr]Branch{}}
			}
			trees[b.Tree].Branches[at] = Branch{b.Delivers, b.Ports}
		}
	}
	return trees
}

// walk visits each link that a router's packets take on a tree, and that ends at a branch.
func (m *Mesh) walk(t Tree, sender netip.Addr, visit func(from, to netip.Addr)) {
	seen := map[netip.Addr]bool{sender: true}
	for queue := []netip.Addr{sender}; len(queue) > 0; queue = queue[1:] {
		for _, port := range t.Branches[queue[0]].Ports {
			next, linked := m.behind(queue[0], port)
			if _, branches := t.Branches[next]; linked && branches && !seen[next] {
				seen[next], queue = true, append(queue, next)
				visit(queue[0], next)
			}
		}
	}
}

// reach returns the routers that deliver what a sender puts on a tree.
func (m *Mesh) reach(t Tree, sender netip.Addr) map[netip.Addr]bool {
	reached := map[netip.Addr]bool{}
	m.walk(t, sender, func(_, to netip.Addr) {
		if t.Branches[to].Delivers {
			reached[to] = true
		}
	})
	return reached
}

// cost is the sum of ETX, and infinite for a tree with a broken link.
func (m *Mesh) cost(t Tree) (sum float64) {
	for at, b := range t.Branches {
		for _, port := range b.Ports {
			next, linked := m.behind(at, port)
			if !linked {
				return math.Inf(1)
			}
			sum += m.Routers[at].Links[next].ETX
		}
	}
	return sum
}

// span joins the nearest of some routers to the tree, again and again (Takahashi and Matsuyama).
// It returns each router's way to the root, which has none.
func (m *Mesh) span(root netip.Addr, ends map[netip.Addr]bool, usable func(netip.Addr) bool, limit int) map[netip.Addr]netip.Addr {
	parents, via, distance := map[netip.Addr]netip.Addr{root: {}}, map[netip.Addr]netip.Addr{}, map[netip.Addr]float64{root: 0}
	pending := frontier.Queue[candidate]{{at: root}}
	for open := len(ends); len(pending) > 0 && open > 0; {
		c := pending.Take()
		if c.distance > distance[c.at] {
			continue
		}
		if ends[c.at] && c.distance > 0 {
			var twig []netip.Addr
			for at := c.at; distance[at] > 0; at = via[at] {
				twig = append(twig, at)
			}
			if len(parents)+len(twig) > limit {
				break
			}
			for _, at := range twig {
				parents[at], distance[at] = via[at], 0
				pending.Add(candidate{at: at})
			}
			open--
			continue
		}
		for to, l := range m.Routers[c.at].Links {
			known, seen := distance[to]
			if through := c.distance + l.ETX; (!seen || through < known) && to.Is4() == root.Is4() && l.Port != 0 && m.Routers[to].Links[c.at].Port != 0 && usable(to) {
				distance[to], via[to] = through, c.at
				pending.Add(candidate{through, to})
			}
		}
	}
	return parents
}

// grow returns a tree without an id, which lacks the routers that it cannot reach. It has no branches if it would serve none.
func (m *Mesh) grow(root netip.Addr, senders, members map[netip.Addr]bool, usable func(netip.Addr) bool, limit int) Tree {
	ends := maps.Clone(members)
	maps.Copy(ends, senders)
	delete(ends, root)
	parents, below := m.span(root, ends, usable, limit), map[netip.Addr]int{}
	for member := range members {
		if _, joined := parents[member]; joined {
			for at := member; at.IsValid(); at = parents[at] {
				below[at]++
			}
		}
	}
	if len(parents) < 2 || below[root] == 0 {
		return Tree{}
	}
	ports := map[netip.Addr][]uint16{}
	for at, parent := range parents {
		if at != root && below[at] > 0 {
			ports[parent] = append(ports[parent], m.Routers[parent].Links[at].Port)
		}
		if at != root && below[at] < below[root] {
			ports[at] = append(ports[at], m.Routers[at].Links[parent].Port)
		}
	}
	t := Tree{Branches: map[netip.Addr]Branch{}}
	for at := range parents {
		t.Branches[at] = Branch{members[at], slices.Sorted(slices.Values(ports[at]))}
	}
	return t
}

// name derives the id from the branches, so that equal trees are one. Two that differ must never share it: together they could loop.
func (t *Tree) name(family netip.Addr, others ...map[netip.Addr]Tree) {
	for salt := 0; !t.ID.IsValid() || slices.ContainsFunc(others, func(all map[netip.Addr]Tree) bool { return !t.holds(all[t.ID]) }); salt++ {
		h := sha256.New()
		for _, at := range inOrder(t.Branches) {
			fmt.Fprintln(h, salt, at, t.Branches[at])
		}
		sum := h.Sum(nil)
		if t.ID = netip.AddrFrom4([4]byte{239, sum[0], sum[1], sum[2]}); family.Is6() {
			t.ID = netip.AddrFrom16([16]byte{0xff, 0x15, 12: sum[0], sum[1], sum[2], sum[3]})
		}
	}
}

type candidate struct {
	distance float64
	at       netip.Addr
}

func (c candidate) Before(other candidate) bool {
	return cmp.Or(cmp.Compare(c.distance, other.distance), c.at.Compare(other.at)) < 0
}
