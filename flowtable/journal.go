package flowtable

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

const (
	// A journal may hold journalBase bytes, and journalPerFlow for each flow that the pipeline has room for.
	journalBase    = 16 << 20
	journalPerFlow = 512
	// It is compacted when it exceeds twice the size of its live entries by journalSlack.
	journalSlack         = 64 << 10
	journalRetryInterval = 10 * time.Second
)

// A journal is a file to which every commit is appended, so that the next daemon can restore the pipeline.
type journal struct {
	path string
	boot time.Time
	warn func(error)

	file         *os.File // nil before the first change, and after a failure
	size         int
	nonFlowBytes int                    // at the last rewrite
	ports        map[uint32]portSetting // as last written
	failure      error                  // why the file is missing, or nil
	retryAt      time.Time              // when to try again after that failure
}

// OpenJournal fills an empty pipeline from the file at path, if there is one,
// and from then on appends every commit to it. Ages count from boot, which must be
// the same moment for all who use the file. No failure stops the pipeline: each goes to warn.
func (p *Pipeline) OpenJournal(path string, boot, now time.Time, warn func(error)) {
	entries, err := p.readJournal(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		aside := path + ".unread"
		warn(errors.Join(fmt.Errorf("the saved flows are unreadable, and set aside as %s: %w", aside, err), os.Rename(path, aside)))
	}
	if err := p.restore(entries, boot, now); err != nil {
		warn(err)
	}
	p.journal = &journal{path: path, boot: boot, warn: warn}
	if err == nil {
		p.handleJournalWrite(p.rewriteJournal(), now)
	}
}

// JournalError returns why the journal is behind the pipeline, or nil.
func (p *Pipeline) JournalError() error {
	if p.journal == nil {
		return nil
	}
	return p.journal.failure
}

// RepairJournal rewrites the file if a write has failed, or if someone has
// removed it, perhaps to make room. It needs all changes committed.
func (p *Pipeline) RepairJournal(now time.Time) {
	j := p.journal
	if j != nil && (j.failure != nil || j.unlinked()) {
		p.handleJournalWrite(p.rewriteJournal(), now)
	}
}

// unlinked reports whether the open file is no longer the one at j.path.
func (j *journal) unlinked() bool {
	if j.file == nil {
		return false
	}
	open, openErr := j.file.Stat()
	named, namedErr := os.Stat(j.path)
	return openErr != nil || namedErr != nil || !os.SameFile(open, named)
}

// CloseJournal leaves the file as of the last commit.
func (p *Pipeline) CloseJournal() (err error) {
	if p.journal != nil {
		err = p.journal.close()
	}
	p.journal = nil
	return err
}

func (j *journal) close() (err error) {
	if j.file != nil {
		err = j.file.Close()
	}
	j.file, j.size = nil, 0
	return err
}

func (p *Pipeline) journalLimit() int64 { return journalBase + journalPerFlow*int64(p.maxFlows) }

func (p *Pipeline) readJournal(path string) (savedEntries, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() > p.journalLimit() {
		return nil, p.errJournalFull()
	}
	entries := savedEntries{}
	if err := readRecords(file, info.Size(), entries.apply); err != nil {
		return nil, err
	}
	return entries, nil
}

func (p *Pipeline) errJournalFull() error {
	return fmt.Errorf("the limit is %d bytes; raise it with --max-flows", p.journalLimit())
}

// markFlowChanged queues a record for the flow that now has this counter, or for its removal if f is nil.
func (p *Pipeline) markFlowChanged(id CounterID, f *Flow) {
	if p.journal != nil {
		put(&p.pending.flows, id, f)
	}
}

func (p *Pipeline) writeJournal(work pending, now time.Time) {
	j := p.journal
	if j == nil || now.Before(j.retryAt) {
		return
	}
	changes := p.changedRecords(work)
	size := j.size + len(changes)
	switch {
	case len(changes) == 0 && j.failure == nil:
	case j.file == nil || size > 2*(p.flowBytes+j.nonFlowBytes)+journalSlack || int64(size) > p.journalLimit():
		p.handleJournalWrite(p.rewriteJournal(), now)
	default:
		p.handleJournalWrite(j.write(changes.finish()), now)
	}
}

func (p *Pipeline) changedRecords(work pending) (b batch) {
	for id, f := range work.flows {
		b.add(p.flowRecord(id, f))
	}
	for id := range work.groups {
		b.add(p.groupRecord(id))
	}
	for id := range work.meterIDs {
		b.add(p.meterRecord(id))
	}
	if !work.ports {
		return b
	}
	before, after := p.journal.ports, p.portSettings()
	for number := range before {
		if _, stays := after[number]; !stays {
			b.add(portRecord(number, portSetting{}))
		}
	}
	for number, s := range after {
		if s != before[number] {
			b.add(portRecord(number, s))
		}
	}
	p.journal.ports = after
	return b
}

func (j *journal) write(data []byte) error {
	n, err := j.file.Write(data)
	j.size += n
	return err
}

// rewriteJournal atomically replaces the file by one that holds only the live entries.
func (p *Pipeline) rewriteJournal() error {
	j := p.journal
	if err := j.close(); err != nil {
		return err
	}
	file, err := os.OpenFile(j.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	j.file = file
	err = j.write([]byte(journalHeader))

	// Batches are kept small to bound memory. After an error nothing more is written.
	var b batch
	flush := func() {
		if err == nil && int64(j.size+len(b)) > p.journalLimit() {
			err = p.errJournalFull()
		} else if err == nil {
			err = j.write(b.finish())
		}
		b = nil
	}
	add := func(r record) {
		b.add(r)
		if len(b) >= journalSlack {
			flush()
		}
	}
	j.ports = p.portSettings()
	for number, s := range j.ports {
		add(portRecord(number, s))
	}
	for id := range p.meters {
		add(p.meterRecord(id))
	}
	for id := range p.groups {
		add(p.groupRecord(id))
	}
	j.nonFlowBytes = j.size + len(b)
	for _, f := range p.allFlows() {
		if err != nil {
			return err
		}
		add(p.flowRecord(f.Counter, f))
	}
	flush()
	if err != nil {
		return err
	}
	return os.Rename(j.path+".new", j.path)
}

// handleJournalWrite takes the result of a write. After a failure it removes the file, warns once and schedules a retry.
func (p *Pipeline) handleJournalWrite(err error, now time.Time) {
	j := p.journal
	firstFailure := j.failure == nil
	if firstFailure && errors.Is(err, syscall.ENOSPC) {
		// The old file has to go anyway, and the room that it frees may be enough.
		j.discard()
		err = p.rewriteJournal()
	}
	if err == nil {
		j.failure, j.retryAt = nil, time.Time{}
		return
	}
	j.discard()
	j.failure = fmt.Errorf("cannot save the flows, so they will not survive a restart: %w", err)
	j.retryAt = now.Add(journalRetryInterval)
	if firstFailure {
		j.warn(j.failure)
	}
}

// discard removes the file after a failed write, because an outdated one would bring back old flows.
func (j *journal) discard() {
	_, _, _ = j.close(), os.Remove(j.path), os.Remove(j.path+".new") // the write's error says more
}
