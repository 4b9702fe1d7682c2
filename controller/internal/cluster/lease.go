package cluster

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	leaseTTL      = 18 * time.Second
	renewInterval = 3 * time.Second
	// A controller stops acting as master this long after its last renewal: longer than an election, shorter than the lease.
	leaseValidity = leaseTTL - 3*time.Second
)

// A lease is the etcd lease that shows a controller to be alive. It outlives connections.
type lease struct {
	id      clientv3.LeaseID
	renewed time.Time // when the request was sent, so never later than etcd renewed it
}

// renew extends the lease, or gets a new one if it has expired.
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

// revokeLease lets the other controllers take over without waiting for the lease to expire.
func (n *Node) revokeLease(ctx context.Context, client *clientv3.Client) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = client.Revoke(ctx, n.lease.id) // if this fails, the lease expires
	n.lease = lease{}
}
