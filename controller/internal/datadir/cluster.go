package datadir

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"meshflow/internal/textfile"
)

// ClusterName is the subject of the certificate that all controllers of a cluster share.
const ClusterName = "meshflow-cluster"

const clusterFile, peersFile, nameFile = "cluster.pem", "peers", "name"

// Name returns the one under which PrepareJoiner has made the directory, or "".
func (d Dir) Name() string {
	text, _ := textfile.Read(d.Path(nameFile), 1<<7) // the first controller has none
	return strings.TrimSpace(string(text))
}

func (d Dir) has(name string) bool {
	_, err := os.Stat(d.Path(name))
	return err == nil
}

// Clustered reports whether the directory has a cluster's credentials.
func (d Dir) Clustered() bool { return d.has(clusterFile) }

// clusterIdentity is self-signed rather than issued by the routers' authority, so that no router's key gives access to etcd.
func (d Dir) clusterIdentity() (tls.Certificate, error) {
	return d.identity(clusterFile, clusterTemplate(), nil)
}

func clusterTemplate() x509.Certificate {
	return x509.Certificate{
		Subject: pkix.Name{CommonName: ClusterName}, DNSNames: []string{ClusterName}, IsCA: true,
		KeyUsage:    x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
}

// ClusterTLS returns the settings for calling the embedded store of another controller.
func (d Dir) ClusterTLS() (*tls.Config, error) {
	own, err := d.clusterIdentity()
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		// gRPC would look for the peer's address in the certificate. Instead, the peer must present the shared certificate.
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
	own, err := d.clusterIdentity()
	if err != nil {
		return "", "", err
	}
	private, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	certificate, key = d.Path(".cluster.crt"), d.Path(".cluster.key")
	return certificate, key, cmp.Or(err,
		os.WriteFile(certificate, encodePEM("CERTIFICATE", own.Leaf.Raw), 0o600),
		os.WriteFile(key, encodePEM("PRIVATE KEY", private), 0o600))
}

// Peers returns the saved addresses of etcd's members. A controller that has this list, even empty, never bootstraps a cluster.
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

// SavePeers replaces the list that Peers returns.
func (d Dir) SavePeers(all []netip.Addr) error {
	var text []byte
	for _, a := range all {
		text = fmt.Appendln(text, a)
	}
	return d.Replace(peersFile, text)
}

// ForgetPeers removes the list, which allows the controller to bootstrap a cluster.
func (d Dir) ForgetPeers() error { return os.RemoveAll(d.Path(peersFile)) }

func sharedFiles() []string {
	return []string{"token", authorityFile, controllerFile, clusterFile, formerFile, RosterFile}
}

// readShared returns the files that a further controller of a cluster starts from. A backup holds them too.
func (d Dir) readShared() (map[string]string, error) {
	_, err1 := d.Token()
	_, err2 := d.Keyring()
	if err := cmp.Or(err1, err2); err != nil {
		return nil, err
	}
	files := map[string]string{}
	for _, name := range sharedFiles() {
		if text, err := textfile.Read(d.Path(name), maxRosterSize); err == nil {
			files[name] = string(text)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return files, nil
}

// createWith makes a new data directory that holds the given files.
func createWith(path string, files map[string]string) error {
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

// PrepareJoiner makes the data directory of a further controller. It gives this directory a cluster's credentials if it has none.
func (d Dir) PrepareJoiner(path string) error {
	_, err1 := d.clusterIdentity()
	files, err2 := d.readShared()
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	files[peersFile], files[nameFile] = "", filepath.Base(path)+"\n"
	return createWith(path, files)
}
