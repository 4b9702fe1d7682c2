package drain

import (
	"fmt"
	"net/netip"
	"testing"

	"meshflow/olsr"
)

func router(number int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(number)}) }

// meshOf is seen by router 1, whose links have an extra cost. Each router has a LAN.
func meshOf(extra olsr.Cost, gateways []int, links ...[2]int) graph {
	nodes := make([]olsr.Node, 10)
	for number := range nodes {
		lan := netip.MustParsePrefix(fmt.Sprintf("10.1.%d.0/24", number))
		nodes[number] = olsr.Node{Addr: router(number), Networks: []netip.Prefix{lan}}
	}
	for _, l := range links {
		nodes[l[0]].Edges = append(nodes[l[0]].Edges, olsr.Edge{To: router(l[1]), Cost: 1024})
		nodes[l[1]].Edges = append(nodes[l[1]].Edges, olsr.Edge{To: router(l[0]), Cost: 1024})
	}
	for at := range nodes[1].Edges {
		nodes[1].Edges[at].Cost += extra
	}
	for _, number := range gateways {
		nodes[number].Networks = append(nodes[number].Networks, netip.MustParsePrefix("0.0.0.0/0"))
	}
	return newGraph(router(1), nodes)
}

func TestTheCostRisesUntilTheLongestDetourIsCheaper(t *testing.T) {
	ring := [][2]int{{1, 2}, {2, 3}, {3, 4}, {4, 5}, {5, 6}, {6, 7}, {7, 1}} // 2 reaches 7 in two hops, or else in five
	for steps, want := range []bool{true, true, true, false} {
		if got := meshOf(olsr.Cost(steps)*costStep, nil, ring...).attractsTransit(); got != want {
			t.Errorf("after %d steps the router attracts transit: %v", steps, got)
		}
	}
	if meshOf(0, nil, [2]int{2, 1}, [2]int{1, 3}).attractsTransit() {
		t.Error("no cost can move transit that has no other way")
	}
}

func TestThoseWithoutAGatewayAreCutOffEvenIfTheyAreMore(t *testing.T) {
	line := [][2]int{{2, 1}, {1, 3}, {3, 4}}
	for _, c := range []struct {
		gateways []int
		want     string
	}{{nil, "[10.0.0.2]"}, {[]int{2}, "[10.0.0.3 10.0.0.4]"}} {
		if _, cutOff := meshOf(0, c.gateways, line...).split(); fmt.Sprint(cutOff) != c.want {
			t.Errorf("with the gateways %v, %v are cut off", c.gateways, cutOff)
		}
	}
}

func TestADetourThroughAnotherDrainedRouterIsNoOtherWay(t *testing.T) {
	g := meshOf(0, []int{2}, [2]int{2, 1}, [2]int{1, 3}, [2]int{2, 4}, [2]int{4, 3})
	g.costs[[2]netip.Addr{router(4), router(2)}], g.costs[[2]netip.Addr{router(4), router(3)}] = lastResort, lastResort
	if _, cutOff := g.split(); fmt.Sprint(cutOff) != "[10.0.0.3]" {
		t.Errorf("%v are cut off", cutOff)
	}
}

func TestEachSourceIsDivertedToTheGatewayThatItTakesNext(t *testing.T) {
	// 2 and 3 are nearer to the gateway 7, and 4 to 8.
	g := meshOf(0, []int{1, 7, 8},
		[2]int{1, 2}, [2]int{1, 3}, [2]int{1, 4}, [2]int{2, 5}, [2]int{3, 5}, [2]int{5, 7}, [2]int{4, 6}, [2]int{6, 8}, [2]int{7, 8})
	mesh, _ := g.split()
	got := fmt.Sprint(g.targets(g.otherGateways(mesh), 64))
	if got != "[{10.0.0.4/32 10.0.0.8} {10.1.4.0/24 10.0.0.8} {0.0.0.0/0 10.0.0.7}]" {
		t.Error(got)
	}
}
