package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"meshflow/controller/internal/store"
	"meshflow/internal/precedence"
)

const (
	// A round of calls lasts this long at most. Then the endpoints are gathered anew.
	roundPatience = 5 * time.Second
	retryGap      = 250 * time.Millisecond
	adviceGap     = time.Minute
)

// connect returns a client that has reached a quorum. It fails only if waiting cannot help.
func (n *Node) connect(ctx context.Context) (_ *clientv3.Client, hangUp func(), err error) {
	advised := time.Now().Add(3*roundPatience - adviceGap)
	for patience := roundPatience; ; patience = min(2*patience, 4*roundPatience) { // a weak path needs longer
		var client *clientv3.Client
		round, cancel := context.WithTimeout(ctx, patience)
		if member := n.Seat.member(); member != nil && member.Votes() {
			client, hangUp, err = member.Client(), func() {}, awaitQuorum(round, member.Client())
		} else {
			client, err = n.race(round, n.endpoints(round))
			hangUp = func() { _ = client.Close() } // it only ever reports its own cancellation
		}
		cancel()
		switch {
		case err == nil:
			return client, hangUp, nil
		case ctx.Err() != nil, errors.Is(err, store.ErrFormat):
			return nil, nil, err
		case errors.Is(err, errNobody):
			patience = roundPatience / 2
			pause(ctx, 2*retryGap)
		}
		if n.setClient(nil, err); time.Since(advised) > adviceGap {
			advised = time.Now()
			n.Log.Warn("no quorum of the cluster's store answers", "error", err)
		}
	}
}

var errNobody = errors.New("no other controller has been heard; name one with --join")

func (n *Node) endpoints(ctx context.Context) []string {
	if n.Seat != nil {
		return n.Seat.endpoints(ctx)
	}
	return n.Endpoints
}

// dialOptions mark the store's packets as control traffic, and redial as often as a member may return.
var dialOptions = []grpc.DialOption{
	grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: retryGap, Multiplier: 2, MaxDelay: time.Second}, MinConnectTimeout: 4 * roundPatience}),
	grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		return (&net.Dialer{Control: precedence.Mark}).DialContext(ctx, "tcp", address)
	}),
}

// race calls each endpoint by itself: etcd's own client would take turns with one that is frozen or cut off.
func (n *Node) race(ctx context.Context, endpoints []string) (winner *clientv3.Client, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var racers sync.WaitGroup
	var mu sync.Mutex
	err = errNobody
	for _, endpoint := range endpoints {
		racers.Go(func() {
			client, failure := clientv3.New(clientv3.Config{Endpoints: []string{endpoint}, TLS: n.TLS, Logger: zap.NewNop(), DialOptions: dialOptions})
			if failure == nil {
				failure = awaitQuorum(ctx, client)
			}
			if errors.Is(ctx.Err(), context.DeadlineExceeded) && failure != nil {
				failure = cmp.Or(n.diagnose(ctx, endpoint), failure)
			}
			mu.Lock()
			defer mu.Unlock()
			if failure == nil && winner == nil {
				winner = client
				cancel()
				return
			} else if client != nil {
				_ = client.Close() // as above
			}
			if !errors.Is(err, store.ErrFormat) {
				err = fmt.Errorf("%s: %w", endpoint, failure)
			}
		})
	}
	if racers.Wait(); winner != nil {
		return winner, nil
	}
	return nil, err
}

// diagnose finds what etcd's client keeps to itself: that an endpoint refuses connections, or is not to be trusted.
func (n *Node) diagnose(ctx context.Context, endpoint string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), retryGap)
	defer cancel()
	dial := new(net.Dialer).DialContext
	scheme, address, _ := strings.Cut(endpoint, "://")
	if scheme == "https" {
		dial = (&tls.Dialer{Config: n.TLS}).DialContext
	}
	conn, err := dial(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return conn.Close()
}

func awaitQuorum(ctx context.Context, client *clientv3.Client) error {
	for {
		err := store.CheckFormat(ctx, client)
		if err == nil || errors.Is(err, store.ErrFormat) || !pause(ctx, retryGap) {
			return err
		}
	}
}

// pause is false if ctx has ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
