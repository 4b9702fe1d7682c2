package logging

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/internal/testenv"
)

func TestNoPeerCanFillTheLog(t *testing.T) {
	var out strings.Builder
	c, _ := config.New()
	handler := New(&out, c)
	log, now := slog.New(handler), time.Now()
	for second := range 61 {
		for range 10 {
			record := slog.NewRecord(now.Add(time.Duration(second)*time.Second), slog.LevelWarn, "again", 0)
			testenv.Check(t, log.Handler().Handle(t.Context(), record))
		}
	}
	handler.Flush()
	if lines := strings.Count(out.String(), "\n"); lines != burst+10 || !strings.Contains(out.String(), "suppressed=580") {
		t.Errorf("%d lines:\n%s", lines, &out)
	}
}
