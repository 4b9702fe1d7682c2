// Package logging is the daemon's log: no peer can fill it, and a stalled reader holds up nothing.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/internal/logqueue"
)

// Each message is logged at most burst times in a windowLength, so that no peer can fill the log.
const (
	burst        = 20
	windowLength = time.Minute
)

// A Handler limits repetition, and can change its level and format while in use.
// An output that stalls loses lines, and holds up nobody.
type Handler struct {
	queue *logqueue.Writer
	out   output
	level slog.LevelVar

	mu      sync.Mutex // guards the fields below
	json    bool
	windows map[string]window // by message; those are constants
}

// New takes the level and the format from c.
func New(out io.Writer, c *config.Config) *Handler {
	h := &Handler{windows: map[string]window{}}
	h.out.stderr = out
	h.queue = logqueue.New(&h.out, h.reportDropped)
	_ = h.Reconfigure(context.Background(), c)
	return h
}

// LiveSettings names the flags that Reconfigure applies.
func (*Handler) LiveSettings() []string { return []string{"log-level", "log-format", "log-output"} }

// Reconfigure never fails.
func (h *Handler) Reconfigure(_ context.Context, c *config.Config) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.level.Set(c.LogLevel)
	h.json = c.LogFormat == "json"
	h.out.toSyslog.Store(c.LogOutput == "syslog")
	return nil
}

func (h *Handler) reportDropped(out io.Writer, lines uint64) {
	slog.New(h.formatter(out)).Warn("log lines were dropped because stderr did not take them", "lines", lines)
}

// Flush comes before the process exits or execs.
func (h *Handler) Flush() {
	_ = h.queue.Sync() // there is nowhere to report a failure
}

// LogConfigWarnings logs the options of the config files that are ignored or changed. The warnings have
// a limit of their own, and bypass the log's, which would hide all but the first few.
func (h *Handler) LogConfigWarnings(c *config.Config) {
	if c.LogLevel > slog.LevelWarn {
		return
	}
	log := slog.New(newFormatter(h.queue, c.LogFormat == "json"))
	for _, warning := range c.Warnings {
		log.Warn("the configuration is not followed in full", "detail", warning)
	}
}

// Dropped counts the lines that the output has not taken.
func (h *Handler) Dropped() uint64 { return h.queue.Dropped() }

type window struct {
	start time.Time
	count int
}

// Enabled implements slog.Handler.
func (h *Handler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.level.Level() }

// WithAttrs escapes the limit and later changes. The daemon does not use it.
func (h *Handler) WithAttrs(attrs []slog.Attr) slog.Handler { return h.current().WithAttrs(attrs) }

// WithGroup escapes them too, and is not used either.
func (h *Handler) WithGroup(name string) slog.Handler { return h.current().WithGroup(name) }

func (h *Handler) current() slog.Handler { return h.formatter(h.queue) }

func (h *Handler) formatter(out io.Writer) slog.Handler {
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

// Handle counts what it suppresses, and says so with the next line of that message.
func (h *Handler) Handle(ctx context.Context, r slog.Record) error {
	h.mu.Lock()
	w := h.windows[r.Message]
	if r.Time.Sub(w.start) >= windowLength {
		if w.count > burst {
			r.AddAttrs(slog.Int("suppressed", w.count-burst))
		}
		w = window{start: r.Time}
	}
	w.count++
	h.windows[r.Message] = w
	h.mu.Unlock()
	if w.count > burst && r.Level > slog.LevelDebug {
		return nil
	}
	return h.current().Handle(ctx, r)
}
