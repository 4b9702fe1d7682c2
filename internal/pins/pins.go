// Package pins names public keys, and lets a TLS client tell a server which of them it trusts.
package pins

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
)

const prefix = "sha256:"

// Of returns a certificate's key as --tls-pin takes it.
func Of(c *x509.Certificate) string {
	return fmt.Sprintf("%s%x", prefix, sha256.Sum256(c.RawSubjectPublicKeyInfo))
}

// Normalize returns a pin as Of writes it, however a user has.
func Normalize(pin string) string {
	digits := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(pin)), prefix)
	return prefix + strings.ReplaceAll(digits, ":", "")
}

// Certificates returns those in a PEM text, and skips all else.
func Certificates(text []byte) (all []*x509.Certificate) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, certificate)
		}
	}
	return all
}

func label(pin string) string {
	return fmt.Sprintf("%.12s.", strings.TrimPrefix(Normalize(pin), prefix))
}

// ServerName returns a name for TLS's server name indication that holds the start of each pin, up to 16.
// By it, a controller that has renewed its key shows a router the one that the router knows.
func ServerName(trusted []string) (name string) {
	for _, pin := range trusted[:min(len(trusted), 16)] {
		name += label(pin)
	}
	return name + "meshflow.invalid"
}

// IsNamed reports whether a name from ServerName holds a pin.
func IsNamed(serverName, pin string) bool { return strings.Contains(serverName, label(pin)) }
