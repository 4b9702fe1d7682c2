package controller_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/controller"
	"meshflow/ctrlclient"
	"meshflow/internal/testenv"
)

const asProgram = "MESHFLOW_TEST_AS_CONTROLLER"

// TestMain lets the tests start this binary as the program.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		os.Exit(controller.Main("test"))
	}
	m.Run()
}

func command(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, os.Args[0], args...)
	cmd.Env = append(os.Environ(), asProgram+"=1", fmt.Sprint("MESHFLOW_INSTANCE=absent-", os.Getpid()))
	return cmd
}

func runArgs(dir string, flags ...string) []string {
	return append([]string{"run", "--data-dir", dir, "--http", "127.0.0.1:0", "--listen", "ptcp:0"}, flags...)
}

type process struct {
	*testing.T
	cmd         *exec.Cmd
	dir         string
	url, banner string // banner is the log's line on where it listens
}

func start(t *testing.T, dir string, flags ...string) process {
	t.Helper()
	p := process{T: t, cmd: command(t, runArgs(dir, flags...)...), dir: dir}
	log, err := p.cmd.StderrPipe()
	testenv.Check(t, err)
	testenv.Check(t, p.cmd.Start())
	t.Cleanup(func() { _ = p.cmd.Wait() }) // the test's end kills it
	p.banner, _ = bufio.NewReader(log).ReadString('\n')
	p.url = regexp.MustCompile(`http://[\d.:]+`).FindString(p.banner)
	if p.url == "" {
		t.Fatal("the log begins with", p.banner)
	}
	return p
}

func (p process) try(method, path, body string) (status int, _ string) {
	p.Helper()
	token, err := os.ReadFile(filepath.Join(p.dir, "token"))
	testenv.Check(p, err)
	r, _ := http.NewRequest(method, p.url+"/api/v1/"+path, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+strings.Trim(string(token), "\ufeff\r\n "))
	response, err := http.DefaultClient.Do(r)
	testenv.Check(p, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	testenv.Check(p, err)
	return response.StatusCode, string(answer)
}

func (p process) call(method, path, body string, parts ...string) string {
	p.Helper()
	status, answer := p.try(method, path, body)
	if status >= 300 {
		p.Fatalf("%s %s: %d %s", method, path, status, answer)
	}
	wantParts(p.T, answer, parts...)
	return answer
}

func wantParts(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from %s", part, text)
		}
	}
}

func wantRefusal(t *testing.T, cause string, args ...string) {
	t.Helper()
	cmd := command(t, args...)
	out, _ := cmd.CombinedOutput()
	wantParts(t, string(out), cause)
	if cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("%q ended with %v", args, cmd.ProcessState)
	}
}

func TestAcknowledgedChangesSurviveAKill(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new")
	p := start(t, dir)
	id := regexp.MustCompile(`"id":"\w+"`).FindString(p.call("GET", "status", ""))
	wantRefusal(t, "another controller is using", runArgs(dir)...)
	p.call("PUT", "watches/gone", `{"kind":"router","router":"10.0.0.1"}`)
	p.call("PUT", "metric", `{"metric":"delay"}`)
	p.call("DELETE", "watches/gone", "")
	p.call("PUT", "watches/kept", `{"kind":"prefix","destination":"10.1.0.0/16"}`)
	p.kill()

	p = start(t, dir)
	p.call("GET", "status", "", id, `"metric":"delay"`)
	p.call("GET", "watches", "", `{"watches":[{"id":"kept","kind":"prefix","destination":"10.1.0.0/16"`)
	testenv.Check(t, p.cmd.Process.Signal(syscall.SIGTERM))
	testenv.Check(t, p.cmd.Wait())
	start(t, dir, "--metric", "Hops").call("GET", "metric", "", "hops")
}

