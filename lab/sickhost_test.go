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

func (r rig) newLogPipe(n *mesh.Node) logPipe {
	path := n.File(".pipe")
	r.check(unix.Mkfifo(path, 0o600))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	r.check(err)
	r.Cleanup(func() { _ = unix.Close(fd) })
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
func (r rig) spawnLoggingTo(p logPipe, n *mesh.Node, command string) *mesh.Process {
	process, err := n.Spawn("sh", "-c", fmt.Sprintf("exec %s 2>%s", command, p.path))
	r.check(err)
	return process
}

func TestAFullLogPipeStallsNothing(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "off")
	a, b := r.Nodes[0], r.Nodes[1]
	settings := "IpVersion 4\n"
	for i := range 100 { // each reload warns of them all
		settings += fmt.Sprintf("Unknown%d yes\n", i)
	}
	r.check(os.WriteFile(a.File(".conf"), []byte(settings), 0o600))
	run := fmt.Sprint("meshflow run --mesh mesh0 --hook off --status-metrics 9100 --instance ", a.Instance, " --config ", a.File(".conf"))
	pipe := r.newLogPipe(a)
	pipe.fill()
	daemon := r.spawnLoggingTo(pipe, a, run)
	r.start(b)
	r.show(a, "status")
	for range 4 {
		r.once(a, "reload")
	}
	r.awaitShown(b, "routes", "10.0.0.1/32")
	r.once(a, "status", "lines dropped because stderr did not take them")
	metrics, err := askStatus(a, "127.0.0.1:9100", "/metrics")
	r.check(err, contains(metrics, "meshflow_log_dropped_lines_total"))
	if contains(metrics, "meshflow_log_dropped_lines_total 0") == nil {
		t.Error("the metrics count no dropped line")
	}

	log := ""
	r.await(func() error {
		log += pipe.read()
		return contains(log[max(0, len(log)-2000):], "log lines were dropped")
	})

	pipe.fill()
	r.once(a, "restart", "has taken over")
	second := r.spawnLoggingTo(pipe, a, run) // which is refused, and cannot say so
	r.check(second.Wait(t.Context(), time.Minute), daemon.End(syscall.SIGTERM))
}

func TestAFullLogPipeDoesNotStallTheController(t *testing.T) {
	r := newRig(t, topology.New(1), "off")
	n := r.Nodes[0]
	pipe := r.newLogPipe(n)
	pipe.fill()
	r.start(n, "--controller", "tcp:127.0.0.1:6653")
	controller := r.spawnLoggingTo(pipe, n, "meshflow-controller run --instance "+n.Instance+" --data-dir "+n.File(".data"))
	r.awaitShown(n, "status", "connected as")
	r.check(controller.End(syscall.SIGTERM))
}

func numberedFlows(count int) (flows []string) {
	for i := range count {
		flows = append(flows, fmt.Sprintf("ip,nw_dst=10.9.%d.%d actions=output:1001", i/256, i%256))
	}
	return flows
}

