package datadir

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"slices"
	"time"
)

// Routers boot without a clock, so certificates are valid at any date. notAfter is RFC 5280's "no expiry".
var (
	notBefore = time.Unix(0, 0)
	notAfter  = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
)

const authorityFile, controllerFile = "authority.pem", "controller.pem"

// IssueRouter returns, as PEM, a new certificate and key that are good for a client only.
func (d Dir) IssueRouter(name string) (certificate, key []byte, err error) {
	authority, err := d.authority()
	if err != nil {
		return nil, nil, err
	}
	return issue(leaf(name, x509.ExtKeyUsageClientAuth), &authority)
}

func (d Dir) authority() (tls.Certificate, error) {
	return d.identity(authorityFile, authorityTemplate(), nil)
}

func authorityTemplate() x509.Certificate {
	return x509.Certificate{
		Subject: pkix.Name{CommonName: "meshflow authority"}, KeyUsage: x509.KeyUsageCertSign, IsCA: true, MaxPathLenZero: true,
	}
}

func controllerTemplate() x509.Certificate {
	return leaf("meshflow controller", x509.ExtKeyUsageServerAuth)
}

func leaf(name string, usage x509.ExtKeyUsage) x509.Certificate {
	return x509.Certificate{
		Subject: pkix.Name{CommonName: name}, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage},
	}
}

// identity reads or makes a certificate and its key. They share a file, so that neither can exist alone.
func (d Dir) identity(name string, template x509.Certificate, signer *tls.Certificate) (tls.Certificate, error) {
	text, err := d.readOrCreate(name, func() ([]byte, error) { return issuePEM(template, signer) })
	if err != nil {
		return tls.Certificate{}, err
	}
	identity, err := tls.X509KeyPair(text, text)
	if err != nil {
		return identity, fmt.Errorf("%s must hold a certificate and its key: %w", d.Path(name), err)
	}
	return identity, nil
}

// issuePEM is issue with the certificate and the key in one text.
func issuePEM(template x509.Certificate, signer *tls.Certificate) ([]byte, error) {
	certificate, key, err := issue(template, signer)
	return slices.Concat(certificate, key), err
}

func dated(template x509.Certificate) x509.Certificate {
	template.NotBefore, template.NotAfter, template.BasicConstraintsValid = notBefore, notAfter, true
	return template
}

// issue makes a key and its certificate, which is self-signed if signer is nil.
func issue(template x509.Certificate, signer *tls.Certificate) (certificate, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template = dated(template)
	if signer == nil {
		signer = &tls.Certificate{Leaf: &template, PrivateKey: private}
	}
	certificate, err1 := x509.CreateCertificate(rand.Reader, &template, signer.Leaf, private.Public(), signer.PrivateKey)
	key, err2 := x509.MarshalPKCS8PrivateKey(private)
	return encodePEM("CERTIFICATE", certificate), encodePEM("PRIVATE KEY", key), cmp.Or(err1, err2)
}

func encodePEM(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}
