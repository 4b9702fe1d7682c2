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

func newLogger(w io.Writer, c *config.Config) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.LogLevel}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if c.LogFormat == "json" {
		handler = slog.NewJSONHandler(w, options)
	}
	return slog.New(&limitedHandler{Handler: handler, windows: map[string]window{}})
}

type limitedHandler struct {
	slog.Handler
	mu      sync.Mutex
	windows map[string]window // by message; those are constants
}

type window struct {
	start time.Time
	count int
}

func (h *limitedHandler) Handle(ctx context.Context, r slog.Record) error {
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
	return h.Handler.Handle(ctx, r)
}
