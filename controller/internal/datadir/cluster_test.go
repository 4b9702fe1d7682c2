package datadir

import (
	"net/netip"
	"os"
	"testing"
)

func TestAFailedWriteLeavesThePeersAsTheyWere(t *testing.T) {
	d, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	if err := os.RemoveAll(d.path); err != nil { // so the temporary file cannot be written
		t.Fatal(err)
	}
	if d.SavePeers([]netip.Addr{netip.MustParseAddr("10.0.0.1")}) == nil {
		t.Error("the write did not fail")
	}
	if peers, listed, err := d.Peers(); listed || err != nil {
		t.Errorf("got the peers %v, listed %v, error %v", peers, listed, err)
	}
}
