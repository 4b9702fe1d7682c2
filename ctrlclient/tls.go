package ctrlclient

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"meshflow/internal/pins"
	"meshflow/internal/textfile"
)

// Credentials say who the switch is and whom it trusts. The files are PEM.
type Credentials struct {
	Certificate, Key string
	CA               string   // trust what this authority has signed, while it is valid
	Pins             []string // trust these keys, whatever the date: "sha256:" and the digest of the public key
	// CertificatePEM, unless it is empty, is used in place of the file Certificate.
	CertificatePEM string
}

// TLS returns settings for both dialling and listening. Either side must prove its key.
func (c Credentials) TLS() (*tls.Config, error) { return c.settings(x509.ExtKeyUsageAny) }

// DiscoveredTLS returns settings for dialling whoever has sent a beacon. The authority may
// have signed every router's key too, so it must have marked this one as a server's.
func (c Credentials) DiscoveredTLS() (*tls.Config, error) {
	return c.settings(x509.ExtKeyUsageServerAuth)
}

func (c Credentials) settings(usage x509.ExtKeyUsage) (*tls.Config, error) {
	if c.Certificate == "" || c.Key == "" || c.CA == "" && len(c.Pins) == 0 {
		return nil, errors.New("TLS needs --tls-cert, --tls-key, and --tls-ca or --tls-pin")
	}
	certificate, err1 := readPEM(c.Certificate)
	key, err2 := readPEM(c.Key)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	if c.CertificatePEM != "" {
		certificate = []byte(c.CertificatePEM)
	}
	identity, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", c.Certificate, c.Key, err)
	}
	t, err := c.trust()
	if err != nil {
		return nil, err
	}
	t.usage = usage
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		ServerName:           pins.ServerName(slices.Concat(t.pins, t.authorities)),
		Certificates:         []tls.Certificate{identity},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &identity, nil },
		// The default verification needs host names and a correct clock, so verify replaces it.
		InsecureSkipVerify: true,
		ClientAuth:         tls.RequireAnyClientCert,
		VerifyConnection:   t.verify,
	}, nil
}

func readPEM(path string) ([]byte, error) { return textfile.Read(path, 1<<20) }

type trust struct {
	pins        []string
	authorities []string       // the pins of roots
	roots       *x509.CertPool // nil without a CA
	usage       x509.ExtKeyUsage
}

func (c Credentials) trust() (t trust, err error) {
	for _, pin := range c.Pins {
		digest, err := hex.DecodeString(strings.TrimPrefix(pins.Normalize(pin), "sha256:"))
		if err != nil || len(digest) != sha256.Size {
			return t, fmt.Errorf("pin %q is not sha256: and 64 hexadecimal digits", pin)
		}
		t.pins = append(t.pins, pins.Normalize(pin))
	}
	if c.CA == "" {
		return t, nil
	}
	text, err := readPEM(c.CA)
	t.roots = x509.NewCertPool()
	for _, root := range pins.Certificates(text) {
		t.roots.AddCert(root)
		t.authorities = append(t.authorities, pins.Of(root))
	}
	if err == nil && len(t.authorities) == 0 {
		err = fmt.Errorf("%s holds no PEM certificate", c.CA)
	}
	return t, err
}

func (t trust) verify(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 {
		return errors.New("the peer showed no certificate")
	}
	leaf := state.PeerCertificates[0]
	pin := pins.Of(leaf)
	if slices.Contains(t.pins, pin) {
		return nil
	}
	notPinned := fmt.Sprintf("the peer's key %s is not pinned", pin)
	if t.roots == nil {
		return errors.New(notPinned)
	}
	// Verify would take a certificate that names no usage as good for all.
	if t.usage != x509.ExtKeyUsageAny && !slices.Contains(leaf.ExtKeyUsage, t.usage) {
		return fmt.Errorf("%s, and its certificate is not for a server (extended key usage serverAuth)", notPinned)
	}
	options := x509.VerifyOptions{Roots: t.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{t.usage}}
	for _, c := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(c)
	}
	if _, err := leaf.Verify(options); err != nil {
		return fmt.Errorf("%s, and its certificate is refused: %w", notPinned, err)
	}
	return nil
}
