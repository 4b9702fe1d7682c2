package openwrt

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

// The feed never fetches another Go, and is often some patch releases behind.
func TestGoModAsksForNoPatchRelease(t *testing.T) {
	text, err := os.ReadFile("../go.mod")
	testenv.Check(t, err)
	if !regexp.MustCompile(`(?m)^go 1\.\d+\.0$`).Match(text) {
		t.Error("the go line of go.mod must end in .0")
	}
}

func TestTheFeedBuildsByItsOwnRulesForGo(t *testing.T) {
	packages := os.Getenv("OPENWRT_PACKAGES")
	if packages == "" {
		t.Skip("needs a checkout of OpenWrt's packages feed in $OPENWRT_PACKAGES")
	}
	top := t.TempDir()
	testenv.Check(t, os.CopyFS(top, os.DirFS("testdata/top")))
	testenv.Check(t, os.Mkdir(filepath.Join(top, "feeds"), 0o755))
	testenv.Check(t, os.Symlink(packages, filepath.Join(top, "feeds/packages")))
	run := func(program string, args ...string) string {
		out, err := exec.Command(program, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", program, err, out)
		}
		return strings.TrimSpace(string(out))
	}
	run("make", "-C", "meshflow", "compile", "TOPDIR="+top, "ARCH="+runtime.GOARCH, "HOST_ARCH="+runtime.GOARCH,
		"CONFIG_PKG_ASLR_PIE_ALL=y", "PKG_ASLR_PIE=1",
		"GO_MOD_CACHE_DIR="+run("go", "env", "GOMODCACHE"), "GO_BUILD_CACHE_DIR="+run("go", "env", "GOCACHE"))
	if version := run(filepath.Join(top, "root/usr/sbin/meshflow"), "version"); !strings.HasPrefix(version, "meshflow 0.0.") {
		t.Errorf("the program says %q", version)
	}
}
