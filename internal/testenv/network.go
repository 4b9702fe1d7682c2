package testenv

import (
	"testing"

	"meshflow/internal/netns"
)

// QuietNamespace returns a namespace whose kernel sends no frames of its own.
func QuietNamespace(t testing.TB) *netns.Namespace {
	t.Helper()
	Root(t)
	ns, err := netns.New()
	Check(t, err)
	t.Cleanup(func() { Check(t, ns.Close()) })
	Check(t, ns.Sysctl("ipv6/conf/all/disable_ipv6", "1", "ipv6/conf/default/disable_ipv6", "1"))
	return ns
}

// Tap captures on an interface until the test ends.
func Tap(t testing.TB, ns *netns.Namespace, index int, outgoing bool) *netns.Tap {
	t.Helper()
	tap, err := ns.Tap(index, outgoing)
	Check(t, err)
	t.Cleanup(func() { Check(t, tap.Close()) })
	return tap
}
