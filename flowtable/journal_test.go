package flowtable_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

var boot = time.Unix(1000, 0)

// A journaledPipeline is a pipeline with a journal, at a time since boot.
type journaledPipeline struct {
	testing.TB
	*flowtable.Pipeline
	path     string
	now      time.Time
	warnings error
}

func openJournaled(t testing.TB, path string, maxFlows int, uptime time.Duration) *journaledPipeline {
	j := &journaledPipeline{TB: t, path: path, now: boot.Add(uptime)}
	j.Pipeline = flowtable.New(flowtable.NoDatapath{}, maxFlows, 0, j.now)
	j.OpenJournal(path, boot, j.now, func(err error) { j.warnings = errors.Join(j.warnings, err) })
	t.Cleanup(func() { testenv.Check(t, j.CloseJournal()) })
	j.SetPorts([]flowtable.Port{{Number: 1, Up: true}, {Number: 2, Up: true}}, j.now)
	j.commit()
	return j
}

func newJournaled(t testing.TB) *journaledPipeline {
	return openJournaled(t, filepath.Join(t.TempDir(), "flows"), 5000, time.Minute)
}

// restartFrom returns a new pipeline that starts, at the same moment, from a file with this content.
func (j *journaledPipeline) restartFrom(content []byte, maxFlows int) *journaledPipeline {
	path := filepath.Join(j.TempDir(), "flows")
	testenv.Check(j, os.WriteFile(path, content, 0o600))
	return openJournaled(j.TB, path, maxFlows, j.now.Sub(boot))
}

func (j *journaledPipeline) file() []byte {
	content, err := os.ReadFile(j.path)
	testenv.Check(j, err)
	return content
}

func (j *journaledPipeline) commit(errs ...error) {
	j.Helper()
	_, err := j.Commit(j.now)
	testenv.Check(j, errors.Join(append(errs, err)...))
}

func (j *journaledPipeline) flow(command of.FlowCommand, owner flowtable.Owner, text string) error {
	m, err := ofsyntax.ParseFlow(text)
	testenv.Check(j, err)
	m.Command = command
	return j.FlowMod(m, owner, j.now)
}

func (j *journaledPipeline) group(command of.Command, text string) error {
	m, err := ofsyntax.ParseGroup(text)
	testenv.Check(j, err)
	m.Command = command
	return j.GroupMod(m, flowtable.Controller, j.now)
}

