package cluster

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	leaseTTL, renewalGap = 18 * time.Second, 3 * time.Second
	// A controller steps down this long after its last renewal: later than an election ends, and before the lease does.
	leaseTrusted = leaseTTL - 3*time.Second
)

// A lease stands for a controller's life. It outlasts connections.
type lease struct {
	id      clientv3.LeaseID
	renewed time.Time // as early as the store can have done it
}

// renew gets a new lease if the old one has run out.
func (l *lease) renew(ctx context.Context, client *clientv3.Client) error {
	asked := time.Now()
	if l.id != clientv3.NoLease {
		if _, err := client.KeepAliveOnce(ctx, l.id); errors.Is(err, rpctypes.ErrLeaseNotFound) {
			l.id = clientv3.NoLease
		} else if err != nil {
			return err
		}
	}
	if l.id == clientv3.NoLease {
		granted, err := client.Grant(ctx, int64(leaseTTL.Seconds()))
		if err != nil {
			return err
		}
		l.id = granted.ID
	}
	l.renewed = asked
	return nil
}

// resign spares the others the wait for the lease's end.
func (n *Node) resign(ctx context.Context, client *clientv3.Client) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = client.Revoke(ctx, n.lease.id) // it ends by itself too
	n.lease = lease{}
}
