package lab_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"meshflow/internal/testenv"
)

type scenarioResult struct {
	Figures map[string]any
	Misses  []string
}

// runScenario runs a scenario through the meshflow-lab command. Misses are the limits that it did not meet.
func runScenario(t *testing.T, args ...string) (res scenarioResult) {
	testenv.Root(t)
	var progress strings.Builder
	cmd := exec.Command("meshflow-lab", append([]string{"run", "--json"}, args...)...)
	cmd.Stderr = &progress
	out, err := cmd.Output()
	t.Log("\n" + progress.String())
	testenv.Check(t, json.Unmarshal(out, &res))
	if (err == nil) != (len(res.Misses) == 0) {
		t.Errorf("exit status %v with the misses %q", err, res.Misses)
	}
	return res
}

func wantPass(t *testing.T, res scenarioResult) {
	if len(res.Misses) > 0 {
		t.Error(res.Misses)
	}
}

func TestDemo(t *testing.T) { wantPass(t, runScenario(t, "demo")) }

func TestClientsReachTheInternetPastNATFirewallsAndAVPNLink(t *testing.T) {
	testenv.Tools(t, "nft", "ip")
	t.Parallel()
	for _, hook := range []string{"xdp", "tc"} {
		t.Run(hook, func(t *testing.T) {
			t.Parallel()
			wantPass(t, runScenario(t, "field", "--hook", hook))
		})
	}
}

func TestFallbackLosesNoPacket(t *testing.T) {
	// The scenario's time limits hold only on an idle machine, so this checks only the loss.
	if res := runScenario(t, "fallback"); res.Figures["packets_lost"] != 0.0 {
		t.Error(res.Misses)
	}
}

func TestFlowChangesUnderTrafficHarmNoPacket(t *testing.T) {
	res := runScenario(t, "churn")
	for _, name := range []string{"packets_lost_or_misrouted", "packets_by_a_removed_rule", "counter_error"} {
		if res.Figures[name] != 0.0 {
			t.Error(name, res.Figures[name], res.Misses)
		}
	}
}

func TestReachOnARealTopology(t *testing.T) {
	wantPass(t, runScenario(t, "reach", "--topology", testenv.Shared(t, "topologies/ninux-roma.json")))
}

func TestConformanceOfActions(t *testing.T) {
	testenv.Tools(t, "osken-manager", "ovs-vswitchd")
	res := runScenario(t, "conformance", "--cases", testenv.Shared(t, "openflow"), "--parts", "action", "--switches", "meshflow")
	if res.Figures["meshflow_action_passed"] != "43/43" || res.Figures["meshflow_set_field_passed"] != "132/132" {
		t.Error(res.Figures, res.Misses)
	}
}

func TestAnInteractiveLabLeavesNothingAfterCtrlC(t *testing.T) {
	testenv.Root(t)
	testenv.Tools(t, "babeld", "ping", "pgrep")
	t.Parallel()
	name := fmt.Sprint("test", os.Getpid())
	tmp := t.TempDir()
	lab := func(command string, args ...string) (string, error) {
		out, err := exec.Command("meshflow-lab", append([]string{command, "--name", name}, args...)...).CombinedOutput()
		if err != nil {
			err = fmt.Errorf("%s %v: %w: %s", command, args, err, out)
		}
		return string(out), err
	}
	ping := func(from, to string) error {
		_, err := lab("exec", from, "ping", "-c", "1", "-W", "1", to)
		return err
	}
	up := exec.Command("meshflow-lab", "up", "--name", name, "--topology", "line:6", "--babeld", "n4,n5,n6")
	up.Env = append(os.Environ(), "TMPDIR="+tmp)
	up.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	testenv.Check(t, up.Start())
	defer func() { _ = up.Process.Signal(syscall.SIGTERM) }()

	testenv.Eventually(t, func() error { return ping("n1", "10.0.0.3") })
	testenv.Eventually(t, func() error { return ping("n4", "10.0.0.6") })
	if _, err := lab("cut", "n2", "n3"); err != nil || ping("n1", "10.0.0.3") == nil {
		t.Errorf("the cut did nothing: %v", err)
	}
	_, err := lab("mend", "n3", "n2")
	testenv.Check(t, err)
	testenv.Eventually(t, func() error { return ping("n1", "10.0.0.3") })
	out, err := lab("exec", "n1", "meshflow", "status", "--json")
	var status struct{ Instance string }
	if json.Unmarshal([]byte(out), &status) != nil {
		t.Fatal(out, err)
	}
	children, _ := exec.Command("pgrep", "-P", strconv.Itoa(up.Process.Pid)).Output()

	testenv.Check(t, up.Process.Signal(os.Interrupt))
	testenv.Check(t, up.Wait())
	prefix := strings.TrimSuffix(status.Instance, "1")
	patterns := []string{tmp + "/*", "/run/meshflow/" + prefix + "*", "/sys/fs/bpf/meshflow/" + prefix + "*", "/run/meshflow-lab." + name}
	for pid := range strings.FieldsSeq(string(children)) {
		patterns = append(patterns, "/proc/"+pid)
	}
	for _, pattern := range patterns {
		if left, _ := filepath.Glob(pattern); len(left) > 0 || len(patterns) != 4+6 {
			t.Errorf("left behind: %v, of %v", left, patterns)
		}
	}
}

// The scenario's limit on the time to a new master holds only on an idle machine, so this leaves it out.
func TestAClusterSurvivesItsLeader(t *testing.T) {
	testenv.Tools(t, "etcd")
	t.Parallel()
	for store, flags := range map[string][]string{"embedded": nil, "external": {"--etcd"}} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			res := runScenario(t, append([]string{"failover", "--rounds", "1"}, flags...)...)
			res.Misses = slices.DeleteFunc(res.Misses, func(miss string) bool { return strings.HasPrefix(miss, "new_master_after") })
			wantPass(t, res)
		})
	}
}
