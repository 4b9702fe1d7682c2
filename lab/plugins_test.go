package lab_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// askStatus sends a status interface a path, as LuCI does.
func askStatus(from *mesh.Node, address, path string) (string, error) {
	conn, err := from.Dial(context.Background(), "tcp", address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_, err = fmt.Fprintln(conn, path)
	answer, readErr := io.ReadAll(conn)
	return string(answer), errors.Join(err, readErr)
}

func (tb testbed) awaitAnswer(from *mesh.Node, address, path string, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		answer, err := askStatus(from, address, path)
		return errors.Join(err, contains(answer, parts...))
	})
}

func (tb testbed) awaitFileWith(path string, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		text, err := os.ReadFile(path)
		return errors.Join(err, contains(string(text), parts...))
	})
}

func TestStatusInterfacesNamesAndWatchdog(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "off")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	portHolder := tb.listenTCP(a.Namespace, "tcp4", "127.0.0.1:2005")
	const resolver = `trap 'echo told >>"$1"' HUP; echo $$ >"$0"; while sleep 0.2; do :; done`
	// A shell cannot trap a signal that it inherits as ignored, as under nohup.
	_, err := a.Spawn("env", "--default-signal=HUP", "sh", "-c", resolver, a.File(".pid"), a.File(".told"))
	tb.check(err, os.WriteFile(a.File(".more"), []byte("\ufeff192.0.2.7 printer\r\n"), 0o600))
	tb.awaitFileWith(a.File(".pid"))
	flags := []string{
		"--status-jsoninfo", "9090", "--status-netjson", "2005", "--status-metrics", "9100",
		"--status-txtinfo", "2006:0.0.0.0", "--status-allow", "10.0.0.2",
		"--names-host", "home", "--names-suffix", ".mesh", "--names-hosts-file", a.File(".hosts"), "--names-add-hosts", a.File(".more"),
		"--names-sighup-pid-file", a.File(".pid"), "--watchdog-file", a.File(".alive"),
	}
	first := tb.start(a, flags...)
	tb.start(relay, "--olsr-family", "ipv4", "--status-jsoninfo", "9090")
	far := tb.start(b, "--announce", "192.168.3.0/24",
		"--names-host", "roof", "--names-host", "cam=192.168.3.9", "--names-host", "other=192.0.2.1")

	tb.awaitAnswer(a, "127.0.0.1:9090", "/routes", `"destination": "192.168.3.0","genmask": 24,"gateway": "10.0.0.2","metric": 2`)
	tb.awaitAnswer(a, "[::1]:9090", "/config", `"mainIp": "2001:db8::1"`)
	tb.awaitAnswer(a, "127.0.0.1:9100", "/metrics", `meshflow_link_up{interface="mesh0",neighbor="10.0.0.2",address="10.0.0.2"} 1`)
	tb.awaitAnswer(relay, "10.0.0.1:2006", "/int", "mesh0 UP 1472 No 10.0.0.1 255.255.")
	tb.awaitAnswer(b, "10.0.0.1:2006", "/int", "error: 403 Forbidden")
	tb.awaitAnswer(relay, "127.0.0.1:9090", "/neighbors", `"ipAddress": "10.0.0.3"`)
	for _, closed := range []string{"10.0.0.1:9090", "[::1]:9090"} {
		if answer, err := askStatus(relay, closed, "/all"); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("%s answers %q, %v", closed, answer, err)
		}
	}
	tb.check(portHolder.Close())
	tb.awaitAnswer(a, "127.0.0.1:2005", "/NetworkGraph", `{"id": "10.0.0.3"}`)

	learned := []string{
		"192.0.2.7 printer ###", "10.0.0.1 home.mesh # myself", "10.0.0.3 roof.mesh # 10.0.0.3", "192.168.3.9 cam.mesh # 10.0.0.3",
	}
	tb.awaitFileWith(a.File(".hosts"), learned...)
	tb.awaitFileWith(a.File(".told"), "told")
	tb.awaitFileWith(a.File(".alive"))
	if hosts, _ := os.ReadFile(a.File(".hosts")); strings.Contains(string(hosts), "other.mesh") {
		t.Errorf("a name for a foreign address is announced:\n%s", hosts)
	}

	// A successor knows the names without hearing them again.
	tb.check(far.End(syscall.SIGTERM), first.End(syscall.SIGUSR2), os.Remove(a.File(".hosts")))
	tb.start(a, flags...)
	tb.awaitFileWith(a.File(".hosts"), learned...)
}

func olsrdPlugin(t *testing.T, name string) string {
	needOlsrd(t)
	for _, dir := range append(filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")), "/usr/local/lib", "/usr/lib") {
		if found, _ := filepath.Glob(filepath.Join(dir, "olsrd_"+name+".so*")); len(found) > 0 {
			return found[0]
		}
	}
	t.Skipf("needs olsrd's %s plugin installed, or on LD_LIBRARY_PATH", name)
	return ""
}

func TestNamesPassToAndFromOlsrdsPlugin(t *testing.T) {
	plugin := olsrdPlugin(t, "nameservice")
	tb := newTestbed(t, topology.Grid(2, 1), "off")
	ours, theirs := tb.Nodes[0], tb.Nodes[1]
	// olsrd needs a zero byte after a text that fills its last word, as "home" does.
	tb.start(ours, "--names-host", "home", "--names-position", "52.5,-13.4",
		"--names-service", "http://home.mesh:80/|tcp|Start page", "--names-interval", "2s",
		"--names-hosts-file", ours.File(".hosts"), "--names-services-file", ours.File(".services"),
		"--names-latlon-file", ours.File(".js"), "--names-resolv-file", ours.File(".resolv"))
	for _, version := range []int{4, 6} {
		settings := fmt.Sprintf("LoadPlugin %q\n{\n", plugin)
		for key, value := range map[string]string{
			"name": "legacy", "interval": "2", "filewrite-interval": "1", "lat": "48.2", "lon": "16.4",
			"dns-server": "", "service": "ftp://legacy:21|tcp|Files",
			"hosts-file": theirs.File(fmt.Sprint(".hosts", version)), "services-file": theirs.File(fmt.Sprint(".services", version)),
			"latlon-file": theirs.File(fmt.Sprint(".js", version)), "macs-file": os.DevNull, "resolv-file": os.DevNull,
		} {
			settings += fmt.Sprintf("PlParam %q %q\n", key, value)
		}
		tb.check(theirs.StartOlsrd(version, settings+"}"))
	}
	tb.awaitFileWith(ours.File(".hosts"), "10.0.0.2 legacy # 10.0.0.2", "2001:db8::2 legacy # 2001:db8::2")
	tb.awaitFileWith(ours.File(".services"), "ftp://legacy:21|tcp|Files #10.0.0.2")
	tb.awaitFileWith(ours.File(".js"), "Node('10.0.0.2',48.200001,16.400000,0,'0.0.0.0','legacy');")
	tb.awaitFileWith(ours.File(".resolv"), "nameserver 10.0.0.2")
	tb.awaitFileWith(theirs.File(".hosts4"), "10.0.0.1 home # 10.0.0.1")
	tb.awaitFileWith(theirs.File(".hosts6"), "2001:db8::1 home # 2001:db8::1")
	tb.awaitFileWith(theirs.File(".services4"), "http://home.mesh:80/|tcp|Start page #10.0.0.1")
	tb.awaitFileWith(theirs.File(".js4"), "Node('10.0.0.1',52.500000,-13.400000,0,'0.0.0.0','home');")
}
