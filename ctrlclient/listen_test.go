package ctrlclient

import (
	"fmt"
	"testing"

	"meshflow/internal/ofclient"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestSilentConnectionsDoNotLockAnOperatorOut(t *testing.T) {
	r := newRig(t)
	established := r.client()
	for range 4 * maxHandshakes {
		r.socket()
	}
	r.call(r.client(), &of.FeaturesRequest{})
	r.call(established, &of.FeaturesRequest{})
}

func TestASessionPastTheLimitIsRefusedUntilOneEnds(t *testing.T) {
	r := newRig(t)
	var last *ofclient.Client
	for range maxAccepted {
		last = r.client()
	}
	if _, err := ofclient.New(r.socket()); err == nil || r.Status().Refused != 1 {
		t.Errorf("one too many gets %v, and %d are counted as refused", err, r.Status().Refused)
	}
	testenv.Check(t, last.Close())
	testenv.Eventually(t, func() error {
		if _, err := ofclient.New(r.socket()); err != nil {
			return fmt.Errorf("the free place is not given away: %w", err)
		}
		return nil
	})
}
