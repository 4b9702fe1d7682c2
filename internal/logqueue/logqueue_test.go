package logqueue

import (
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/internal/testenv"
)

// An output takes lines once it is open, and then fails with err.
type output struct {
	open chan struct{}
	err  error
	text strings.Builder
}

func (o *output) Write(line []byte) (int, error) {
	<-o.open
	if o.err != nil {
		return 0, o.err
	}
	return o.text.Write(line)
}

func newQueue() (*Writer, *output) {
	out := &output{open: make(chan struct{})}
	return New(out, func(w io.Writer, lines uint64) { fmt.Fprintln(w, "dropped", lines) }), out
}

func TestAHealthyOutputHasEachLineWhenWriteReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, out := newQueue()
		close(out.open)
		for i := range 2 * maxQueued / 10 {
			line := fmt.Sprintf("%9d\n", i)
			fmt.Fprint(w, line)
			if !strings.HasSuffix(out.text.String(), line) {
				t.Fatalf("line %d is missing", i)
			}
		}
	})
}

func TestAStalledOutputDelaysOneLineAndTheDropsAreReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, out := newQueue()
		const kept, extra = 1 + maxQueued/16, 7 // one line is in the output's hands
		began := time.Now()
		for i := range kept + extra {
			fmt.Fprintf(w, "%15d\n", i)
		}
		if time.Since(began) != writeTimeout || w.Dropped() != extra {
			t.Errorf("waited %v and dropped %d lines", time.Since(began), w.Dropped())
		}
		if w.Sync() == nil {
			t.Error("Sync reports success")
		}

		close(out.open)
		testenv.Check(t, w.Sync())
		fmt.Fprintln(w, "again")
		text := out.text.String()
		if !strings.HasSuffix(text, fmt.Sprintf(" %d\ndropped %d\nagain\n", kept-1, extra)) {
			t.Errorf("the log ends with %q", text[len(text)-60:])
		}
	})
}

func TestLinesThatTheOutputRefusesAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, out := newQueue()
		close(out.open)
		out.err = syscall.ENOSPC
		fmt.Fprintln(w, "lost")
		out.err = nil
		fmt.Fprintln(w, "kept")
		if out.text.String() != "kept\ndropped 1\n" || w.Dropped() != 1 {
			t.Errorf("%d dropped, and the log is %q", w.Dropped(), &out.text)
		}
	})
}

func TestTheLastLineWaitsForASlowOutput(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, out := newQueue()
		time.AfterFunc(syncTimeout/2, func() { close(out.open) })
		fmt.Fprintln(w.Synced(), "the cause")
		if out.text.String() != "the cause\n" {
			t.Errorf("the log is %q", &out.text)
		}
	})
}
