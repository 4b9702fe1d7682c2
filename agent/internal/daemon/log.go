package daemon

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/internal/logqueue"
)

// Each message is logged at most logBurst times in a logWindow, so that no peer can fill the log.
const (
	logBurst  = 20
	logWindow = time.Minute
)

// A logHandler limits repetition, and can change its level and format while in use.
// An output that stalls loses lines, and holds up nobody.
type logHandler struct {
	queue *logqueue.Writer
	level slog.LevelVar

	mu      sync.Mutex // guards the fields below
	json    bool
	windows map[string]window // by message; those are constants
}

func newLogHandler(out io.Writer, c *config.Config) *logHandler {
	h := &logHandler{windows: map[string]window{}}
	h.queue = logqueue.New(out, h.reportDropped)
	h.configure(c)
	return h
}

func (h *logHandler) configure(c *config.Config) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.level.Set(c.LogLevel)
	h.json = c.LogFormat == "json"
}

func (h *logHandler) reportDropped(out io.Writer, lines uint64) {
	slog.New(h.formatter(out)).Warn("log lines were dropped because stderr did not take them", "lines", lines)
}

// flush comes before the process exits or execs.
func (h *logHandler) flush() {
	_ = h.queue.Sync() // there is nowhere to report a failure
}

// logConfigWarnings logs what the config files ask for in vain. They have a limit of
// their own, and so pass by the log's, which would hide all but the first few.
func (h *logHandler) logConfigWarnings(c *config.Config) {
	if c.LogLevel > slog.LevelWarn {
		return
	}
	log := slog.New(newFormatter(h.queue, c.LogFormat == "json"))
	for _, warning := range c.Warnings {
		log.Warn("the configuration is not followed in full", "detail", warning)
	}
}

// droppedLogLines counts the lines that stderr has not taken since the process started.
func droppedLogLines(log *slog.Logger) uint64 {
	h, ok := log.Handler().(*logHandler)
	if !ok {
		return 0
	}
	return h.queue.Dropped()
}

type window struct {
	start time.Time
	count int
}

func (h *logHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= h.level.Level()
}

// WithAttrs and WithGroup escape the limit and later changes. The daemon uses neither.
func (h *logHandler) WithAttrs(attrs []slog.Attr) slog.Handler { return h.current().WithAttrs(attrs) }
func (h *logHandler) WithGroup(name string) slog.Handler       { return h.current().WithGroup(name) }

func (h *logHandler) current() slog.Handler { return h.formatter(h.queue) }

func (h *logHandler) formatter(out io.Writer) slog.Handler {
	h.mu.Lock()
	defer h.mu.Unlock()
	return newFormatter(out, h.json)
}

func newFormatter(out io.Writer, json bool) slog.Handler {
	if json {
		return slog.NewJSONHandler(out, nil)
	}
	return slog.NewTextHandler(out, nil)
}

func (h *logHandler) Handle(ctx context.Context, r slog.Record) error {
	h.mu.Lock()
	w := h.windows[r.Message]
	if r.Time.Sub(w.start) >= logWindow {
		if w.count > logBurst {
			r.AddAttrs(slog.Int("suppressed", w.count-logBurst))
		}
		w = window{start: r.Time}
	}
	w.count++
	h.windows[r.Message] = w
	h.mu.Unlock()
	if w.count > logBurst && r.Level > slog.LevelDebug {
		return nil
	}
	return h.current().Handle(ctx, r)
}

// warnOfState reports trouble with a state file, which never stops the daemon.
func warnOfState(log *slog.Logger, err error) {
	if err != nil {
		log.Warn("cannot keep state across restarts", "error", err)
	}
}
