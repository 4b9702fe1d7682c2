package multicast

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"meshflow/internal/pqueue"
)

// A tree carries groups from any of its routers to those that deliver.
type tree struct {
	id       netip.Addr // zero if there is no tree
	groups   []netip.Addr
	branches map[netip.Addr]branch
}

// A branch is one router's part of a tree. It sends to each port behind which a router delivers.
type branch struct {
	delivers bool
	ports    []uint16
}

// contains reports whether t has all branches of another tree.
func (t tree) contains(part tree) bool {
	for at, b := range part.branches {
		if own, ok := t.branches[at]; !ok || own.delivers != b.delivers || !slices.Equal(own.ports, b.ports) {
			return false
		}
	}
	return true
}

// installedTrees returns the trees as the routers report them, by id.
func (m *mesh) installedTrees() map[netip.Addr]tree {
	trees := map[netip.Addr]tree{}
	for at, r := range m.routers {
		for _, b := range r.Branches {
			if b.Tree.BitLen() != at.BitLen() {
				continue
			}
			if trees[b.Tree].branches == nil {
				trees[b.Tree] = tree{id: b.Tree, branches: map[netip.Addr]branch{}}
			}
			trees[b.Tree].branches[at] = branch{b.Delivers, b.Ports}
		}
	}
	return trees
}

// walk visits each link that a sender's packets take on a tree, and that ends at a branch.
func (m *mesh) walk(t tree, sender netip.Addr, visit func(from, to netip.Addr)) {
	seen := map[netip.Addr]bool{sender: true}
	for queue := []netip.Addr{sender}; len(queue) > 0; queue = queue[1:] {
		for _, port := range t.branches[queue[0]].ports {
			next, linked := m.neighborAt(queue[0], port)
			if _, hasBranch := t.branches[next]; linked && hasBranch && !seen[next] {
				seen[next] = true
				queue = append(queue, next)
				visit(queue[0], next)
			}
		}
	}
}

// reach returns the routers that deliver what a sender puts on a tree.
func (m *mesh) reach(t tree, sender netip.Addr) map[netip.Addr]bool {
	reached := map[netip.Addr]bool{}
	m.walk(t, sender, func(_, to netip.Addr) {
		if t.branches[to].delivers {
			reached[to] = true
		}
	})
	return reached
}

// cost is the sum of ETX, and infinite for a tree with a broken link.
func (m *mesh) cost(t tree) (sum float64) {
	for at, b := range t.branches {
		for _, port := range b.ports {
			next, linked := m.neighborAt(at, port)
			if !linked {
				return math.Inf(1)
			}
			sum += m.routers[at].links[next].etx
		}
	}
	return sum
}

// steinerTree adds the nearest terminal to the tree, again and again (Takahashi and Matsuyama), up to limit routers.
// It returns each router's parent. The root's is zero.
func (m *mesh) steinerTree(root netip.Addr, terminals map[netip.Addr]bool, usable func(netip.Addr) bool, limit int) parentMap {
	parents, via := parentMap{root: {}}, parentMap{}
	distance := map[netip.Addr]float64{root: 0}
	queue := pqueue.Queue[candidate]{Items: []candidate{{at: root}}}
	for missing := len(terminals); queue.Len() > 0 && missing > 0; {
		c := queue.Pop()
		if c.distance > distance[c.at] {
			continue
		}
		if terminals[c.at] && c.distance > 0 {
			var path []netip.Addr
			for at := c.at; distance[at] > 0; at = via[at] {
				path = append(path, at)
			}
			if len(parents)+len(path) > limit {
				break
			}
			for _, at := range path {
				parents[at] = via[at]
				distance[at] = 0
				queue.Push(candidate{at: at})
			}
			missing--
			continue
		}
		for to, l := range m.routers[c.at].links {
			hasPorts := to.Is4() == root.Is4() && l.port != 0 && m.routers[to].links[c.at].port != 0
			known, seen := distance[to]
			if through := c.distance + l.etx; (!seen || through < known) && hasPorts && usable(to) {
				distance[to], via[to] = through, c.at
				queue.Push(candidate{through, to})
			}
		}
	}
	return parents
}

type parentMap map[netip.Addr]netip.Addr

// buildTree returns a tree without an id, and without the routers that it cannot reach. It has no branches if it would serve none.
func (m *mesh) buildTree(root netip.Addr, senders, members map[netip.Addr]bool, usable func(netip.Addr) bool, limit int) tree {
	terminals := maps.Clone(members)
	maps.Copy(terminals, senders)
	delete(terminals, root)
	parents := m.steinerTree(root, terminals, usable, limit)
	membersBelow := map[netip.Addr]int{}
	for member := range members {
		if _, joined := parents[member]; joined {
			for at := member; at.IsValid(); at = parents[at] {
				membersBelow[at]++
			}
		}
	}
	if len(parents) < 2 || membersBelow[root] == 0 {
		return tree{}
	}
	ports := map[netip.Addr][]uint16{}
	for at, parent := range parents {
		if at != root && membersBelow[at] > 0 {
			ports[parent] = append(ports[parent], m.routers[parent].links[at].port)
		}
		if at != root && membersBelow[at] < membersBelow[root] {
			ports[at] = append(ports[at], m.routers[at].links[parent].port)
		}
	}
	t := tree{branches: map[netip.Addr]branch{}}
	for at := range parents {
		t.branches[at] = branch{members[at], slices.Sorted(slices.Values(ports[at]))}
	}
	return t
}

// assignID hashes the branches, so that equal trees are one. Two that differ must never share an id: together they could loop.
func (t *tree) assignID(family netip.Addr, others ...map[netip.Addr]tree) {
	collides := func(trees map[netip.Addr]tree) bool { return !t.contains(trees[t.id]) }
	for salt := 0; !t.id.IsValid() || slices.ContainsFunc(others, collides); salt++ {
		h := sha256.New()
		for _, at := range sortedKeys(t.branches) {
			fmt.Fprintln(h, salt, at, t.branches[at])
		}
		sum := h.Sum(nil)
		t.id = netip.AddrFrom4([4]byte{239, sum[0], sum[1], sum[2]})
		if family.Is6() {
			t.id = netip.AddrFrom16([16]byte{0xff, 0x15, 12: sum[0], sum[1], sum[2], sum[3]})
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
