package protocol

import (
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
)

const version1Sysctls = `{"version":1,"state":[{"name":"ipv4/ip_forward","value":"0"},` +
	`{"name":"ipv4/conf/gone/rp_filter","value":"1"},{"name":"ipv4/conf/all/rp_filter","value":"2"}]}`

func TestALaterDaemonRestoresTheFirstValues(t *testing.T) {
	ns, store := testenv.QuietNamespace(t), agenttest.Store(t, ".sysctls", version1Sysctls)
	testenv.Check(t, ns.Sysctl("ipv4/ip_forward", "1", "ipv4/conf/all/rp_filter", "1", "ipv4/conf/lo/send_redirects", "1"))
	asNewDaemon := func(f func(*sysctls) error) {
		testenv.Check(t, ns.Do(func() error { return f(loadSysctls(store)) }))
	}
	asNewDaemon(func(s *sysctls) error { return s.set(sysctl{"ipv4/conf/all/rp_filter", "0"}) })
	asNewDaemon(func(s *sysctls) error { return s.set(sysctl{"ipv4/conf/lo/send_redirects", "0"}) })
	asNewDaemon((*sysctls).restore)
	const dir = kernel.SysctlDir + "ipv4/"
	got, err := ns.Run("cat", dir+"ip_forward", dir+"conf/all/rp_filter", dir+"conf/lo/send_redirects")
	if left := agenttest.Read(store, ".sysctls"); err != nil || got != "0\n2\n1\n" || left != "" {
		t.Errorf("restored %q, %v; the file: %s", got, err, left)
	}
}

func TestReleasedSysctlsOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".sysctls", func(from, to *statefile.Store) {
		loadSysctls(to).file.Save(loadSysctls(from).originals)
	})
}