func TestAFullRunFolderLosesNoState(t *testing.T) {
	r := newRig(t, topology.New(1), "off", "unshare", "nsenter", "mount")
	n := r.Nodes[0]
	const size = 256 << 10
	hosts := "/run/meshflow/hosts"
	configure := func(maxFlows, addedHosts int) {
		r.check(os.WriteFile(n.File(".added"), []byte(strings.Repeat("10.9.9.9 printer\n", addedHosts)), 0o600))
		r.configure(n, fmt.Sprint("max-flows = ", maxFlows), "[names]", "hosts-file = '"+hosts+"'", "add-hosts = '"+n.File(".added")+"'")
	}
	configure(2000, 1)
	daemon, err := n.Spawn("unshare", "--mount", "sh", "-ec", fmt.Sprintf(`mkdir -p /run/meshflow
		mount -t tmpfs -o size=%d small /run/meshflow
		exec meshflow run --mesh mesh0 --hook off --listen ptcp:6654 --instance %s --config %s`, size, n.Instance, n.File(".toml")))
	r.check(err)
	inside := func(path string) string { return fmt.Sprint("/proc/", daemon.Pid, "/root", path) }
	ask := func(command string) (string, error) {
		return n.Run("nsenter", "--mount", "--target", fmt.Sprint(daemon.Pid), "meshflow", command, "--instance", n.Instance)
	}
	says := func(command string, parts ...string) error {
		out, err := ask(command)
		return errors.Join(err, contains(out, parts...))
	}
	ballast := inside("/run/meshflow/ballast")
	fill := func() {
		if err := os.WriteFile(ballast, make([]byte, size), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the folder: %v", err)
		}
	}

	client := r.client(n) // so the daemon runs, and has its own folder
	r.awaitFileWith(inside(hosts), "printer")
	fill()
	r.check(client.AddFlows(numberedFlows(1000)...))
	r.check(says("status", "1000 of 2000 flows", "not saved /run/meshflow/"+n.Instance+".flows", "no space left on device"))

	configure(3000, 1)
	for _, command := range []string{"restart", "reload"} {
		out, err := ask(command)
		if err == nil {
			t.Fatalf("%s succeeds: %s", command, out)
		}
		r.check(contains(out, "a successor would lose state", "no space left on device"))
	}
	r.check(daemon.Signal(syscall.SIGUSR2))
	r.await(func() error { return contains(n.Log(), "cannot hand over on SIGUSR2") })
	r.check(says("status", "1000 of 2000 flows"))

	r.check(os.Remove(ballast))
	r.await(func() error { return contains(n.Log(), "the state is saved again") })
	if out, _ := ask("status"); strings.Contains(out, "not saved") {
		t.Error(out)
	}

	// There is room for the small files, but not for a second journal or a long hosts file.
	before, err := os.ReadFile(inside(hosts))
	r.check(err, os.WriteFile(ballast, make([]byte, 80<<10), 0o600))
	configure(3000, 10000)
	r.check(says("restart", "has taken over"))
	if out, _ := ask("status"); strings.Contains(out, ".flows") {
		t.Errorf("the successor does not use the old journal's room:\n%s", out)
	}
	r.await(func() error { return says("status", "1000 of 3000 flows", "not saved "+hosts) })
	if after, _ := os.ReadFile(inside(hosts)); !slices.Equal(after, before) {
		t.Errorf("a hosts file that does not fit replaces the old one by %d bytes", len(after))
	}
	r.check(says("restart", "has taken over"), says("status", "1000 of 3000 flows"))
}

func TestALowFileLimitIsNamed(t *testing.T) {
	r := newRig(t, topology.New(1), "tc", "prlimit")
	n := r.Nodes[0]
	_, err := n.Spawn("prlimit", "--nofile=32", "meshflow", "run", "--mesh", "mesh0", "--instance", n.Instance)
	r.check(err)
	status := r.show(n, "status")
	r.check(contains(status, "the limit of 32 open files"))
	if strings.Contains(status, "requires") {
		t.Error(status)
	}
}

// peakMemory returns the most that a process has had resident, in KiB.
func (r rig) peakMemory(pid int) (kibibytes int) {
	status, err := os.ReadFile(fmt.Sprint("/proc/", pid, "/status"))
	r.check(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kibibytes)
	r.check(err)
	return kibibytes
}

func TestALongListOfFlowsTakesLittleMemoryAndWaitsForItsReader(t *testing.T) {
	r := newRig(t, topology.New(1), "off")
	n := r.Nodes[0]
	const count = 30000
	daemon := r.start(n, r.configure(n, "max-flows = 40000")...)
	client := r.client(n)
	r.check(client.AddFlows(numberedFlows(count)...))
	before := r.peakMemory(daemon.Pid)

	list := exec.CommandContext(t.Context(), "meshflow", "flows", "--instance", n.Instance)
	pipe, err := list.StdoutPipe()
	r.check(err, list.Start())
	out := bufio.NewReader(pipe)
	_, err = out.Peek(1)
	r.check(err, client.AddFlows("arp actions=drop"))
	if grown := r.peakMemory(daemon.Pid) - before; grown > count/2 { // the whole list takes over 1 KiB a flow
		t.Errorf("the daemon grew by %d KiB", grown)
	}
	r.configure(n, "max-flows = 50000")
	r.once(n, "reload", "applied by handing over")

	text, err := io.ReadAll(out)
	r.check(err, list.Wait())
	var matches []string
	for line := range strings.Lines(string(text)) {
		_, rule, _ := strings.Cut(line, "priority=")
		matches = append(matches, rule)
	}
	if len(matches) != count || !slices.IsSorted(matches) {
		t.Errorf("%d flows are listed; sorted: %v", len(matches), slices.IsSorted(matches))
	}
}
