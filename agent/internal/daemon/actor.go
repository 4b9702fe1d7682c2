package daemon

import (
	"context"
	"errors"
)

// A mailbox holds the latest value posted to it. Posting never waits.
type mailbox[T any] chan T

func newMailbox[T any]() mailbox[T] { return make(mailbox[T], 1) }

func (m mailbox[T]) post(v T) {
	for {
		select {
		case m <- v:
			return
		default:
		}
		select {
		case <-m:
		default:
		}
	}
}

// calls lets other goroutines run a function on the goroutine that owns some state.
type calls chan func()

func (c calls) call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case c <- func() { f(); close(done) }:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// errHandOver ends the daemon's context when a successor will follow. Routes,
// hooks, flows and sysctls then stay as they are, and the mesh is not told.
var errHandOver = errors.New("handing over")

func handingOver(ctx context.Context) bool { return errors.Is(context.Cause(ctx), errHandOver) }
