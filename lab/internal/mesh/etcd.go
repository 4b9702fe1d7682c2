package mesh

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// The TCP ports of an Etcd.
const (
	EtcdClientPort = 2379
	EtcdPeerPort   = 2380
)

// An Etcd is a cluster of the etcd on PATH, with a member on each of some nodes.
type Etcd struct {
	members          []*Node
	certificate, key string
}

// NewEtcd makes one certificate for all its members and clients.
func (m *Mesh) NewEtcd(members []*Node) (*Etcd, error) {
	if _, err := exec.LookPath("etcd"); err != nil {
		return nil, fmt.Errorf("install Debian's etcd-server: %w", err)
	}
	template := &x509.Certificate{
		NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	template.Subject.CommonName = "lab"
	for _, n := range members {
		template.IPAddresses = append(template.IPAddresses, n.IPv4.AsSlice())
	}
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	e := &Etcd{members, filepath.Join(m.Dir, "etcd.crt"), filepath.Join(m.Dir, "etcd.key")}
	certificate, err1 := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	key, err2 := x509.MarshalPKCS8PrivateKey(private)
	return e, cmp.Or(err1, err2,
		os.WriteFile(e.certificate, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600),
		os.WriteFile(e.key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

func (n *Node) secureURL(port int) string { return fmt.Sprintf("https://%v:%d", n.IPv4, port) }

// Start runs a node's member, with the timers of the embedded store. Its data directory stays when it stops.
func (e *Etcd) Start(n *Node) (*Process, error) {
	var all []string
	for _, member := range e.members {
		all = append(all, member.Name+"="+member.secureURL(EtcdPeerPort))
	}
	return n.Spawn("etcd", "--name", n.Name, "--data-dir", n.File(".etcd"), "--initial-cluster", strings.Join(all, ","),
		"--listen-peer-urls", n.secureURL(EtcdPeerPort), "--initial-advertise-peer-urls", n.secureURL(EtcdPeerPort),
		"--listen-client-urls", n.secureURL(EtcdClientPort), "--advertise-client-urls", n.secureURL(EtcdClientPort),
		"--cert-file", e.certificate, "--key-file", e.key, "--trusted-ca-file", e.certificate, "--client-cert-auth",
		"--peer-cert-file", e.certificate, "--peer-key-file", e.key, "--peer-trusted-ca-file", e.certificate, "--peer-client-cert-auth",
		"--heartbeat-interval", "800", "--election-timeout", "4000", "--pre-vote", "--logger", "zap", "--log-level", "error")
}

// Flags returns the flags that make a controller use the cluster.
func (e *Etcd) Flags() []string {
	flags := []string{"--etcd-ca", e.certificate, "--etcd-cert", e.certificate, "--etcd-key", e.key}
	for _, n := range e.members {
		flags = append(flags, "--etcd", n.secureURL(EtcdClientPort))
	}
	return flags
}
