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

// newRouter has the networks radio and cable, which are up, and whatever others are named, which are down.
func newRouter(t *testing.T, options ...string) router {
	testenv.Tools(t, "busybox")
	r := router{t, t.TempDir()}
	r.write("lib/functions/network.sh", `network_get_device() {
		case $2 in radio) eval "$1=phy0-mesh0" ;; cable) eval "$1=eth0.7" ;; *) return 1 ;; esac
	}`)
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
func (r router) service(action string) string {
	self, err := os.Executable()
	testenv.Check(r, err)
	cmd := exec.Command("busybox", "sh", "testdata/rc", r.root, files+"/etc/init.d/meshflow", action)
	cmd.Env = append(os.Environ(), "MESHFLOW_TEST_PROGRAM="+self)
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
	r.expect(r.service("start"), "on change of meshflow", "!instance", "!fw4", "!failed")

	r.write("etc/config/meshflow", strings.NewReplacer("#list", "list", "#option", "option", "'0'", "'1'").Replace(string(stock)))
	r.write("running", "")
	r.expect(r.service("reload"), "instance", "on event of mesh", "!failed")
}

func TestNetworksGetTriggersAndTheirDevicesRules(t *testing.T) {
	r := newRouter(t, "list network radio", "list network later", "list mesh tap0", `list mesh 'a"b'`)
	r.write("etc/config/olsrd", "config Interface\n\tlist interface 'cable'\n")
	r.expect(r.service("start"), "command meshflow run --instance default --config /etc/config/meshflow\n",
		"on event of radio", "on event of later", "!cable", "fw4 -q reload", `can name the device a"b`, "!failed")
	r.expect(r.read("var/run/meshflow/input.nft"), `iifname { "phy0-mesh0","tap0" } udp dport 698 accept`)
	r.expect(r.read("var/run/meshflow/forward.nft"), `iifname { "phy0-mesh0","tap0" } oifname { "phy0-mesh0","tap0" } accept`)
	r.expect(r.service("start"), "!fw4")

	// What passes a device in a zone is left to the operator's rules.
	r.write("zoned", "phy0-mesh0\n")
	r.expect(r.service("start"), "fw4 -q reload")
	r.expect(r.read("var/run/meshflow/forward.nft"), `iifname { "tap0" } oifname { "tap0" } accept`)
	r.configure("list network radio")
	r.expect(r.service("start"), "fw4 -q reload")
	r.expect(r.read("var/run/meshflow/forward.nft"), "!accept")

	r.expect(r.service("stop"), "fw4 -q reload", "kill")
	r.expect(r.read("var/run/meshflow/input.nft"), "!accept")
}

func TestOlsrdsFilesServeIfOursNamesNoInterface(t *testing.T) {
	r := newRouter(t, "option enabled 1")
	r.write("etc/config/olsrd", "config olsrd\n\toption IpVersion 4\nconfig Interface\n\tlist interface 'cable'\n")
	r.write("etc/config/olsrd6", "config olsrd\n\toption IpVersion 6\nconfig Interface\n\tlist interface 'radio'\n")
	r.write("running", "")
	r.expect(r.service("reload"), "--config /etc/config/olsrd --config /etc/config/olsrd6 --config /etc/config/meshflow\n",
		"on event of cable", "on event of radio", "!failed")
	r.expect(r.read("var/run/meshflow/input.nft"), `{ "eth0.7","phy0-mesh0" }`)
}

func TestARunningDaemonIsNeverKilledToApplySettings(t *testing.T) {
	for _, action := range []string{"reload", "restart"} {
		r := newRouter(t, "list mesh tap0")
		r.expect(r.service(action), "instance", "!meshflow "+action, "!failed")
		r.write("running", "")
		r.expect(r.service(action), "meshflow "+action, "reload_signal USR2", "!kill", "!failed")
		r.configure("list mesh tap1", "option hook sideways")
		r.expect(r.service(action), "sideways", "failed", "!procd", "!fw4")
		r.configure("list mesh tap0", "option enabled 0")
		r.expect(r.service(action), "fw4", "!instance", "!failed")
	}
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

func TestNftablesTakesTheRulesAndTheirAbsence(t *testing.T) {
	testenv.Root(t)
	testenv.Tools(t, "nft", "unshare")
	r := newRouter(t, "list network radio", "list network cable")
	ruleset := "table inet fw4 {\n"
	for chain, place := range map[string]string{"input": "chain-pre", "forward": "chain-post"} {
		include, err := os.ReadFile(files + "/usr/share/nftables.d/" + place + "/" + chain + "/50-meshflow.nft")
		testenv.Check(t, err)
		r.write(chain, strings.ReplaceAll(string(include), "/var/run", r.root+"/var/run"))
		ruleset += "chain " + chain + " {\ninclude \"" + r.root + "/" + chain + "\"\n}\n"
	}
	r.write("ruleset", ruleset+"}\n")
	load := func() string {
		out, err := exec.Command("unshare", "--net", "sh", "-c", `nft -f "$0" && nft list ruleset`, r.root+"/ruleset").CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return string(out)
	}
	r.expect(load(), "!accept")
	r.service("start")
	r.expect(load(), "udp dport 698 accept", "oifname", "phy0-mesh0")
	r.service("stop")
	r.expect(load(), "!accept")
}
