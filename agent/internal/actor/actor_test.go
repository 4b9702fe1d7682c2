package actor

import (
	"context"
	"errors"
	"testing"
)

func TestASlowSubscriberGetsOnlyTheLatestValue(t *testing.T) {
	var feed Feed[int]
	early := feed.Subscribe()
	if len(early) != 0 {
		t.Fatal("a value before the first was published")
	}
	feed.Publish(1)
	feed.Publish(2)
	late := feed.Subscribe()
	if a, b := <-early, <-late; a != 2 || b != 2 || feed.Latest() != 2 || len(early) != 0 {
		t.Errorf("got %d and %d, and %d wait", a, b, len(early))
	}
}

func TestACallToAStoppedServiceEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(ErrHandOver)
	err := make(Calls).Call(ctx, func() { t.Error("the call ran") })
	if !errors.Is(err, context.Canceled) || !HandingOver(ctx) || HandingOver(t.Context()) {
		t.Errorf("%v, handing over: %v", err, HandingOver(ctx))
	}
}
