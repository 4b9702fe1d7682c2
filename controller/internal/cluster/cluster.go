// Package cluster joins a controller to others through etcd: one that they embed, or an existing one.
//
// Besides the settings, etcd holds three kinds of key, each under the lease of the controller that wrote it:
// that controller's presence, its claims to be master of routers, and the state records of those routers.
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

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/mastership"
	"meshflow/controller/internal/store"
)

// ErrRemoved is returned by Run when the operator has removed this controller from its cluster.
var ErrRemoved = errors.New("this controller has been removed from its cluster")

// Core is the controller that a node keeps in step with the store, as core.Core documents it.
type Core interface {
	store.Core
	Sync(context.Context, mastership.State) (mastership.Proposal, error)
	Changed() <-chan struct{}
}

// Config configures a Node.
type Config struct {
	ID               string
	Name, SealingKey string // as the data directory has them
	Standby          bool
	Core             Core
	Log              *slog.Logger
	TLS              *tls.Config // for the store; nil for none

	// Exactly one is set: the endpoints of an external etcd, or the embedded one.
	Endpoints []string
	Embedded  *Embedded
}

// A Node is a controller in a cluster.
type Node struct {
	Config
	Settings *store.Settings

	joined     chan struct{}
	joinedOnce sync.Once

	// These outlive a session.
	lease          lease
	requestTimeout time.Duration
	lastInCluster  time.Time // when this controller was last seen not to be removed
	coreRevision   int64     // the last revision passed to the core

	mu        sync.Mutex // guards the rest
	client    *clientv3.Client
	clientErr error // why client is nil
}

// New returns a Node. It joins the cluster in Run.
func New(config Config) *Node {
	n := &Node{Config: config, joined: make(chan struct{}), clientErr: errors.New("the store has not answered yet")}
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
		return nil, fmt.Errorf("%w: this controller cannot reach a majority of the store's voters, so it refuses changes (%w)",
			api.ErrNoQuorum, n.clientErr)
	}
	return n.client, nil
}

func (n *Node) setClient(client *clientv3.Client, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.client, n.clientErr = client, err
}

// Run takes part in the cluster until ctx ends. It reconnects whenever it loses the store.
func (n *Node) Run(ctx context.Context) error {
	if member := n.Embedded.member(); member != nil { // the local copy makes the settings readable without a quorum
		if _, err := n.Settings.Load(ctx, member.Client(), clientv3.WithSerializable()); err != nil {
			n.Log.Warn("cannot read this member's copy of the settings", "error", err)
		}
	}
	for {
		client, closeClient, err := n.connect(ctx)
		if ctx.Err() != nil && err != nil {
			return nil
		} else if err != nil {
			return err
		}
		err = n.serve(ctx, client)
		if ctx.Err() != nil {
			n.revokeLease(ctx, client)
		}
		n.setClient(nil, err)
		closeClient()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrRemoved):
			return cmp.Or(n.Embedded.leave(ctx), err)
		case errors.Is(err, errEmbedded):
			return err
		case !errors.Is(err, errRoleChanged):
			n.Log.Warn("lost the store; looking for a quorum", "error", err)
		}
	}
}

// serve runs a session and the membership loop on one client, until either fails.
func (n *Node) serve(ctx context.Context, client *clientv3.Client) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return (&session{Node: n, client: client}).run(ctx) })
	if n.Embedded != nil {
		group.Go(func() error { return n.Embedded.maintain(ctx, client) })
	}
	return group.Wait()
}
