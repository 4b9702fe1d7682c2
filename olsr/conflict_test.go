package olsr

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func TestTwoInterfacesOnOneMediumAreNoConflict(t *testing.T) {
	now := time.Unix(1000, 0)
	double, single := New(DefaultConfig(), addr(1), 1, now), New(DefaultConfig(), addr(2), 2, now)
	double.SetInterfaces([]Interface{{Name: "w0", Addr: addr(1), MTU: 1500}, {Name: "w1", Addr: addr(11), MTU: 1500}}, now)
	single.SetInterfaces([]Interface{{Name: "w0", Addr: addr(2), MTU: 1500}}, now)
	routers := []*Router{double, single}
	for range 1200 {
		now = now.Add(100 * time.Millisecond)
		for _, sender := range routers {
			packets, _ := sender.Tick(now)
			for _, p := range packets {
				for _, receiver := range routers { // the sender hears itself too
					for _, in := range receiver.interfaces {
						testenv.Check(t, receiver.Receive(in.Name, sender.iface(p.Interface).Addr, p.Data, now))
					}
				}
			}
		}
		if len(double.Conflicts())+len(single.Conflicts()) > 0 {
			t.Fatal(double.Conflicts(), single.Conflicts())
		}
	}
	if len(single.Links()) != 2 {
		t.Errorf("the links are %v", single.Links())
	}
}

func TestAConflictNamesTheRoutersAndWhereTheyAre(t *testing.T) {
	b := newTestRouter(t, nil)
	for seq := range uint16(5) {
		b.hello(2, WillDefault, wire.NeighborSymmetric)
		testenv.Check(t, b.send(2, tc(5, 2*seq, 1, 6), message(wire.TypeMID, 5, 2*seq+1, addr(1).AsSlice())))
		b.wait(5 * time.Second)
	}
	conflicts := b.Conflicts()
	if len(conflicts) != 1 {
		t.Fatalf("the conflicts are %v", conflicts)
	}
	c := conflicts[0]
	if c.Address != addr(1) || !c.Own || [2]netip.Addr(c.Routers) != [2]netip.Addr{addr(1), addr(5)} || c.Neighbors[0] != addr(6) {
		t.Errorf("the conflict is %+v", c)
	}
}

func TestARouterMakesItsLinksTheLastResortIfItsDuplicateHasOthers(t *testing.T) {
	for othersNeighbor, lastResort := range map[int]bool{2: false, 7: true} {
		b := newTestRouter(t, nil)
		firstSeq := b.messageSeq + 30000
		for i := range uint16(20) {
			b.hello(2, WillDefault, wire.NeighborSymmetric)
			testenv.Check(t, b.send(2, tc(1, firstSeq+i, 1, othersNeighbor)))
			b.wait(2 * time.Second)
		}
		if etx := b.Links()[0].Cost.ETX(); len(b.Conflicts()) != 1 || (etx > 100) != lastResort {
			t.Errorf("with the duplicate next to %d: ETX %v, conflicts %v", othersNeighbor, etx, b.Conflicts())
		}
	}
}

func TestWatchedAddressesAreBoundedAndExpire(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	for n := range maxWatched + 10 {
		for leap := range uint16(maxUsersPerAddress + 4) {
			testenv.Check(t, b.send(2, tc(1000+n, 2000*leap, 1, 2)))
		}
	}
	if users := len(b.watched[addr(1000)].users); len(b.watched) != maxWatched || users != maxUsersPerAddress {
		t.Errorf("%d addresses are watched, one with %d users", len(b.watched), users)
	}
	b.wait(3 * time.Minute)
	if len(b.watched)+len(b.routers)+b.tuples != 0 {
		t.Errorf("left over: %d addresses, %d routers, %d tuples", len(b.watched), len(b.routers), b.tuples)
	}
}
