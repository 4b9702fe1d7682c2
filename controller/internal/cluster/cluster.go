// Package cluster joins a controller to others through etcd: one that they embed, or an existing one.
//
// Beside the settings, the store holds three kinds of key, each under the lease of the controller that wrote it:
// that controller's presence, its claims to routers, and the records of those routers.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"meshflow/controller/internal/core"
	"meshflow/controller/internal/store"
)

// ErrRemoved ends a controller that the operator has taken out of its cluster.
var ErrRemoved = errors.New("this controller has been removed from its cluster")

// Config holds a controller's part.
type Config struct {
	ID      string
	Standby bool
	Core    *core.Core
	Log     *slog.Logger
	TLS     *tls.Config // for the store; nil for none

	// Either the endpoints of an existing store, or a seat in the embedded one.
	Endpoints []string
	Seat      *Seat
}

// A Node is a controller in a cluster.
type Node struct {
	Config
	Settings *store.Settings

	joined     chan struct{}
	joinedOnce sync.Once

	// These pass from one session to the next.
	lease    lease
	patience time.Duration
	staying  time.Time // when it had last not been removed
	known    int64     // the revision that the core has last been given

	mu     sync.Mutex // guards the rest
	client *clientv3.Client
	why    error // there is none
}

// New returns one that has yet to run.
func New(config Config) *Node {
	n := &Node{Config: config, joined: make(chan struct{}), why: errors.New("the store has not answered yet")}
	n.Settings = store.NewSettings(n, config.Core, config.Log)
	return n
}

// Joined is closed once the store has first been reached.
func (n *Node) Joined() <-chan struct{} { return n.joined }

// KV implements store.Source.
func (n *Node) KV() (clientv3.KV, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.client == nil {
		return nil, fmt.Errorf("%w: this controller cannot reach a majority of the store's voters, so it refuses changes (%w)", core.ErrNoQuorum, n.why)
	}
	return n.client, nil
}

func (n *Node) setClient(client *clientv3.Client, why error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.client, n.why = client, why
}

// Run takes part until ctx ends, and outlasts any loss of the store.
func (n *Node) Run(ctx context.Context) error {
	if member := n.Seat.member(); member != nil { // so that they can be read without a quorum
		if _, err := n.Settings.Load(ctx, member.Client(), clientv3.WithSerializable()); err != nil {
			n.Log.Warn("cannot read this member's copy of the settings", "error", err)
		}
	}
	for {
		client, hangUp, err := n.connect(ctx)
		if ctx.Err() != nil && err != nil {
			return nil
		} else if err != nil {
			return err
		}
		err = n.takePart(ctx, client)
		if ctx.Err() != nil {
			n.resign(ctx, client)
		}
		n.setClient(nil, err)
		hangUp()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrRemoved):
			return cmp.Or(n.Seat.leave(ctx), err)
		case errors.Is(err, errSeat):
			return err
		case !errors.Is(err, errReseated):
			n.Log.Warn("lost the store; looking for a quorum", "error", err)
		}
	}
}

// takePart returns why the client is of no more use.
func (n *Node) takePart(ctx context.Context, client *clientv3.Client) error {
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error { return (&session{Node: n, client: client}).run(ctx) })
	if n.Seat != nil {
		parts.Go(func() error { return n.Seat.keep(ctx, client) })
	}
	return parts.Wait()
}
