package provision

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"meshflow/ctrlclient"
	"meshflow/internal/pins"
	of "meshflow/openflow"
)

// A renewal stands in for configured credentials that trust a revoked key. Others, which an operator installs later, are used as they are.
type renewal struct {
	Revoked     []string `json:"revoked"`     // pins of controllers and authorities
	Pin         string   `json:"pin"`         // the controllers' key now
	Certificate []byte   `json:"certificate"` // the router's, for its old key
}

// pinsIn returns those of a TLS file of the settings.
func (k *Keeper) pinsIn(path string) (all []string) {
	for _, c := range pins.Certificates([]byte(k.config.Texts[path])) {
		all = append(all, pins.Of(c))
	}
	return all
}

// Renew takes the controllers' new key, and a certificate by their new authority.
func (k *Keeper) Renew(m *of.MeshRenewal) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	next := k.saved
	next.Renewal = renewal{m.Revoked, m.Pin, m.Certificate}
	if !k.certifiesOwnKey(next.Renewal) {
		return errors.New("the certificate is not for this router's key")
	}
	if next.Renewal.Pin == k.saved.Renewal.Pin && k.certifiesOwnKey(k.saved.Renewal) { // another controller has sent the same
		return nil
	}
	if err := k.commit(next); err != nil {
		return fmt.Errorf("it cannot save the certificate: %w", err)
	}
	k.log.Info("the controllers have renewed their keys; the old ones are trusted no more", "pin", m.Pin)
	k.Renewed.Raise()
	return nil
}

func (k *Keeper) certifiesOwnKey(r renewal) bool {
	certificate, err := x509.ParseCertificate(r.Certificate)
	return err == nil && slices.Contains(k.pinsIn(k.config.TLS.Certificate), pins.Of(certificate))
}

// Credentials returns those to use: the configured ones, with what has been renewed.
func (k *Keeper) Credentials() ctrlclient.Credentials {
	k.mu.Lock()
	defer k.mu.Unlock()
	c, r := k.config.TLS, k.saved.Renewal
	isRevoked := func(pin string) bool { return slices.Contains(r.Revoked, pins.Normalize(pin)) }
	hasRevokedCA := slices.ContainsFunc(k.pinsIn(c.CA), isRevoked)
	if !hasRevokedCA && !slices.ContainsFunc(c.Pins, isRevoked) {
		return c
	}
	if hasRevokedCA {
		c.CA = ""
	}
	c.Pins = append(slices.DeleteFunc(slices.Clone(c.Pins), isRevoked), r.Pin)
	if k.certifiesOwnKey(r) {
		c.CertificatePEM = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Certificate}))
	}
	return c
}
