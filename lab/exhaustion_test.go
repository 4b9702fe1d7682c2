package lab_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A logPipe is a named pipe that nobody reads until the test does.
type logPipe struct {
	path string
	fd   int
}

func (tb testbed) newLogPipe(n *mesh.Node) logPipe {
	path := n.File(".pipe")
	tb.check(unix.Mkfifo(path, 0o600))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	tb.check(err)
	tb.Cleanup(func() { _ = unix.Close(fd) })
	return logPipe{path, fd}
}

func (p logPipe) fill() {
	for _, size := range []int{4096, 1} {
		var err error
		for err == nil {
			_, err = unix.Write(p.fd, make([]byte, size))
		}
	}
}

func (p logPipe) read() string {
	data := make([]byte, 1<<20)
	size, _ := unix.Read(p.fd, data) // -1 if it is empty
	return string(data[:max(size, 0)])
}

// spawnLoggingTo starts a command line with its stderr on the pipe.
func (tb testbed) spawnLoggingTo(p logPipe, n *mesh.Node, command string) *mesh.Process {
	process, err := n.Spawn("sh", "-c", fmt.Sprintf("exec %s 2>%s", command, p.path))
	tb.check(err)
	return process
}

func TestAFullLogPipeStallsNothing(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off")
	a, b := tb.Nodes[0], tb.Nodes[1]
	settings := "IpVersion 4\n"
	for i := range 100 { // each reload warns of them all
		settings += fmt.Sprintf("Unknown%d yes\n", i)
	}
	tb.check(os.WriteFile(a.File(".conf"), []byte(settings), 0o600))
	run := fmt.Sprint("meshflow run --mesh mesh0 --hook off --status-metrics 9100 --instance ", a.Instance, " --config ", a.File(".conf"))
	pipe := tb.newLogPipe(a)
	pipe.fill()
	daemon := tb.spawnLoggingTo(pipe, a, run)
	tb.start(b)
	tb.show(a, "status")
	for range 4 {
		tb.once(a, "reload")
	}
	tb.awaitShown(b, "routes", "10.0.0.1/32")
	tb.once(a, "status", "lines dropped because stderr did not take them")
	metrics, err := askStatus(a, "127.0.0.1:9100", "/metrics")
	tb.check(err, contains(metrics, "meshflow_log_dropped_lines_total"))
	if contains(metrics, "meshflow_log_dropped_lines_total 0") == nil {
		t.Error("the metrics count no dropped line")
	}

	log := ""
	tb.await(func() error {
		log += pipe.read()
		return contains(log[max(0, len(log)-2000):], "log lines were dropped")
	})

	pipe.fill()
	tb.once(a, "restart", "has taken over")
	second := tb.spawnLoggingTo(pipe, a, run) // which is refused, and cannot say so
	tb.check(second.Wait(t.Context(), time.Minute), daemon.End(syscall.SIGTERM))
}

func TestAFullLogPipeDoesNotStallTheController(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off")
	n := tb.Nodes[0]
	pipe := tb.newLogPipe(n)
	pipe.fill()
	tb.start(n, "--controller", "tcp:127.0.0.1:6653")
	controller := tb.spawnLoggingTo(pipe, n, "meshflow-controller run --instance "+n.Instance+" --data-dir "+n.File(".data"))
	tb.awaitShown(n, "status", "connected as")
	tb.check(controller.End(syscall.SIGTERM))
}

func numberedFlows(count int) (flows []string) {
	for i := range count {
		flows = append(flows, fmt.Sprintf("ip,nw_dst=10.9.%d.%d actions=output:1001", i/256, i%256))
	}
	return flows
}

