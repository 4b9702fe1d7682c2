package connlimit

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/internal/testenv"
)

func TestANewClientEvictsTheIdlestAfterTheGracePeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const grace = time.Minute
		limiter := New(3, grace)
		slots := map[string]*Slot{}
		var evicted []string
		admit := func(ctx context.Context, name string) error {
			slot, err := limiter.Acquire(ctx, func() {
				evicted = append(evicted, name)
				slots[name].Release()
			})
			slots[name] = slot
			return err
		}
		for _, name := range []string{"busy", "older", "younger"} {
			time.Sleep(time.Second)
			testenv.Check(t, admit(t.Context(), name))
			slots[name].Idle()
		}
		slots["busy"].Busy()

		began := time.Now()
		testenv.Check(t, admit(t.Context(), "first"))
		testenv.Check(t, admit(t.Context(), "second"))
		if !slices.Equal(evicted, []string{"older", "younger"}) || time.Since(began) != grace {
			t.Errorf("evicted %v within %v", evicted, time.Since(began))
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		if admit(ctx, "third") == nil {
			t.Errorf("a busy client had to go: %v", evicted)
		}
	})
}
