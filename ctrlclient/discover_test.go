package ctrlclient

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/internal/testenv"
)

// advertised returns a listener, and the beacon for it.
func (r *testSwitch) advertised(validity time.Duration) (net.Listener, Advert) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(r, err)
	r.Cleanup(func() { _ = listener.Close() })
	return listener, Advert{Address: netip.MustParseAddrPort(listener.Addr().String()), ValidUntil: time.Now().Add(validity)}
}

func (r *testSwitch) discover(a Advert) bool {
	r.Helper()
	isNew, err := r.Discover(a)
	testenv.Check(r, err)
	return isNew
}

func TestADiscoveredControllerLastsAsLongAsItsConnection(t *testing.T) {
	r := newTestSwitch(t)
	r.tasks.Go(func() { r.ConnectDiscovered(r.ctx) })
	listener, advert := r.advertised(0)
	if first, second := r.discover(advert), r.discover(advert); !first || second {
		t.Errorf("the controller counted as new: %v, %v", first, second)
	}
	c := r.accept(listener)
	testenv.Check(t, c.AddFlows("actions=drop"))
	testenv.Check(t, c.Close())
	r.awaitFlows(0)
	testenv.Eventually(t, func() error {
		if left := r.Status().Controllers; len(left) > 0 {
			return fmt.Errorf("still dialling %+v", left)
		}
		return nil
	})
}

func TestForgedBeaconsDisplaceOnlyEachOther(t *testing.T) {
	r := newTestSwitch(t)
	r.tasks.Go(func() { r.ConnectDiscovered(r.ctx) })
	listener, advert := r.advertised(time.Hour)
	r.discover(advert)
	working := r.accept(listener)
	for range 3 * maxDiscovered {
		closed, forged := r.advertised(time.Hour)
		testenv.Check(t, closed.Close())
		testenv.Eventually(t, func() error { _, err := r.Discover(forged); return err })
	}
	r.call(working)
	all := r.Status().Controllers
	if len(all) > maxDiscovered || !slices.ContainsFunc(all, func(c ControllerStatus) bool { return c.Connected }) {
		t.Errorf("controllers %+v", all)
	}
}

func TestARoutersKeyCannotPoseAsADiscoveredController(t *testing.T) {
	ca := issue(t, nil, time.Hour)
	router, pinned := issue(t, ca, time.Hour), issue(t, nil, time.Hour)
	signed := func(usages ...x509.ExtKeyUsage) tls.Certificate {
		public, key, _ := ed25519.GenerateKey(nil)
		template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), ExtKeyUsage: usages}
		der, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, public, ca.key)
		testenv.Check(t, err)
		return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
	}
	settings, err := Credentials{Certificate: router.file, Key: router.file, CA: ca.file, Pins: []string{pinned.pin()}}.DiscoveredTLS()
	testenv.Check(t, err)
	for name, c := range map[string]struct {
		peer    tls.Certificate
		trusted bool
	}{
		"server":   {signed(x509.ExtKeyUsageServerAuth), true},
		"client":   {signed(x509.ExtKeyUsageClientAuth), false},
		"no usage": {signed(), false},
		"pinned":   {tls.Certificate{Certificate: [][]byte{pinned.certificate.Raw}, PrivateKey: pinned.key}, true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestSwitch(t, func(c *Config) { c.DiscoveredTLS = settings })
			r.tasks.Go(func() { r.ConnectDiscovered(r.ctx) })
			listener, advert := r.advertised(time.Hour)
			advert.TLS = true
			r.discover(advert)
			conn, err := listener.Accept()
			testenv.Check(t, err)
			defer conn.Close()
			if _, err := ofclient.New(tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{c.peer}})); (err == nil) != c.trusted {
				t.Errorf("got %v", err)
			}
		})
	}
}
