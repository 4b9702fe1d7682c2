package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

// A vethFixture is a switch port with its own pin directory, for one datapath after another.
// The embedded fixture holds the latest. All that touches the interface runs in its namespace.
type vethFixture struct {
	*fixture
	pinDir string
	port   Interface
	far    *netns.Tap
}

func newVethFixture(t *testing.T) *vethFixture {
	c := &vethFixture{fixture: &fixture{TB: t, ns: testenv.QuietNamespace(t)}}
	bpffs := t.TempDir()
	testenv.Check(t, unix.Mount("bpf", bpffs, "bpf", 0, ""))
	t.Cleanup(func() { testenv.Check(t, unix.Unmount(bpffs, unix.MNT_DETACH)) })
	near, far := &netns.End{In: c.ns, Name: "near"}, &netns.End{In: c.ns, Name: "far"}
	testenv.Check(t, netns.Connect(near, far))
	c.pinDir = filepath.Join(bpffs, "pins")
	c.port = Interface{Index: near.Index, Port: 1}
	c.far = testenv.Tap(t, c.ns, far.Index, false)
	return c
}

func (c *vethFixture) do(f func() error) {
	c.Helper()
	testenv.Check(c, c.ns.Do(f))
}

// load makes a datapath whose one flow counts and drops.
func (c *vethFixture) load(hook Hook) {
	var err error
	c.Datapath, err = Load(Options{MaxFlows: 10, PinDir: c.pinDir})
	testenv.Check(c, err)
	c.port.Hook = hook
	c.pipeline = flowtable.New(c.Datapath, 10, 0, time.Now())
	c.add("actions=drop")
}

// useClsact attaches clsact filters, as happens on a kernel without tcx.
func (c *vethFixture) useClsact() {
	h := openHooks(c.pinDir, c.port.Index)
	c.do(func() error {
		return errors.Join(h.attachFilter(pointIngress, c.loaded["tc_egress"]), h.attachFilter(pointEgress, c.loaded["tc_egress"]), h.pin())
	})
}

func (c *vethFixture) attach() {
	c.do(func() error { return errors.Join(c.Attach(c.port), c.Sweep()) })
}

// wantMatches sends a packet, and waits for the flow to have counted so many.
func (c *vethFixture) wantMatches(want uint64) {
	c.Helper()
	testenv.Check(c, c.far.Send(c.craft("arp")))
	testenv.Eventually(c, func() error {
		if got := c.packets(0); got != want {
			return fmt.Errorf("%d matches, want %d", got, want)
		}
		return nil
	})
}

func (c *vethFixture) wantNothingLeft() {
	c.Helper()
	c.do(func() error {
		qdiscs, _ := netlink.QdiscList(nil)
		near, err := netlink.LinkByIndex(c.port.Index)
		if err == nil && near.Attrs().Xdp != nil && near.Attrs().Xdp.Attached || exists(c.pinDir) ||
			slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
			return errors.New("a program, a qdisc or a pin was left behind")
		}
		return err
	})
}

func eachMechanism(t *testing.T, test func(*vethFixture)) {
	for name, hook := range map[string]Hook{"xdp": HookXDP, "tcx": HookTC, "clsact": HookTC} {
		t.Run(name, func(t *testing.T) {
			c := newVethFixture(t)
			c.load(hook)
			if name == "clsact" {
				c.useClsact()
			}
			c.attach()
			c.wantMatches(1)
			test(c)
			c.wantNothingLeft()
		})
	}
}

func TestHooksForwardUntilTheNextDaemonTakesThemOver(t *testing.T) {
	eachMechanism(t, func(c *vethFixture) {
		testenv.Check(c, c.HandOver())
		c.load(c.port.Hook)
		c.wantMatches(2) // by the old programs, in the shared counters
		c.attach()
		c.add("priority=40000 actions=goto_table:1", "table=1 actions=drop")
		c.wantMatches(3)
		if stages := numericEntries(filepath.Join(c.pinDir, stagesDir)); c.packets(1) != 1 || len(stages) != len(stageMaps) {
			c.Errorf("the new programs saw %d packets, and the stages %v are pinned", c.packets(1), stages)
		}
		c.do(c.Close)
	})
}

