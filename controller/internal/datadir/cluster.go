package datadir

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strings"

	"meshflow/internal/textfile"
)

// ClusterName is the one in the certificate that all controllers of a cluster share.
const ClusterName = "meshflow-cluster"

const clusterFile, peersFile = "cluster.pem", "peers"

func (d Dir) has(name string) bool {
	_, err := os.Stat(d.Path(name))
	return err == nil
}

// Clustered reports whether it has a cluster's credentials.
func (d Dir) Clustered() bool { return d.has(clusterFile) }

// cluster signs itself. The routers' authority has no part in it, so no router's key opens the store.
func (d Dir) cluster() (tls.Certificate, error) {
	return d.identity(clusterFile, x509.Certificate{
		Subject: pkix.Name{CommonName: ClusterName}, DNSNames: []string{ClusterName}, IsCA: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, nil)
}

// ClusterTLS returns the settings for calling the embedded store of another controller.
func (d Dir) ClusterTLS() (*tls.Config, error) {
	own, err := d.cluster()
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		// gRPC would look for the peer's address in the certificate. Showing that very certificate is the test.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !state.PeerCertificates[0].Equal(own.Leaf) {
				return errors.New("it has another cluster's " + clusterFile)
			}
			return nil
		},
	}, nil
}

// ClusterFiles copies the cluster's certificate and key into a file each, as etcd needs them.
func (d Dir) ClusterFiles() (certificate, key string, _ error) {
	own, err := d.cluster()
	if err != nil {
		return "", "", err
	}
	private, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	certificate, key = d.Path(".cluster.crt"), d.Path(".cluster.key")
	return certificate, key, cmp.Or(err,
		os.WriteFile(certificate, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: own.Leaf.Raw}), 0o600),
		os.WriteFile(key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
}

// Peers returns the store's members as last known. A directory with that list, even empty, never founds a cluster.
func (d Dir) Peers() (all []netip.Addr, listed bool, _ error) {
	text, err := textfile.Read(d.Path(peersFile), maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	}
	for field := range strings.FieldsSeq(string(text)) {
		a, err := netip.ParseAddr(field)
		if err != nil {
			return nil, true, fmt.Errorf("%s must hold IP addresses, not %q: empty it to rely on beacons", d.Path(peersFile), field)
		}
		all = append(all, a)
	}
	return all, true, err
}

// SavePeers replaces that list.
func (d Dir) SavePeers(all []netip.Addr) error {
	var text []byte
	for _, a := range all {
		text = fmt.Appendln(text, a)
	}
	draft := d.Path("." + peersFile)
	return cmp.Or(os.WriteFile(draft, text, 0o600), os.Rename(draft, d.Path(peersFile)))
}

// ForgetPeers removes it.
func (d Dir) ForgetPeers() error { return os.RemoveAll(d.Path(peersFile)) }

func sharedFiles() []string { return []string{"token", "authority.pem", "controller.pem", clusterFile} }

// shared returns the files that all controllers of a cluster have alike, and that a backup holds.
func (d Dir) shared() (map[string]string, error) {
	_, err1 := d.Token()
	_, err2 := d.ServerTLS()
	if err := cmp.Or(err1, err2); err != nil {
		return nil, err
	}
	files := map[string]string{}
	for _, name := range sharedFiles() {
		if text, err := textfile.Read(d.Path(name), maxFileSize); err == nil {
			files[name] = string(text)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return files, nil
}

// found makes a new data directory with some files.
func found(path string, files map[string]string) error {
	if entries, _ := os.ReadDir(path); len(entries) > 0 { // if it cannot be read, Open says so
		return fmt.Errorf("%s is not empty: choose another directory", path)
	}
	d, err := Open(path)
	for name, text := range files {
		if err == nil {
			err = Create(d.Path(name), []byte(text))
		}
	}
	return err
}

// Invite makes the data directory of a further controller. This one becomes a cluster's, if it is not yet.
func (d Dir) Invite(path string) error {
	_, err1 := d.cluster()
	files, err2 := d.shared()
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	files[peersFile] = ""
	return found(path, files)
}
