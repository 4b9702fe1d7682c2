package scenario

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/ovs"
	"meshflow/lab/internal/topology"
)

// A verdict is the switch test's result for one case.
type verdict struct {
	part, name, fault string
	passed            bool
}

// pbb reports whether the case involves provider backbone bridging, which meshflow leaves out.
func (v verdict) pbb() bool {
	return strings.Contains(v.name, "itag") || strings.Contains(v.name, "pbb")
}

func conformance(ctx context.Context, r *Run) error {
	const allowedPerThousand = 11 // 8 of the 733 cases that need no timing
	var ours []verdict
	for _, part := range r.Parts {
		for _, target := range r.Switches {
			verdicts, err := switchTest(ctx, r, target, part)
			if err != nil {
				return fmt.Errorf("%s on %s: %w", part, target, err)
			}
			verdicts = slices.DeleteFunc(verdicts, verdict.pbb)
			if tally(r, target, verdicts); target == "meshflow" {
				ours = append(ours, verdicts...)
			}
		}
	}
	r.summary = fmt.Sprintf("meshflow passes %d of the %d cases run, PBB aside", len(ours)-failures(ours), len(ours))
	// Group and meter cases measure rates that the runner reaches only on an idle machine.
	exact := slices.DeleteFunc(ours, func(v verdict) bool { return v.part == "group" || v.part == "meter" })
	r.require(1000*failures(exact) <= allowedPerThousand*len(exact), "%d of %d action and match cases fail", failures(exact), len(exact))
	return nil
}

func failures(verdicts []verdict) (n int) {
	for _, v := range verdicts {
		if !v.passed {
			n++
		}
	}
	return n
}

func tally(r *Run, target string, verdicts []verdict) {
	passed, total := map[string]int{}, map[string]int{}
	for _, v := range verdicts {
		if total[v.part]++; v.passed {
			passed[v.part]++
		} else if target == "meshflow" {
			r.say("  fails: %s: %s", v.name, v.fault)
		}
	}
	for _, part := range slices.Sorted(maps.Keys(total)) {
		r.figure(target+"_"+part+"_passed", fmt.Sprintf("%d/%d", passed[part], total[part]))
	}
}

// switchTest runs os-ken's switch test. It sends frames through a tester
// switch, always Open vSwitch, which three cables join to the target.
func switchTest(ctx context.Context, r *Run, target, part string) (verdicts []verdict, err error) {
	cases, sctpFix := filepath.Join(r.Cases, "switch-test", part), filepath.Join(r.Cases, "sctpfix.py")
	if _, err := os.Stat(cases); err != nil {
		return nil, fmt.Errorf("%w; docs/openflow.md says where the cases come from", err)
	}
	err = withMesh(ctx, topology.New(1), r.Hook, func(m *mesh.Mesh) error {
		n := m.Nodes[0]
		if err := wireSwitchTest(n, target); err != nil {
			return err
		}
		args := []string{"--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", fmt.Sprint(mesh.ControllerPort), "--test-switch-dir", cases}
		if _, err := os.Stat(sctpFix); err == nil {
			args = append(args, "--user-flags", sctpFix)
		}
		results := n.File(".results")
		runner, err := n.Spawn("osken-manager", append(args, "--log-file", results, "os_ken.tests.switch.tester")...)
		if err != nil {
			return err
		}
		if err := runner.Wait(ctx, time.Hour); err != nil {
			return err
		}
		text, err := os.ReadFile(results)
		if verdicts = readVerdicts(string(text)); err != nil || !strings.Contains(string(text), ") / ERROR(") {
			return errors.Join(err, fmt.Errorf("the runner did not finish:\n%s", n.Log()))
		}
		return nil
	})
	return verdicts, err
}

func wireSwitchTest(n *mesh.Node, target string) error {
	controller := fmt.Sprint("tcp:127.0.0.1:", mesh.ControllerPort)
	_, ports, err := n.Cables("target", "tester", 3)
	if err != nil {
		return err
	}
	// Without its cache, Open vSwitch applies each case's flows at once.
	peer, err := ovs.Start(n, "flow-limit=0", "vlan-limit=2")
	if err != nil {
		return err
	}
	if err := peer.AddBridge("tester", 2, controller, "tester1", "tester2", "tester3"); err != nil {
		return err
	}
	switch target {
	case "ovs":
		return peer.AddBridge("target", 1, controller, ports...)
	case "meshflow": // the runner is too busy sending to answer echoes promptly
		_, err = n.StartMeshflowBare(append(mesh.Each("--switch-port", ports), "--datapath-id", "1", "--controller", controller, "--controller-timeout", "2m")...)
		return err
	}
	return errors.New("the switches are meshflow and ovs")
}

var (
	titleLine   = regexp.MustCompile(`^(action: set_field|action|match|group|meter): `)
	verdictLine = regexp.MustCompile(`^    (\S.*?) +(OK|ERROR)$`)
)

func readVerdicts(log string) (verdicts []verdict) {
	log, _, _ = strings.Cut(log, "---  Test end  ---")
	var part string
	lines := strings.Split(log, "\n")
	for i, line := range lines {
		if m := titleLine.FindStringSubmatch(line); m != nil {
			part = strings.TrimPrefix(m[1], "action: ")
		} else if m := verdictLine.FindStringSubmatch(line); m != nil {
			verdicts = append(verdicts, verdict{part, m[1], strings.TrimSpace(lines[min(i+1, len(lines)-1)]), m[2] == "OK"})
		}
	}
	return verdicts
}