func (j *journaledPipeline) dump() string {
	var lines []string
	flows, err := j.Flows(of.AllFlows(), j.now)
	testenv.Check(j, err)
	for _, f := range flows {
		s := f.Stats()
		lines = append(lines, fmt.Sprintf("flow %s %s: age %v, timeouts %d %d, flags %d, owner %d, counter %d",
			ofsyntax.Match(s.Match), ofsyntax.Instructions(s.Instructions), f.Age,
			s.IdleTimeout, s.HardTimeout, s.Flags, f.Flow.Owner, f.Flow.Counter))
	}
	groups, stats := j.Groups(of.GroupAll, j.now)
	for i, g := range groups {
		lines = append(lines, fmt.Sprintf("group %d %s: age %v, counters %d %v",
			g.GroupID, ofsyntax.Bucket(g.Type, g.Buckets[0]), stats[i].Duration(), g.Counter, g.BucketCounters))
	}
	meters, _ := j.Meters(of.MeterAll, j.now)
	for _, m := range meters {
		lines = append(lines, fmt.Sprintf("meter %d: rate %d", m.MeterID, m.Bands[0].Rate))
	}
	for _, port := range j.Ports() {
		lines = append(lines, fmt.Sprintf("port %d: config %d", port.Number, port.Config))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// makeHistory makes a history in which no entry can be restored by repeating its first message.
func (j *journaledPipeline) makeHistory() {
	const controller, operator = flowtable.Controller, flowtable.Operator
	meter := func(command of.Command, id, rate uint32) error {
		m := of.Meter{MeterID: id, Bands: []of.Band{{Type: of.BandDrop, Rate: rate}}}
		return j.MeterMod(&of.MeterMod{Command: command, Meter: m}, operator, j.now)
	}
	j.commit(
		meter(of.CommandAdd, 1, 10),
		meter(of.CommandAdd, 2, 10),
		j.group(of.CommandAdd, "group_id=1,type=all,bucket=actions=output:1"),
		j.flow(of.FlowAdd, operator, "check_overlap,ip,nw_dst=10.0.0.1 actions=drop"),
		j.flow(of.FlowAdd, operator, "udp actions=meter:2"),
	)
	j.now = j.now.Add(5 * time.Second)
	j.commit(
		j.group(of.CommandAdd, "group_id=2,type=all,bucket=actions=output:2"),
		j.group(of.CommandModify, "group_id=1,type=all,bucket=actions=group:2"),
		j.flow(of.FlowAdd, controller, "idle_timeout=30,hard_timeout=60,tcp actions=group:1"),
		j.PortMod(&of.PortMod{PortNo: 2, Config: of.PortConfigNoFwd, Mask: of.PortConfigNoFwd}, controller),
	)
	j.commit(
		meter(of.CommandModify, 1, 20),
		meter(of.CommandDelete, 2, 0),
		j.flow(of.FlowModify, controller, "ip,nw_dst=10.0.0.1 actions=meter:1,output:1"),
	)
	_ = j.Atomically(func() error {
		return errors.Join(j.flow(of.FlowDelete, operator, ""), j.flow(of.FlowAdd, operator, "arp actions=drop"), errors.New("refused"))
	})
	j.commit()
}

const wantAfterHistory = `flow ip,nw_dst=10.0.0.1 meter:1,output:1: age 5s, timeouts 0 0, flags 2, owner 0, counter 18
flow tcp group:1: age 0s, timeouts 30 60, flags 0, owner 1, counter 24
group 1 actions=group:2: age 5s, counters 22 [23]
group 2 actions=output:2: age 0s, counters 20 [21]
meter 1: rate 20
port 1: config 0
port 2: config 32`

func TestARestartRestoresTheSameEntries(t *testing.T) {
	j := newJournaled(t)
	j.makeHistory()
	next := j.restartFrom(j.file(), 5000)
	for range 2 { // from the changes, and from the rewritten file
		if got := next.dump(); got != wantAfterHistory || j.dump() != wantAfterHistory || next.warnings != nil {
			t.Fatalf("%v\nbefore:\n%s\nafter:\n%s", next.warnings, j.dump(), got)
		}
		next = j.restartFrom(next.file(), 5000)
	}
	next.commit(next.flow(of.FlowAdd, flowtable.Operator, "arp actions=drop"))
	next.Forget()
	next.commit()
	got := j.restartFrom(next.file(), 5000).dump()
	if strings.Count(got, "flow ") != 2 || strings.Contains(got, "group") || strings.Contains(got, "config 32") {
		t.Errorf("without the controller:\n%s", got)
	}
}

func TestAJournalOfVersion1StaysReadable(t *testing.T) {
	content, err := os.ReadFile("testdata/version1.flows")
	testenv.Check(t, err)
	j := newJournaled(t)
	j.now = j.now.Add(5 * time.Second)
	if next := j.restartFrom(content, 5000); next.dump() != wantAfterHistory || next.warnings != nil {
		t.Errorf("%v:\n%s", next.warnings, next.dump())
	}
}

// splitJournal lists a file's header and each batch's records, by the documented layout and without the package's reader.
// It sorts the records of a batch, because they are written in no fixed order.
func splitJournal(t *testing.T, content []byte) string {
	be := binary.BigEndian
	header, rest, _ := bytes.Cut(content, []byte("\n"))
	text := string(header)
	for len(rest) > 0 {
		body := rest[8:][:be.Uint32(rest)]
		if crc32.ChecksumIEEE(body) != be.Uint32(rest[4:]) {
			t.Errorf("a batch of %d bytes has a wrong checksum", len(body))
		}
		rest = rest[8+len(body):]
		var records []string
		for len(body) > 0 {
			size := 18 + 4*be.Uint16(body[14:]) + be.Uint16(body[16:])
			records = append(records, fmt.Sprintf("%x", body[:size]))
			body = body[size:]
		}
		slices.Sort(records)
		text += "\nbatch:\n" + strings.Join(records, "\n")
	}
	return text
}

func TestTheJournalIsWrittenAsVersion1Was(t *testing.T) {
	fixture, err := os.ReadFile("testdata/version1.flows")
	testenv.Check(t, err)
	j := newJournaled(t)
	j.makeHistory()
	if got, want := splitJournal(t, j.file()), splitJournal(t, fixture); got != want {
		t.Errorf("wrote\n%s\nwant\n%s", got, want)
	}
}

func TestTimeoutsRunOnAcrossARestart(t *testing.T) {
	j := newJournaled(t)
	j.commit(
		j.flow(of.FlowAdd, flowtable.Operator, "hard_timeout=60,ip actions=drop"),
		j.flow(of.FlowAdd, flowtable.Operator, "idle_timeout=20,arp actions=drop"),
	)
	j.now = j.now.Add(50 * time.Second)
	next := j.restartFrom(j.file(), 5000)
	for _, c := range []struct{ seconds, want int }{{9, 2}, {10, 1}, {19, 1}, {20, 0}} {
		next.Expire(next.now.Add(time.Duration(c.seconds) * time.Second))
		if flows, _ := next.Len(); flows != c.want {
			t.Errorf("%d flows after %d s", flows, c.seconds)
		}
	}
}

func TestATruncatedCommitIsIgnoredWhole(t *testing.T) {
	j := newJournaled(t)
	j.makeHistory()
	intact := len(j.file())
	j.commit(j.flow(of.FlowDelete, flowtable.Operator, "tcp"), j.flow(of.FlowAdd, flowtable.Operator, "arp actions=drop"))
	for content := j.file(); len(content) > intact; {
		content = content[:len(content)-1]
		if next := j.restartFrom(content, 5000); next.dump() != wantAfterHistory || next.warnings != nil {
			t.Fatalf("cut at %d: %v\n%s", len(content), next.warnings, next.dump())
		}
	}
}

func TestAnUnreadableJournalIsSetAside(t *testing.T) {
	j := newJournaled(t)
	j.makeHistory()
	good := j.file()
	for want, content := range map[string][]byte{
		"it begins with": bytes.Replace(good, []byte("flows 1"), []byte("flows 2"), 1),
		"wrong checksum": slices.Concat(good[:40], []byte{^good[40]}, good[41:]),
		"the limit is":   slices.Concat(good, make([]byte, 17<<20)),
	} {
		next := j.restartFrom(content, 10)
		kept, _ := os.ReadFile(next.path + ".unread")
		if flows, _ := next.Len(); flows != 0 || !bytes.Equal(kept, content) || !strings.Contains(fmt.Sprint(next.warnings), want) {
			t.Errorf("%s: %d flows, %d bytes kept, %v", want, flows, len(kept), next.warnings)
		}
	}
}

func TestALowerLimitKeepsTheOldestFlows(t *testing.T) {
	j := newJournaled(t)
	j.makeHistory()
	next := j.restartFrom(j.file(), 1)
	got := next.dump()
	warned := strings.Contains(fmt.Sprint(next.warnings), "1 of 6 saved entries")
	if strings.Contains(got, "tcp") || !strings.Contains(got, "10.0.0.1") || !warned {
		t.Errorf("%v\n%s", next.warnings, got)
	}
}

func TestTheJournalFollowsTheSizeOfTheTables(t *testing.T) {
	j := newJournaled(t)
	const small = 70 << 10
	for n := range 5000 {
		j.commit(j.flow(of.FlowAdd, flowtable.Operator, fmt.Sprintf("ip actions=output:%d", n+1)))
	}
	if size := len(j.file()); size > small || j.restartFrom(j.file(), 5000).dump() != j.dump() {
		t.Errorf("one flow takes %d bytes, or is not the latest", size)
	}
	for n := range 4000 {
		j.commit(j.flow(of.FlowAdd, flowtable.Operator, fmt.Sprintf("udp,udp_dst=%d actions=drop", n)))
	}
	j.commit(j.flow(of.FlowDelete, flowtable.Operator, ""))
	if len(j.file()) > small {
		t.Errorf("empty tables take %d bytes", len(j.file()))
	}
}

func TestAJournalThatCannotBeWrittenCatchesUpLater(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "later")
	j := openJournaled(t, filepath.Join(dir, "flows"), 10, time.Minute)
	j.commit(j.flow(of.FlowAdd, flowtable.Operator, "ip actions=drop"))
	testenv.Check(t, os.Mkdir(dir, 0o700))
	j.now = j.now.Add(time.Minute)
	j.commit()
	if !strings.Contains(fmt.Sprint(j.warnings), "will not survive") || j.restartFrom(j.file(), 10).dump() != j.dump() {
		t.Errorf("warnings: %v", j.warnings)
	}
}

func TestARepairCatchesUpWithoutAChange(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "later")
	j := openJournaled(t, filepath.Join(dir, "flows"), 10, time.Minute)
	j.commit(j.flow(of.FlowAdd, flowtable.Operator, "ip actions=drop"))
	j.RepairJournal(j.now)
	if !errors.Is(j.JournalError(), os.ErrNotExist) || strings.Count(fmt.Sprint(j.warnings), "will not survive") != 1 {
		t.Errorf("the error is %v, and the warnings are %v", j.JournalError(), j.warnings)
	}
	for _, cause := range []string{"a failed write", "a removed file"} {
		testenv.Check(t, errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)))
		j.RepairJournal(j.now)
		if j.JournalError() != nil || j.restartFrom(j.file(), 10).dump() != j.dump() {
			t.Errorf("no repair after %s: %v", cause, j.JournalError())
		}
	}
}
