// Package rekey replaces keys while the mesh runs: the routers' mesh key, and the keys that the controllers share.
package rekey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/session"
	of "meshflow/openflow"
)

const (
	stepTimeout = 15 * time.Second
	// inFlight lets packets that were signed with the old key arrive before it is retired.
	inFlight = 500 * time.Millisecond
)

// HandOut has all routers accept a key, then sign with it, and then retire their others. Each step is
// harmless once all have taken the one before. So unless forced, it stops where a router is missing.
func (p Plan) HandOut(ctx context.Context, key string, force bool) api.KeyChange {
	stopped := map[uint8]string{
		of.KeyAccept:       "no router signs with the new key yet, since that would strand some",
		of.KeySign:         "the old key is still accepted, since some routers may still sign with it",
		of.KeyRetireOthers: "some routers may still accept the old key",
	}
	var result api.KeyChange
	for _, step := range []uint8{of.KeyAccept, of.KeySign, of.KeyRetireOthers} {
		if step == of.KeyRetireOthers {
			time.Sleep(inFlight)
		}
		p.take(ctx, &of.MeshKeyChange{Step: step, Key: key})
		if len(p.routers) == 0 {
			result.Error = "no router has taken the key"
			break
		}
		if len(p.leftOut) > 0 && !force {
			result.Error = stopped[step]
			break
		}
	}
	slices.SortFunc(p.leftOut, func(a, b api.LeftOut) int { return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.Name, b.Name)) })
	result.Routers, result.LeftOut = len(p.routers), append([]api.LeftOut{}, p.leftOut...)
	return result
}

// take has all routers take a step at once, and leaves out those that do not confirm it.
func (p *Plan) take(ctx context.Context, step *of.MeshKeyChange) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	faults := make([]error, len(p.routers))
	var calls sync.WaitGroup
	for at, r := range p.routers {
		calls.Go(func() { faults[at] = Deliver(ctx, r.conn, step) })
	}
	calls.Wait()
	var confirmed []router
	for at, r := range p.routers {
		if faults[at] == nil {
			confirmed = append(confirmed, r)
		} else {
			p.leaveOut(r.name, r.address, faults[at].Error())
		}
	}
	p.routers = confirmed
}

// ErrNoAnswer means that a router may or may not have taken what it was sent.
var ErrNoAnswer = errors.New("it has not answered")

// Deliver sends a router keys, and returns once it has saved them, or else its reason.
func Deliver(ctx context.Context, to session.Conn, m of.Message) error {
	replies, err := to.Call(ctx, m)
	if err != nil {
		return ErrNoAnswer
	}
	for _, reply := range replies {
		if refusal, refused := reply.(*of.ErrorMessage); refused && refusal.Code == of.ErrPermission {
			return fmt.Errorf("%.200s", refusal.Data)
		} else if refused { // whose data would quote the key
			return fmt.Errorf("it refuses with %v", refusal.Code)
		}
	}
	return nil
}
