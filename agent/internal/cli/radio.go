package cli

import (
	"fmt"
	"strings"
	"time"

	"meshflow/agent/internal/kernel"
)

// describeRadio leaves out the figures that the driver does not report.
func describeRadio(r *kernel.Radio) string {
	var parts []string
	add := func(known bool, format string, values ...any) {
		if known {
			parts = append(parts, fmt.Sprintf(format, values...))
		}
	}
	add(r.SignalDBm != 0, "%d dBm", r.SignalDBm)
	add(r.TxMbps != 0, "%g Mbit/s", r.TxMbps)
	add(!r.Gone, "%d retries, %d failed", r.TxRetries, r.TxFailed)
	add(r.CapacityKbps != 0, "carries about %.1f Mbit/s", float64(r.CapacityKbps)/1000)
	for _, e := range r.Events {
		age := time.Duration(e.AgoSeconds) * time.Second
		add(true, "%s %v ago%s", e.Kind, age, either(e.Count > 1, fmt.Sprintf(" (%d times)", e.Count), ""))
	}
	return strings.Join(parts, ", ")
}
