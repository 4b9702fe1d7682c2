// Package ratelog limits the rate of warnings that a peer can cause, so that none can fill the log.
package ratelog

import (
	"log/slog"
	"time"
)

// A Logger adds rate-limited warnings to a log. It is not safe for concurrent use.
type Logger struct {
	*slog.Logger
	Refused uint64 // calls of Refuse, logged or not

	logged map[string]time.Time
}

// New returns a Logger that writes to log.
func New(log *slog.Logger) *Logger { return &Logger{Logger: log, logged: map[string]time.Time{}} }

// WarnLimited logs each message at most once a second.
func (l *Logger) WarnLimited(message string, args ...any) {
	if time.Since(l.logged[message]) >= time.Second {
		l.logged[message] = time.Now()
		l.Warn(message, args...)
	}
}

// Refuse counts an input that is malformed or over a limit, and warns of it.
func (l *Logger) Refuse(message string, args ...any) {
	l.Refused++
	l.WarnLimited(message, args...)
}