func TestHooksThatNoDaemonAdoptsAreRemoved(t *testing.T) {
	eachMechanism(t, func(c *vethFixture) {
		testenv.Check(c, c.HandOver())
		c.do(func() error { return Remove(c.pinDir) })
	})
}

func TestHooksAndPinsThatSomeoneRemovesComeBack(t *testing.T) {
	eachMechanism(t, func(c *vethFixture) {
		h := c.interfaces[c.port.Index].hooks
		for round, want := range [][]int{{c.port.Index}, nil} {
			c.do(func() (err error) {
				if round == 0 {
					for _, l := range h.links {
						err = errors.Join(err, l.Detach())
					}
					if h.ownQdisc {
						err = errors.Join(err, netlink.QdiscDel(h.qdisc()))
					}
				}
				err = errors.Join(err, os.RemoveAll(c.pinDir))
				restored, restoreErr := c.Mend()
				if !slices.Equal(restored, want) {
					c.Errorf("restored %v, want %v", restored, want)
				}
				return errors.Join(err, restoreErr)
			})
		}
		testenv.Check(c, c.HandOver())
		c.load(c.port.Hook)
		c.wantMatches(2)
		c.do(c.Close)
	})
}

func TestHooksOnClsactLeaveForeignFiltersAlone(t *testing.T) {
	c := newVethFixture(t)
	c.load(HookTC)
	c.useClsact()
	c.attach()
	attrs := netlink.FilterAttrs{LinkIndex: c.port.Index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: 5, Protocol: unix.ETH_P_IP}
	c.do(func() error { return netlink.FilterAdd(&netlink.U32{FilterAttrs: attrs, ClassId: 1}) })
	c.do(func() error {
		const name = "the tc ingress filter u32, pref 5"
		foreign, err := c.ForeignFilters(c.port.Index, true)
		if foreign != (ForeignFilters{Ingress: name, Ahead: name}) {
			t.Errorf("%+v", foreign)
		}
		return errors.Join(err, c.Close())
	})
	c.do(func() error {
		left, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: c.port.Index}}, attrs.Parent)
		if len(left) != 1 {
			t.Errorf("the filters %v are left", left)
		}
		return err
	})
}

func TestHooksOnClsactRefuseAnIngressQdisc(t *testing.T) {
	c := newVethFixture(t)
	c.load(HookTC)
	defer c.do(c.Close)
	c.do(func() error {
		err := netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: c.port.Index, Parent: netlink.HANDLE_INGRESS}})
		refusal := openHooks(c.pinDir, c.port.Index).attachFilter(pointEgress, c.loaded["tc_egress"])
		if refusal == nil || !strings.Contains(refusal.Error(), "ingress qdisc") {
			t.Errorf("got %v", refusal)
		}
		return err
	})
}

func TestHooksOutlastDaemonsThatNeverTakeOver(t *testing.T) {
	c := newVethFixture(t)
	c.load(HookTC)
	c.attach()
	dir := filepath.Join(c.pinDir, stagesDir)
	for range maxStagePins { // as a start does, short of verifying
		testenv.Check(t, c.HandOver())
		c.Datapath = &Datapath{options: c.options}
		spec, err := c.spec()
		testenv.Check(t, err)
		c.maps, err = c.createMaps(spec)
		testenv.Check(t, errors.Join(err, c.unpinStale(), c.planPins(), c.pin()))
	}
	testenv.Check(t, c.HandOver())
	c.load(HookTC)
	c.wantMatches(1)
	if len(numericEntries(dir)) > maxStagePins {
		t.Errorf("the stages %v are pinned", numericEntries(dir))
	}
	c.do(c.Close)
}

func TestHandingOverClosesEveryDescriptor(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // or finalizers would hide a leak
	c := newVethFixture(t)
	var open [2]int
	for round := range open {
		c.load(HookXDP)
		c.attach()
		testenv.Check(t, c.HandOver())
		open[round] = len(numericEntries("/proc/self/fd"))
	}
	c.do(func() error { return Remove(c.pinDir) })
	if open[1] > open[0] {
		t.Errorf("%d descriptors became %d", open[0], open[1])
	}
}
