package kernel

import (
	"os"
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

const version1Sysctls = `{"version":1,"state":[{"name":"ipv4/ip_forward","value":"0"},` +
	`{"name":"ipv4/conf/gone/rp_filter","value":"1"},{"name":"ipv4/conf/all/rp_filter","value":"2"}]}`

func TestASuccessorRestoresTheFirstValues(t *testing.T) {
	ns, file := testenv.QuietNamespace(t), filepath.Join(t.TempDir(), "sysctls")
	testenv.Check(t, os.WriteFile(file, []byte(version1Sysctls), 0o600))
	testenv.Check(t, ns.Sysctl("ipv4/ip_forward", "1", "ipv4/conf/all/rp_filter", "1", "ipv4/conf/lo/send_redirects", "1"))
	asNewDaemon := func(f func(*Sysctls) error) {
		s, err := LoadSysctls(file)
		testenv.Check(t, err)
		testenv.Check(t, ns.Do(func() error { return f(&s) }))
	}
	asNewDaemon(func(s *Sysctls) error { return s.Set("ipv4/conf/all/rp_filter", "0") })
	asNewDaemon(func(s *Sysctls) error { return s.Set("ipv4/conf/lo/send_redirects", "0") })
	asNewDaemon((*Sysctls).Restore)
	got, err := ns.Run("cat", sysctlDir+"ipv4/ip_forward", sysctlDir+"ipv4/conf/all/rp_filter", sysctlDir+"ipv4/conf/lo/send_redirects")
	if _, left := os.Stat(file); err != nil || got != "0\n2\n1\n" || left == nil {
		t.Errorf("restored %q, %v; the file: %v", got, err, left)
	}
}
