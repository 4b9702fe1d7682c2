package kernel

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"testing"

	"meshflow/internal/testenv"
)

// The guest's init names a simulated radio and the address of a neighbour on it.
func TestRadioQueueHoldsWhatCannotBeSent(t *testing.T) {
	name, neighbor := os.Getenv("TEST_RADIO"), os.Getenv("TEST_RADIO_NEIGHBOR")
	if name == "" {
		t.Skip("needs mac80211_hwsim; `make test-wifi` runs the test")
	}
	all, err := Interfaces()
	testenv.Check(t, err)
	radio := all[name]
	if _, known := radio.RadioQueuePackets(); !known {
		if kernelBefore(t, 6, 2) {
			t.Skip("the mac80211_hwsim of Linux 6.1 has no transmit queues")
		}
		t.Fatal("the kernel tells no queue")
	}
	socket, err := net.Dial("udp", net.JoinHostPort(neighbor, "9"))
	testenv.Check(t, err)
	defer socket.Close()
	const sent = 40
	testenv.Eventually(t, func() error {
		// mac80211 stops its queues while the radio listens on another channel.
		if out, err := exec.Command("iw", "dev", name, "offchannel", "2437", "3000").CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		before, _ := radio.RadioQueuePackets()
		for range sent {
			_, _ = socket.Write([]byte("queued")) // one may fail on an earlier one's ICMP error
		}
		after, _ := radio.RadioQueuePackets()
		if after < before+sent-1 || after > before+2*sent {
			return fmt.Errorf("the queue went from %d to %d with %d packets", before, after, sent)
		}
		return nil
	})
	testenv.Eventually(t, func() error {
		if packets, _ := radio.RadioQueuePackets(); packets > 0 {
			return errors.New("the queue does not drain")
		}
		return nil
	})
}