func TestAFullRunFolderLosesNoState(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off", "unshare", "nsenter", "mount")
	n := tb.Nodes[0]
	const size = 256 << 10
	hosts := "/run/meshflow/hosts"
	configure := func(maxFlows, addedHosts int) {
		tb.check(os.WriteFile(n.File(".added"), []byte(strings.Repeat("10.9.9.9 printer\n", addedHosts)), 0o600))
		tb.configure(n, fmt.Sprint("max-flows = ", maxFlows), "[names]", "hosts-file = '"+hosts+"'", "add-hosts = '"+n.File(".added")+"'")
	}
	configure(2000, 1)
	daemon, err := n.Spawn("unshare", "--mount", "sh", "-ec", fmt.Sprintf(`mkdir -p /run/meshflow
		mount -t tmpfs -o size=%d small /run/meshflow
		exec meshflow run --mesh mesh0 --hook off --listen ptcp:6654 --instance %s --config %s`, size, n.Instance, n.File(".toml")))
	tb.check(err)
	inside := func(path string) string { return fmt.Sprint("/proc/", daemon.Pid, "/root", path) }
	ask := func(command string) (string, error) {
		return n.Run("nsenter", "--mount", "--target", fmt.Sprint(daemon.Pid), "meshflow", command, "--instance", n.Instance)
	}
	wantOutput := func(command string, parts ...string) error {
		out, err := ask(command)
		return errors.Join(err, contains(out, parts...))
	}
	filler := inside("/run/meshflow/filler")
	fill := func() {
		if err := os.WriteFile(filler, make([]byte, size), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the folder: %v", err)
		}
	}

	client := tb.client(n) // so the daemon runs, and has its own folder
	tb.awaitFileWith(inside(hosts), "printer")
	fill()
	tb.check(client.AddFlows(numberedFlows(1000)...))
	tb.check(wantOutput("status", "1000 of 2000 flows", "not saved /run/meshflow/"+n.Instance+".flows", "no space left on device"))

	configure(3000, 1)
	for _, command := range []string{"restart", "reload"} {
		out, err := ask(command)
		if err == nil {
			t.Fatalf("%s succeeds: %s", command, out)
		}
		tb.check(contains(out, "a successor would lose state", "no space left on device"))
	}
	tb.check(daemon.Signal(syscall.SIGUSR2))
	tb.await(func() error { return contains(n.Log(), "cannot hand over on SIGUSR2") })
	tb.check(wantOutput("status", "1000 of 2000 flows"))

	tb.check(os.Remove(filler))
	tb.await(func() error { return contains(n.Log(), "the state is saved again") })
	if out, _ := ask("status"); strings.Contains(out, "not saved") {
		t.Error(out)
	}

	// There is room for the small files, but not for a second journal or a long hosts file.
	before, err := os.ReadFile(inside(hosts))
	tb.check(err, os.WriteFile(filler, make([]byte, 80<<10), 0o600))
	configure(3000, 10000)
	tb.check(wantOutput("restart", "has taken over"))
	if out, _ := ask("status"); strings.Contains(out, ".flows") {
		t.Errorf("the successor does not use the old journal's room:\n%s", out)
	}
	tb.await(func() error { return wantOutput("status", "1000 of 3000 flows", "not saved "+hosts) })
	if after, _ := os.ReadFile(inside(hosts)); !slices.Equal(after, before) {
		t.Errorf("a hosts file that does not fit replaces the old one by %d bytes", len(after))
	}
	tb.check(wantOutput("restart", "has taken over"), wantOutput("status", "1000 of 3000 flows"))
}

func TestALowFileLimitIsNamed(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "tc", "prlimit")
	n := tb.Nodes[0]
	_, err := n.Spawn("prlimit", "--nofile=32", "meshflow", "run", "--mesh", "mesh0", "--instance", n.Instance)
	tb.check(err)
	status := tb.show(n, "status")
	tb.check(contains(status, "the limit of 32 open files"))
	if strings.Contains(status, "requires") {
		t.Error(status)
	}
}

// peakMemory returns the most that a process has had resident, in KiB.
func (tb testbed) peakMemory(pid int) (kibibytes int) {
	status, err := os.ReadFile(fmt.Sprint("/proc/", pid, "/status"))
	tb.check(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kibibytes)
	tb.check(err)
	return kibibytes
}

func TestALongListOfFlowsTakesLittleMemoryAndWaitsForItsReader(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off")
	n := tb.Nodes[0]
	const count = 30000
	daemon := tb.start(n, tb.configure(n, "max-flows = 40000")...)
	client := tb.client(n)
	tb.check(client.AddFlows(numberedFlows(count)...))
	before := tb.peakMemory(daemon.Pid)

	list := exec.CommandContext(t.Context(), "meshflow", "flows", "--instance", n.Instance)
	pipe, err := list.StdoutPipe()
	tb.check(err, list.Start())
	out := bufio.NewReader(pipe)
	_, err = out.Peek(1)
	tb.check(err, client.AddFlows("arp actions=drop"))
	if grown := tb.peakMemory(daemon.Pid) - before; grown > count/2 { // the whole list takes over 1 KiB a flow
		t.Errorf("the daemon grew by %d KiB", grown)
	}
	tb.configure(n, "max-flows = 50000")
	tb.once(n, "reload", "applied by handing over")

	text, err := io.ReadAll(out)
	tb.check(err, list.Wait())
	var matches []string
	for line := range strings.Lines(string(text)) {
		_, rule, _ := strings.Cut(line, "priority=")
		matches = append(matches, rule)
	}
	if len(matches) != count || !slices.IsSorted(matches) {
		t.Errorf("%d flows are listed; sorted: %v", len(matches), slices.IsSorted(matches))
	}
}
