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

// A caseResult is the switch test's result for one case.
type caseResult struct {
	part, name, fault string
	passed            bool
}

// pbb reports whether the case involves provider backbone bridging, which meshflow leaves out.
func (c caseResult) pbb() bool {
	return strings.Contains(c.name, "itag") || strings.Contains(c.name, "pbb")
}

func conformance(ctx context.Context, r *Run) error {
	const allowedPerThousand = 11 // 8 of the 733 cases that need no timing
	var ours []caseResult
	for _, part := range r.Parts {
		for _, target := range r.Switches {
			caseResults, err := switchTest(ctx, r, target, part)
			if err != nil {
				return fmt.Errorf("%s on %s: %w", part, target, err)
			}
			caseResults = slices.DeleteFunc(caseResults, caseResult.pbb)
			reportParts(r, target, caseResults)
			if target == "meshflow" {
				ours = append(ours, caseResults...)
			}
		}
	}
	r.summarize("meshflow passes %d of the %d cases run, PBB aside", len(ours)-failures(ours), len(ours))
	// Group and meter cases measure rates that the runner reaches only on an idle machine.
	exact := slices.DeleteFunc(ours, func(c caseResult) bool { return c.part == "group" || c.part == "meter" })
	r.require(1000*failures(exact) <= allowedPerThousand*len(exact), "%d of %d action and match cases fail", failures(exact), len(exact))
	return nil
}

func failures(caseResults []caseResult) int {
	return countFunc(caseResults, func(c caseResult) bool { return !c.passed })
}

// reportParts prints how many cases of each part have passed, and the cases that meshflow fails.
func reportParts(r *Run, target string, caseResults []caseResult) {
	passed, total := map[string]int{}, map[string]int{}
	for _, c := range caseResults {
		total[c.part]++
		if c.passed {
			passed[c.part]++
		} else if target == "meshflow" {
			r.say("  fails: %s: %s", c.name, c.fault)
		}
	}
	for _, part := range slices.Sorted(maps.Keys(total)) {
		r.figure(target+"_"+part+"_passed", fmt.Sprintf("%d/%d", passed[part], total[part]))
	}
}

// switchTest runs os-ken's switch test. It sends frames through a tester
// switch, always Open vSwitch, which three cables join to the target.
func switchTest(ctx context.Context, r *Run, target, part string) (caseResults []caseResult, err error) {
	cases := filepath.Join(r.Cases, "switch-test", part)
	sctpFix := filepath.Join(r.Cases, "sctpfix.py")
	if _, err := os.Stat(cases); err != nil {
		return nil, fmt.Errorf("%w; docs/openflow-support.md says where the cases come from", err)
	}
	err = withMesh(ctx, topology.New(1), r.Hook, func(m *mesh.Mesh) error {
		n := m.Nodes[0]
		if err := wireSwitchTest(n, target); err != nil {
			return err
		}
		args := []string{"--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", fmt.Sprint(mesh.ControllerPort)}
		if _, err := os.Stat(sctpFix); err == nil {
			args = append(args, "--user-flags", sctpFix)
		}
		results := n.File(".results")
		args = append(args, "--test-switch-dir", cases, "--log-file", results, "os_ken.tests.switch.tester")
		runner, err := n.Spawn("osken-manager", args...)
		if err != nil {
			return err
		}
		if err := runner.Wait(ctx, time.Hour); err != nil {
			return err
		}
		text, err := os.ReadFile(results)
		caseResults = readResults(string(text))
		finished := strings.Contains(string(text), ") / ERROR(")
		return errors.Join(err, expect(finished, "the runner did not finish:\n%s", n.Log()))
	})
	return caseResults, err
}

func wireSwitchTest(n *mesh.Node, target string) error {
	controller := fmt.Sprint("tcp:127.0.0.1:", mesh.ControllerPort)
	_, ports, err := n.VethPairs("target", "tester", 3)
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
		flags := append(mesh.Each("--switch-port", ports), "--datapath-id", "1", "--controller", controller, "--controller-timeout", "2m")
		_, err = n.StartMeshflowBare(flags...)
		return err
	}
	return errors.New("the switches are meshflow and ovs")
}

var (
	titleLine  = regexp.MustCompile(`^(action: set_field|action|match|group|meter): `)
	resultLine = regexp.MustCompile(`^    (\S.*?) +(OK|ERROR)$`)
)

func readResults(log string) (caseResults []caseResult) {
	log, _, _ = strings.Cut(log, "---  Test end  ---")
	var part string
	lines := strings.Split(log, "\n")
	for i, line := range lines {
		if m := titleLine.FindStringSubmatch(line); m != nil {
			part = strings.TrimPrefix(m[1], "action: ")
		} else if m := resultLine.FindStringSubmatch(line); m != nil {
			caseResults = append(caseResults, caseResult{part, m[1], strings.TrimSpace(lines[min(i+1, len(lines)-1)]), m[2] == "OK"})
		}
	}
	return caseResults
}
