package daemon

import (
	"context"
	"testing"

	"meshflow/agent/internal/agenttest"
)

func TestAServiceThatWaitsForTheHooksDoesNotStartDuringAStop(t *testing.T) {
	d := newDaemon(t.Context(), new(process), agenttest.Config(t, ""))
	close(d.ready)
	starts := 0
	service := d.whenReady(func(context.Context) { starts++ })
	service(d.ctx)
	d.cancel(nil)
	for range 64 { // select chooses at random
		service(d.ctx)
	}
	if starts != 1 {
		t.Errorf("it has started %d times, and not just once before the stop", starts)
	}
}
