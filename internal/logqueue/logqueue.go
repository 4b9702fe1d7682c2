// Package logqueue keeps a log that nobody reads, such as a full pipe, from stopping the program that writes it.
package logqueue

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"time"
)

const (
	// maxQueued is how many bytes may wait for the output. Further lines are dropped and counted.
	maxQueued = 64 << 10
	// writeTimeout is how long Write waits for its line. Waiting at all keeps the lines just before a crash.
	writeTimeout = 50 * time.Millisecond
	// syncTimeout is how long the end of the program waits for its last lines.
	syncTimeout = time.Second
)

// A Writer passes lines on to an output, one for each Write. It is safe for concurrent use.
//
// One goroutine writes to the output. It starts with a line and ends when none is left.
type Writer struct {
	out    io.Writer
	report func(out io.Writer, lines uint64)

	mu         sync.Mutex // guards the fields below
	lines      [][]byte
	queued     int           // bytes in lines
	emptied    chan struct{} // closed when the goroutine ends; nil while there is none
	stalled    bool          // a Write has timed out, so none waits until the queue is empty
	dropped    uint64
	unreported uint64
}

// New returns a Writer. Once out takes lines again, report is called to tell it how many were dropped.
// It must write to its argument, not to the Writer. It may be nil.
func New(out io.Writer, report func(out io.Writer, lines uint64)) *Writer {
	return &Writer{out: out, report: report}
}

// Write never fails. On a healthy output the line is written when it returns.
func (w *Writer) Write(line []byte) (int, error) {
	emptied := w.enqueue(line)
	if emptied == nil || closedWithin(emptied, writeTimeout) {
		return len(line), nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.emptied == emptied {
		w.stalled = true
	}
	return len(line), nil
}

// enqueue returns what the caller should wait for, or nil.
func (w *Writer) enqueue(line []byte) chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.queued > 0 && w.queued+len(line) > maxQueued {
		w.dropped++
		w.unreported++
		return nil
	}
	w.lines = append(w.lines, slices.Clone(line))
	w.queued += len(line)
	if w.emptied == nil {
		w.emptied = make(chan struct{})
		go w.drain()
	}
	if w.stalled {
		return nil
	}
	return w.emptied
}

func (w *Writer) drain() {
	for line, more := w.next(); more; line, more = w.next() {
		_, err := w.out.Write(line)
		lost := w.finishWrite(err)
		if lost > 0 && w.report != nil {
			w.report(w.out, lost)
		}
	}
}

// next takes the oldest line. If there is none, the goroutine must end.
func (w *Writer) next() (line []byte, more bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.lines) == 0 {
		close(w.emptied)
		w.lines, w.emptied, w.stalled = nil, nil, false
		return nil, false
	}
	line = w.lines[0]
	w.lines = w.lines[1:]
	w.queued -= len(line)
	return line, true
}

// finishWrite takes the result of a write, and returns how many dropped lines to report now.
// The report follows the lines that waited, because that is where the gap is.
func (w *Writer) finishWrite(err error) (lost uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil { // a full disk, or a closed pipe
		w.dropped++
		w.unreported++
		return 0
	}
	if len(w.lines) > 0 {
		return 0
	}
	lost = w.unreported
	w.unreported = 0
	return lost
}

// Sync waits for the queued lines, but for a second at most. Call it before the program exits or execs.
func (w *Writer) Sync() error {
	w.mu.Lock()
	emptied := w.emptied
	w.mu.Unlock()
	if emptied == nil || closedWithin(emptied, syncTimeout) {
		return nil
	}
	return fmt.Errorf("the log's output took no lines for %v", syncTimeout)
}

// Dropped counts the lines that found the queue full, or that the output refused.
func (w *Writer) Dropped() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dropped
}

// Synced returns a writer that calls Sync after each line. It is for the error that a program ends with.
func (w *Writer) Synced() io.Writer { return synced{w} }

type synced struct{ queue *Writer }

func (s synced) Write(line []byte) (int, error) {
	s.queue.enqueue(line)
	return len(line), s.queue.Sync()
}

func closedWithin(c <-chan struct{}, timeout time.Duration) bool {
	select {
	case <-c:
		return true
	case <-time.After(timeout):
		return false
	}
}
