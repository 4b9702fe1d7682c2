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
	// roundTimeout ends the first round of connection attempts. Each round looks up the endpoints again.
	roundTimeout  = 5 * time.Second
	retryInterval = 250 * time.Millisecond
	warnInterval  = time.Minute
)

// connect returns a client that has reached a quorum. It fails only if waiting cannot help.
func (n *Node) connect(ctx context.Context) (_ *clientv3.Client, closeClient func(), err error) {
	nextWarning := time.Now().Add(3 * roundTimeout)
	for timeout := roundTimeout; ; timeout = min(2*timeout, 4*roundTimeout) { // a weak path needs longer
		var client *clientv3.Client
		round, cancel := context.WithTimeout(ctx, timeout)
		if member := n.Embedded.member(); member != nil && member.Votes() {
			client, closeClient = member.Client(), func() {}
			err = awaitQuorum(round, client)
		} else {
			client, err = n.dialAll(round, n.endpoints(round))
			closeClient = func() { _ = client.Close() } // it only ever reports its own cancellation
		}
		cancel()
		switch {
		case err == nil:
			return client, closeClient, nil
		case ctx.Err() != nil, errors.Is(err, store.ErrFormat):
			return nil, nil, err
		case errors.Is(err, errNoEndpoints):
			timeout = roundTimeout / 2
			sleep(ctx, 2*retryInterval)
		}
		n.setClient(nil, err)
		if time.Now().After(nextWarning) {
			nextWarning = time.Now().Add(warnInterval)
			n.Log.Warn("no quorum of the cluster's store answers", "error", err)
		}
	}
}

var errNoEndpoints = errors.New("no other controller has been heard; name one with --join")

func (n *Node) endpoints(ctx context.Context) []string {
	if n.Embedded != nil {
		return n.Embedded.endpoints(ctx)
	}
	return n.Endpoints
}

// dialOptions mark etcd's packets as control traffic, and keep the backoff short so that a restarted member is found quickly.
var dialOptions = []grpc.DialOption{
	grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: retryInterval, Multiplier: 2, MaxDelay: time.Second}, MinConnectTimeout: 4 * roundTimeout,
	}),
	grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		return (&net.Dialer{Control: precedence.Mark}).DialContext(ctx, "tcp", address)
	}),
}

// dialAll dials all endpoints in parallel and returns the first client to reach a quorum.
// One client for all of them would send every other request to a member that is frozen or cut off.
func (n *Node) dialAll(ctx context.Context, endpoints []string) (winner *clientv3.Client, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var dialers sync.WaitGroup
	var mu sync.Mutex
	err = errNoEndpoints
	for _, endpoint := range endpoints {
		dialers.Go(func() {
			config := clientv3.Config{Endpoints: []string{endpoint}, TLS: n.TLS, Logger: zap.NewNop(), DialOptions: dialOptions}
			client, failure := clientv3.New(config)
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
	dialers.Wait()
	if winner != nil {
		return winner, nil
	}
	return nil, err
}

// diagnose dials an endpoint directly, since etcd's client reports a refused connection or a bad certificate only as a timeout.
func (n *Node) diagnose(ctx context.Context, endpoint string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), retryInterval)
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
		if err == nil || errors.Is(err, store.ErrFormat) || !sleep(ctx, retryInterval) {
			return err
		}
	}
}

// sleep waits for d, and returns false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
