package flowtable_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// restoreAndList opens a journal shortly after the recorded router stopped. It lists every field of every entry,
// and then what is left once the controller's entries have gone.
func restoreAndList(t *testing.T, path string) string {
	booted := time.Unix(0, 0)
	now := booted.Add(14490 * time.Second)
	p := flowtable.New(flowtable.NoDatapath{}, 8192, 0, now)
	p.OpenJournal(path, booted, now, func(err error) { t.Error(err) })
	p.SetPorts([]flowtable.Port{{Number: 1, Up: true}, {Number: 1001, Up: true}}, now)
	testenv.Check(t, p.CloseJournal())
	all := listEntries(t, p, now)
	p.Forget()
	return all + "\nWithout the controller:\n" + listEntries(t, p, now)
}

// formatGroup formats a group as add-group takes it.
func formatGroup(g of.Group) string {
	text := fmt.Sprint("group_id=", g.GroupID, ",type=", ofsyntax.GroupType(g.Type))
	for _, b := range g.Buckets {
		text += ",bucket=" + ofsyntax.Bucket(g.Type, b)
	}
	return text
}

func listEntries(t *testing.T, p *flowtable.Pipeline, now time.Time) string {
	_, err := p.Commit(now)
	testenv.Check(t, err)
	flows, err := p.Flows(of.AllFlows(), now)
	testenv.Check(t, err)
	var lines []string
	for _, f := range flows {
		lines = append(lines, fmt.Sprintf("flow %s; counter %d", ofsyntax.Flow(f.Stats()), f.Flow.Counter))
	}
	groups, groupStats := p.Groups(of.GroupAll, now)
	for i, g := range groups {
		age := groupStats[i].Duration()
		lines = append(lines, fmt.Sprintf("group %s; age %v, counters %d %v", formatGroup(g.Group), age, g.Counter, g.BucketCounters))
	}
	meters, meterStats := p.Meters(of.MeterAll, now)
	for i, m := range meters {
		line := fmt.Sprintf("meter %d: flags %#x, age %v", m.MeterID, m.Flags, meterStats[i].Duration())
		for _, band := range m.Bands {
			line += fmt.Sprintf("; band type %d, rate %d, burst %d", band.Type, band.Rate, band.BurstSize)
		}
		lines = append(lines, line)
	}
	for _, port := range p.Ports() {
		lines = append(lines, fmt.Sprintf("port %d: config %#x", port.Number, port.Config))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n") + "\n"
}

// release-1.flows is the journal of the router "edge" in agent/testdata/release-1.
// release-1.txt is what restoreAndList returned for it at commit 7e3d3a6.
func TestAReleasedJournalOpensWhole(t *testing.T) {
	journal, err := os.ReadFile("testdata/release-1.flows")
	testenv.Check(t, err)
	want, err := os.ReadFile("testdata/release-1.txt")
	testenv.Check(t, err)
	path := filepath.Join(t.TempDir(), "flows")
	testenv.Check(t, os.WriteFile(path, journal, 0o600))
	for _, file := range []string{"the released journal", "the journal as opening has rewritten it"} {
		if diff := cmp.Diff(string(want), restoreAndList(t, path)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", file, diff)
		}
	}
}
