package channel

import (
	"errors"
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"meshflow/ctrlclient"
	"meshflow/internal/testenv"
)

func TestListenersAreValidatedWhileTheirPortIsStillHeld(t *testing.T) {
	testenv.Check(t, testenv.QuietNamespace(t).Do(func() error {
		listener, err := net.Listen("tcp", "127.0.0.1:6654")
		if err != nil {
			return err
		}
		defer listener.Close()
		on := func(host string) ctrlclient.Target { return ctrlclient.Target{Passive: true, Host: host, Port: 6654} }
		held := []ctrlclient.Target{on("127.0.0.1")}
		for _, c := range []struct {
			targets, held []ctrlclient.Target
			want          error
		}{
			{held, nil, unix.EADDRINUSE},
			{[]ctrlclient.Target{on("127.0.0.1"), on("127.0.0.2")}, held, nil},
			{[]ctrlclient.Target{on("127.0.0.1"), on("0.0.0.0")}, held, unix.EADDRINUSE},
			{[]ctrlclient.Target{on("192.0.2.1")}, held, unix.EADDRNOTAVAIL},
		} {
			if err := ValidateListeners(c.targets, c.held); !errors.Is(err, c.want) {
				t.Errorf("%v beside %v: %v", c.targets, c.held, err)
			}
		}
		return nil
	}))
}
