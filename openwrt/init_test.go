// Package openwrt holds the OpenWrt feed. Its tests run the init script under BusyBox, with testdata/rc for OpenWrt.
package openwrt

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/agent"
	"meshflow/internal/testenv"
)

const files = "meshflow/files"

func TestMain(m *testing.M) {
	if os.Getenv("MESHFLOW_TEST_PROGRAM") != "" {
		os.Exit(agent.Main("test"))
	}
	os.Exit(m.Run())
}

type router struct {
	*testing.T
	root string
}

func newRouter(t *testing.T, options ...string) router {
	testenv.Tools(t, "busybox")
	r := router{t, t.TempDir()}
	r.configure(options...)
	return r
}

func (r router) write(path, text string) {
	path = filepath.Join(r.root, path)
	testenv.Check(r, os.MkdirAll(filepath.Dir(path), 0o755))
	testenv.Check(r, os.WriteFile(path, []byte(text), 0o644))
}

func (r router) read(path string) string {
	text, err := os.ReadFile(filepath.Join(r.root, path))
	testenv.Check(r, err)
	return string(text)
}

func (r router) configure(options ...string) {
	r.write("etc/config/meshflow", "config meshflow 'main'\n"+strings.Join(options, "\n")+"\n")
}

// service runs an action of the init script, and returns its output, followed by "failed" if it failed.
func (r router) service(action string, environment ...string) string {
	self, err := os.Executable()
	testenv.Check(r, err)
	cmd := exec.Command("busybox", "sh", "testdata/rc", r.root, files+"/etc/init.d/meshflow", action)
	cmd.Env = append(append(os.Environ(), "MESHFLOW_TEST_PROGRAM="+self), environment...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		out = append(out, "failed"...)
	}
	return strings.ReplaceAll(string(out), r.root, "")
}

// expect looks for each phrase in text, or with a leading ! for its absence.
func (r router) expect(text string, phrases ...string) {
	r.Helper()
	for _, phrase := range phrases {
		if bare, absent := strings.CutPrefix(phrase, "!"); strings.Contains(text, bare) == absent {
			r.Errorf("want %q in:\n%s", phrase, text)
		}
	}
}

func TestTheStockConfigStartsNothingButListensForChanges(t *testing.T) {
	r := newRouter(t)
	stock, err := os.ReadFile(files + "/etc/config/meshflow")
	testenv.Check(t, err)
	r.write("etc/config/meshflow", string(stock))
	r.expect(r.service("start"), "on change of meshflow", "!instance", "!failed")

	r.write("etc/config/meshflow", strings.NewReplacer("#list", "list", "#option", "option", "'0'", "'1'").Replace(string(stock)))
	r.expect(r.service("reload"), "instance", "--ubus --fw4 --log-output syslog --state-dir /etc/meshflow.d --datapath-id-file", "!failed")
}

func TestOlsrdsFilesServeIfOursNamesNoInterface(t *testing.T) {
	const both = "--config /etc/config/olsrd --config /etc/config/olsrd6 --config /etc/config/meshflow\n"
	r := newRouter(t, "option enabled 1")
	r.write("etc/config/olsrd", "config olsrd\n\toption IpVersion 4\nconfig Interface\n\tlist interface 'cable'\n")
	r.write("etc/config/olsrd6", "config olsrd\nconfig Interface\n\tlist interface 'radio'\n")
	r.expect(r.service("start"), both, "!failed")

	// The example that olsrd's package brings is for a network that this router lacks.
	r.write("etc/config/olsrd6", "config olsrd\nconfig Interface\n\tlist interface 'wlan'\n")
	r.expect(r.service("start"), "--config /etc/config/olsrd --config /etc/config/meshflow\n", "!failed")
	r.configure("option olsrd_files 'olsrd olsrd6'")
	r.expect(r.service("start"), both, "!failed")
	for _, option := range []string{"list mesh tap0", "list babel tap0", "list babel_network cable"} {
		r.configure(option)
		r.expect(r.service("start"), "!/etc/config/olsrd", "!failed")
	}
	r.write("etc/config/babeld", "config general\nconfig interface\n\toption ifname 'cable'\n")
	r.configure("option olsrd_files babeld")
	r.expect(r.service("start"), "id --config /etc/config/babeld --config /etc/config/meshflow\n", "!failed")
}

func TestARunningDaemonIsNeverKilledToApplySettings(t *testing.T) {
	for _, action := range []string{"reload", "restart"} {
		r := newRouter(t, "list mesh tap0")
		r.expect(r.service("start"), "instance", "!failed")
		r.write("running", "")
		r.expect(r.service(action), "meshflow "+action, "reload_signal USR2", "!kill", "!failed")
		r.configure("list mesh tap1", "option hook sideways")
		r.expect(r.service(action), "sideways", "failed", "!procd")
		r.expect(r.service("start"), "sideways", "failed", "!procd")
		r.configure("list mesh tap0", "option enabled 0")
		r.expect(r.service(action), "on change of", "!instance", "!failed")
	}
}

func TestRefusedSettingsFailAStartWhichAChangeOfTheFileRepeats(t *testing.T) {
	r := newRouter(t, "list mesh tap0", "option hook sideways")
	r.expect(r.service("start"), "sideways", "logger -t meshflow -p daemon.err", "on change of meshflow", "failed", "!instance")
	r.configure("list mesh tap0")
	r.expect(r.service("reload"), "instance", "!failed")
}

func TestAQueuedReloadDoesNotUndoAStop(t *testing.T) {
	r := newRouter(t, "list mesh tap0")
	r.expect(r.service("start"), "instance")
	r.write("var/run/meshflow/input.nft", "left by a crash")
	r.expect(r.service("stop"), "kill", "fw4 -q reload")
	r.expect(r.service("reload"), "is stopped", "!instance")
}

func TestThePackageScriptsOfTheFeedUpgradeWithoutAStop(t *testing.T) {
	r := newRouter(t, "list mesh tap0")
	r.service("start")
	r.write("running", "")
	r.expect(r.service("stop", "PKG_UPGRADE=1"), "!kill", "!failed")
	r.expect(r.service("start", "PKG_UPGRADE=1"), "meshflow restart", "!failed")
}

func TestStateStaysOffFlash(t *testing.T) {
	for _, linked := range []bool{false, true} {
		r := newRouter(t, "list mesh tap0")
		r.write("var/run/meshflow/default.flows", "kept")
		if linked {
			testenv.Check(t, os.Symlink("var/run", r.root+"/run"))
		}
		r.expect(r.service("start")+r.service("start"), "!failed")
		r.expect(r.read("run/meshflow/default.flows"), "kept")
	}
}
