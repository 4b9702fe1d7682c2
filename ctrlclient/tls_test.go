package ctrlclient

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/internal/testenv"
)

type identity struct {
	certificate *x509.Certificate
	key         ed25519.PrivateKey
	file        string
}

func issue(t *testing.T, by *identity, validFor time.Duration) *identity {
	public, key, _ := ed25519.GenerateKey(nil)
	id := &identity{key: key, file: filepath.Join(t.TempDir(), "id.pem"), certificate: &x509.Certificate{
		Subject: pkix.Name{CommonName: fmt.Sprintf("%x", public[:4])}, IsCA: by == nil, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().Add(validFor),
	}}
	by = cmp.Or(by, id)
	der, err := x509.CreateCertificate(rand.Reader, id.certificate, by.certificate, public, by.key)
	testenv.Check(t, err)
	id.certificate, _ = x509.ParseCertificate(der)
	keyDER, _ := x509.MarshalPKCS8PrivateKey(key)
	text := "\ufeff" + string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	text += string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
	testenv.Check(t, os.WriteFile(id.file, []byte(text), 0o600))
	return id
}

func (id *identity) pin() string {
	return fmt.Sprintf("sha256:%X", sha256.Sum256(id.certificate.RawSubjectPublicKeyInfo))
}

func TestOnlyTrustedPeersGetThrough(t *testing.T) {
	ca := issue(t, nil, time.Hour)
	router, outdated := issue(t, ca, time.Hour), issue(t, nil, -time.Hour)
	routerTLS, err := Credentials{Certificate: router.file, Key: router.file, CA: ca.file, Pins: []string{outdated.pin()}}.TLS()
	testenv.Check(t, err)
	for name, c := range map[string]struct {
		peer    *identity
		trusted bool
	}{
		"signed": {issue(t, ca, time.Hour), true}, "pinned, whatever the date": {outdated, true},
		"expired": {issue(t, ca, -time.Hour), false}, "unknown": {issue(t, nil, time.Hour), false}, "anonymous": {nil, false},
	} {
		peerTLS := &tls.Config{InsecureSkipVerify: true}
		if c.peer != nil {
			peerTLS, err = Credentials{Certificate: c.peer.file, Key: c.peer.file, Pins: []string{router.pin()}}.TLS()
			testenv.Check(t, err)
		}
		check := func(t *testing.T, r *testSwitch, conn net.Conn) {
			client, err := ofclient.New(conn)
			if err == nil {
				err = client.AddFlows("actions=drop")
			}
			if (err == nil) != c.trusted || (r.flowCount() == 1) != c.trusted {
				t.Errorf("error %v, %d flows", err, r.flowCount())
			}
			_ = conn.Close()
		}
		t.Run(name+"/calling", func(t *testing.T) {
			r := newTestSwitch(t, func(c *Config) { c.TLS = routerTLS })
			check(t, r, tls.Client(r.socket(), peerTLS))
		})
		t.Run(name+"/called", func(t *testing.T) {
			r := newTestSwitch(t, func(c *Config) { c.TLS = routerTLS })
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			testenv.Check(t, err)
			defer listener.Close()
			target, _ := ParseTarget("ssl:" + listener.Addr().String())
			r.tasks.Go(func() { r.Connect(r.ctx, target) })
			conn, err := listener.Accept()
			testenv.Check(t, err)
			check(t, r, tls.Server(conn, peerTLS))
		})
	}
	r := newTestSwitch(t, func(c *Config) { c.TLS = routerTLS })
	if _, err := ofclient.New(r.socket()); err == nil {
		t.Error("a peer without TLS was served")
	}
}
