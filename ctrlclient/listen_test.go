package ctrlclient

import (
	"fmt"
	"net"
	"testing"

	"meshflow/internal/ofclient"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestSilentConnectionsDoNotLockAnOperatorOut(t *testing.T) {
	r := newTestSwitch(t)
	established := r.client()
	for range 4 * maxHandshakes {
		r.socket()
	}
	r.call(r.client(), &of.FeaturesRequest{})
	r.call(established, &of.FeaturesRequest{})
}

func TestASessionPastTheLimitIsRefusedUntilOneEnds(t *testing.T) {
	r := newTestSwitch(t)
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

func TestSessionsThatOnlySayHelloOrStopReadingAreEvicted(t *testing.T) {
	echo := &of.EchoRequest{Data: make([]byte, 60000)}
	for name, stall := range map[string]func(net.Conn){
		"only hello": func(net.Conn) {},
		"not reading": func(socket net.Conn) {
			frame, _ := of.Append(nil, 1, echo)
			var err error
			for sent := 0; err == nil && sent < 1000; sent++ { // until the replies have filled all buffers
				_, err = socket.Write(frame)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestSwitch(t)
			var working []*ofclient.Client
			for range maxAccepted - 1 {
				working = append(working, r.client())
			}
			socket := r.socket()
			hello, _ := of.Append(nil, 1, of.NewHello())
			_, err := socket.Write(hello)
			testenv.Check(t, err)
			r.tasks.Go(func() { stall(socket) })
			testenv.Eventually(t, func() error {
				if open := r.Status().Connections; open != maxAccepted {
					return fmt.Errorf("%d sessions", open)
				}
				return nil
			})

			// Its own timeout would end the stalled session only after a minute.
			_, err = ofclient.New(r.socket())
			for tries := 1; err != nil && tries < 20; tries++ {
				_, err = ofclient.New(r.socket())
			}
			testenv.Check(t, err)
			for _, c := range working {
				r.call(c)
			}
		})
	}
}