// The fixture is a data directory that its controller was killed in. It never changes, and its keys guard nothing.
func TestFormat1(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testenv.Check(t, exec.Command("tar", "-xzf", "testdata/format-1.tar.gz", "-C", dir).Run())
	p := start(t, dir, "--listen", "pssl:0")
	p.call("GET", "status", "", `"id":"591552f0531e603b"`, `"metric":"hops"`)
	p.call("GET", "watches", "",
		`{"id":"call","kind":"flow","source":"10.0.0.1/32","destination":"10.1.0.0/16","protocol":"udp","port":5060,`+
			`"mode":"fixed","interval_seconds":2.5,`,
		`{"id":"trunk","kind":"link","router":"2001:db8::1","neighbor":"2001:db8::2","mode":"adaptive",`)
	if pin := keys(t, dir).Pins[0]; pin != "sha256:2be872dbea1f986745f2b1d26bb0cb43f491358751f6e23c3fea4c967224c946" {
		t.Error("routers would refuse the key", pin)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for name, text := range map[string]string{"format": "1", "id": "00AB", "token": "a-token-of-my-own"} {
		testenv.Check(t, os.WriteFile(filepath.Join(dir, name), []byte("\ufeff"+text+" \r\n\r\n"), 0o600))
	}
	start(t, dir).call("PUT", "metric", `{"metric":"etx"}`)
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer taken.Close()
	for cause, flags := range map[string][]string{
		"must begin with ptcp: or pssl:":     {"--listen", "tcp:10.0.0.1"},
		"no valid port":                      {"--listen", "ptcp:10.0.0.1:6653"},
		"no valid IP address":                {"--listen", "ptcp:6653:roof"},
		"is not IP:PORT":                     {"--http", "127.0.0.1"},
		"choose another address with --http": {"--http", taken.Addr().String()},
		"not etx, hops or delay":             {"--metric", "speed"},
		"is not from":                        {"--beacon-interval", "0s"},
		"no instance name":                   {"--instance", "a/b"},
		"needs the cluster's credentials":    {"--join", "127.0.0.1"},
		"is not encrypted":                   {"--etcd", "http://10.0.0.1:2379"},
		"do not go with --etcd":              {"--etcd", "http://127.0.0.1:2379", "--cluster"},
		"add --cluster":                      {"--standby"},
		"not debug, info":                    {"--log-level", "loud"},
	} {
		wantRefusal(t, cause, runArgs(t.TempDir(), flags...)...)
	}
	for cause, file := range map[string][2]string{
		"has format 2":                   {"format", "2"},
		"holds no format number":         {"format", ""},
		"hexadecimal digits":             {"id", "roof"},
		"remove it to get a new token":   {"token", "\n"},
		"must hold a certificate and it": {"authority.pem", "none"},
	} {
		dir := t.TempDir()
		testenv.Check(t, os.WriteFile(filepath.Join(dir, file[0]), []byte(file[1]), 0o600))
		wantRefusal(t, cause, runArgs(dir, "--listen", "pssl:0")...)
	}
	wantRefusal(t, "no router name", "keys", "--data-dir", t.TempDir(), "--out", t.TempDir(), "a/b")
}

// keys makes a router's keys, and reads the flags that the command prints.
func keys(t *testing.T, dir string) (c ctrlclient.Credentials) {
	t.Helper()
	out, err := command(t, "keys", "--data-dir", dir, "--out", t.TempDir(), "roof").Output()
	testenv.Check(t, err)
	c.Pins = make([]string, 1)
	_, err = fmt.Sscanf(string(out), "--tls-cert %s --tls-key %s --tls-pin %s\n", &c.Certificate, &c.Key, &c.Pins[0])
	testenv.Check(t, err)
	return c
}

func TestKeysAdmitOnlyOurRoutersToOnlyOurController(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := start(t, dir, "--listen", "pssl:0")
	address := "127.0.0.1:" + regexp.MustCompile(`pssl:(\d+)`).FindStringSubmatch(p.banner)[1]
	hello := func(c ctrlclient.Credentials) error {
		config, err := c.TLS()
		testenv.Check(t, err)
		conn, err := tls.Dial("tcp", address, config)
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = io.ReadFull(conn, make([]byte, 8))
		return err
	}
	ours, theirs := keys(t, dir), keys(t, t.TempDir())
	testenv.Check(t, hello(ours))
	if hello(ctrlclient.Credentials{Certificate: theirs.Certificate, Key: theirs.Key, Pins: ours.Pins}) == nil {
		t.Error("the controller admits another's router")
	}
	if hello(ctrlclient.Credentials{Certificate: ours.Certificate, Key: ours.Key, Pins: theirs.Pins}) == nil {
		t.Error("another's pin fits this controller")
	}

	identity, err := tls.LoadX509KeyPair(ours.Certificate, ours.Key)
	testenv.Check(t, err)
	c := identity.Leaf
	if len(c.ExtKeyUsage) != 1 || c.ExtKeyUsage[0] != x509.ExtKeyUsageClientAuth || c.NotBefore.Unix() > 0 || c.NotAfter.Year() < 2200 {
		t.Errorf("a router's certificate is good for %v from %v to %v", c.ExtKeyUsage, c.NotBefore, c.NotAfter)
	}
	for _, secret := range []string{ours.Key, dir + "/token", dir + "/authority.pem", dir + "/controller.pem"} {
		info, err := os.Stat(secret)
		testenv.Check(t, err)
		if info.Mode() != 0o600 {
			t.Errorf("%s has the mode %v", secret, info.Mode())
		}
	}
	wantRefusal(t, "exists", "keys", "--data-dir", dir, "--out", filepath.Dir(ours.Key), "roof")
	testenv.Check(t, hello(ours))
}

func TestTheRouterLinksNothingOfTheController(t *testing.T) {
	t.Parallel()
	packages, err := exec.Command("go", "list", "-deps", "meshflow/tools/meshflow").Output()
	testenv.Check(t, err)
	wantParts(t, string(packages), "meshflow/agent\n")
	forbidden := regexp.MustCompile(`(?m)^(meshflow/controller|go\.etcd\.io|github\.com/prometheus).*`)
	if found := forbidden.FindAllString(string(packages), -1); found != nil {
		t.Error("it links", found)
	}
}
