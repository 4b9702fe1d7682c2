package daemon

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"meshflow/agent/internal/config"
)

// Each message is logged at most logBurst times in a logWindow, so that no peer can fill the log.
const (
	logBurst  = 20
	logWindow = time.Minute
)

// A logHandler limits repetition, and can change its level and format while in use.
type logHandler struct {
	out     io.Writer
	level   slog.LevelVar
	mu      sync.Mutex
	format  slog.Handler
	windows map[string]window // by message; those are constants
}

func newLogHandler(out io.Writer, c *config.Config) *logHandler {
	h := &logHandler{out: out, windows: map[string]window{}}
	h.configure(c)
	return h
}

func (h *logHandler) configure(c *config.Config) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.level.Set(c.LogLevel)
	if h.format = slog.NewTextHandler(h.out, nil); c.LogFormat == "json" {
		h.format = slog.NewJSONHandler(h.out, nil)
	}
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

func (h *logHandler) current() slog.Handler {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.format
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
