package datadir

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"

	"meshflow/internal/pins"
	of "meshflow/openflow"
)

// A Keyring is the controller's TLS keys, as they were when it was read. It is safe for concurrent use.
type Keyring struct {
	authority   tls.Certificate
	generations []generation // the current one first
}

type generation struct {
	authority  *x509.Certificate
	controller tls.Certificate
}

// Keyring reads the keys, and makes them on first use.
func (d Dir) Keyring() (*Keyring, error) {
	authority, err := d.authority()
	if err != nil {
		return nil, err
	}
	own, err1 := d.identity(controllerFile, controllerTemplate(), &authority)
	earlier, err2 := d.former()
	if err := cmp.Or(err1, err2); err != nil {
		return nil, err
	}
	k := &Keyring{authority, []generation{{authority.Leaf, own}}}
	for _, keys := range earlier.Keys {
		controller, err := tls.X509KeyPair([]byte(keys.Controller), []byte(keys.Controller))
		authorities := pins.Certificates([]byte(keys.Authority))
		if err != nil || len(authorities) != 1 {
			return nil, fmt.Errorf("%s is damaged", d.Path(formerFile))
		}
		k.generations = append(k.generations, generation{authorities[0], controller})
	}
	return k, nil
}

// Pin returns the controller's key as a router's --tls-pin takes it.
func (k *Keyring) Pin() string { return pins.Of(k.generations[0].controller.Leaf) }

// HasHad reports whether a pin is that of the controller's key, or of an earlier one.
func (k *Keyring) HasHad(pin string) bool {
	return slices.ContainsFunc(k.generations, func(g generation) bool { return pins.Of(g.controller.Leaf) == pin })
}

// ServerTLS returns the settings of a listener that admits only routers with keys from IssueRouter.
func (k *Keyring) ServerTLS() *tls.Config {
	routers := x509.NewCertPool()
	for _, g := range k.generations {
		routers.AddCert(g.authority)
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: k.trustedBy,
		ClientAuth:     tls.RequireAndVerifyClientCert,
		ClientCAs:      routers,
		// Routers do not resume sessions, so tickets would only cost airtime.
		SessionTicketsDisabled: true,
	}
}

func (g generation) isNamedIn(serverName string) bool {
	return pins.IsNamed(serverName, pins.Of(g.controller.Leaf)) || pins.IsNamed(serverName, pins.Of(g.authority))
}

// trustedBy returns the latest key that a router says it knows, or else the current one.
func (k *Keyring) trustedBy(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	at := slices.IndexFunc(k.generations, func(g generation) bool { return g.isNamedIn(hello.ServerName) })
	return &k.generations[max(at, 0)].controller, nil
}

// IsOutdated reports whether an admitted router's certificate is by a former authority.
func (k *Keyring) IsOutdated(router *x509.Certificate) bool {
	return len(k.generations) > 1 && router.CheckSignatureFrom(k.authority.Leaf) != nil
}

// NeedsRenewal reports whether an admitted router has an outdated certificate, or still trusts a former key.
func (k *Keyring) NeedsRenewal(router tls.ConnectionState) bool {
	isTrusted := func(g generation) bool { return g.isNamedIn(router.ServerName) }
	return k.IsOutdated(router.PeerCertificates[0]) || slices.ContainsFunc(k.generations[1:], isTrusted)
}

// Renewal returns what such a router needs: a certificate for the same key, and whom to trust.
func (k *Keyring) Renewal(router *x509.Certificate) (m *of.MeshRenewal, err error) {
	m = &of.MeshRenewal{Pin: k.Pin()}
	for _, g := range k.generations[1:] {
		m.Revoked = append(m.Revoked, pins.Of(g.controller.Leaf), pins.Of(g.authority))
	}
	template := dated(leaf(router.Subject.CommonName, x509.ExtKeyUsageClientAuth))
	m.Certificate, err = x509.CreateCertificate(rand.Reader, &template, k.authority.Leaf, router.PublicKey, k.authority.PrivateKey)
	return m, err
}

// AuthorityPEM returns the certificate by which clients can trust HTTPS.
func (k *Keyring) AuthorityPEM() []byte { return encodePEM("CERTIFICATE", k.authority.Leaf.Raw) }

// HTTPS returns settings that certify the machine's host name, and whichever of its addresses a client has called.
func (k *Keyring) HTTPS() *tls.Config {
	host, _ := os.Hostname() // the address serves without it
	var byAddress sync.Map
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		address := hello.Conn.LocalAddr().(*net.TCPAddr).IP
		if known, found := byAddress.Load(address.String()); found {
			return known.(*tls.Certificate), nil
		}
		template := leaf("meshflow controller's API", x509.ExtKeyUsageServerAuth)
		template.IPAddresses, template.DNSNames = []net.IP{address}, []string{"localhost", cmp.Or(host, "localhost")}
		text, err1 := issuePEM(template, &k.authority)
		certificate, err2 := tls.X509KeyPair(text, text)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		byAddress.Store(address.String(), &certificate)
		return &certificate, nil
	}}
}
