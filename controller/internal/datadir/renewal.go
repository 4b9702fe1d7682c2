package datadir

import (
	"cmp"
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/tls"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"meshflow/internal/pins"
	"meshflow/internal/textfile"
)

// All controllers of a cluster share their keys, so revoking one means replacing those. They travel
// through the store, sealed by HPKE (RFC 9180) to a key that each controller has made for itself.

const (
	formerFile = "former.json"
	// pendingFile holds all the new files while they replace the old, so that a crash leaves no mixture.
	pendingFile = "renewal.json"
	// maxFormer is how many renewals a router may miss.
	maxFormer = 8
)

// former is the stored format of the earlier keys, the latest first. Routers that were off at a renewal still know only those.
type former struct {
	Version int          `json:"version"`
	Keys    []formerKeys `json:"keys"`
}

type formerKeys struct {
	Authority  string `json:"authority"`  // only its certificate
	Controller string `json:"controller"` // the certificate and the key
}

func (d Dir) former() (f former, _ error) {
	text, err := textfile.Read(d.Path(formerFile), maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return f, nil
	}
	if err := cmp.Or(err, json.Unmarshal(text, &f)); err != nil || f.Version != 1 {
		return f, fmt.Errorf("%s is damaged, or of a later version: %w", d.Path(formerFile), cmp.Or(err, errors.ErrUnsupported))
	}
	return f, nil
}

// Keys are the files that replace those of the same names.
type Keys struct {
	Version int               `json:"version"`
	Pin     string            `json:"pin"`
	Files   map[string]string `json:"files"`
}

// NextKeys makes a new token, authority and controller key, and new credentials for the cluster if there is one. It changes no file.
func (d Dir) NextKeys() (Keys, error) {
	old, err1 := d.readShared()
	oldAuthority, err2 := d.authority()
	history, err3 := d.former()
	authorityPEM, err4 := issuePEM(authorityTemplate(), nil)
	authority, err5 := tls.X509KeyPair(authorityPEM, authorityPEM)
	if err := cmp.Or(err1, err2, err3, err4, err5); err != nil {
		return Keys{}, err
	}
	controller, err1 := issuePEM(controllerTemplate(), &authority)
	cluster, err2 := issuePEM(clusterTemplate(), nil)
	if err := cmp.Or(err1, err2); err != nil {
		return Keys{}, err
	}
	replaced := formerKeys{string(encodePEM("CERTIFICATE", oldAuthority.Leaf.Raw)), old[controllerFile]}
	kept := history.Keys[:min(len(history.Keys), maxFormer-1)]
	earlier, _ := json.Marshal(former{1, slices.Insert(kept, 0, replaced)}) // text always encodes
	keys := Keys{Version: 1, Pin: pins.Of(pins.Certificates(controller)[0]), Files: map[string]string{
		"token": newToken() + "\n", authorityFile: string(authorityPEM), controllerFile: string(controller), formerFile: string(earlier),
	}}
	if d.Clustered() {
		keys.Files[clusterFile] = string(cluster)
	}
	return keys, nil
}

var sealingInfo = []byte("meshflow controller keys 1")

func (d Dir) sealingKey() (hpke.PrivateKey, error) {
	seed, err := d.readLine("sealing-key", randomHex(32))
	if err != nil {
		return nil, err
	}
	return hpke.DHKEM(ecdh.X25519()).DeriveKeyPair([]byte(seed))
}

// SealingKey returns the public key for SealFor. Its private half never leaves the directory.
func (d Dir) SealingKey() (string, error) {
	key, err := d.sealingKey()
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(key.PublicKey().Bytes()), nil
}

// SealFor encrypts the keys for one controller.
func (k Keys) SealFor(sealingKey string) ([]byte, error) {
	raw, err1 := hex.DecodeString(sealingKey)
	public, err2 := hpke.DHKEM(ecdh.X25519()).NewPublicKey(raw)
	if err := cmp.Or(err1, err2); err != nil {
		return nil, err
	}
	text, _ := json.Marshal(k) // text always encodes
	return hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), sealingInfo, text)
}

// Unseal is the inverse of SealFor.
func (d Dir) Unseal(sealed []byte) (k Keys, _ error) {
	key, err := d.sealingKey()
	if err != nil {
		return k, err
	}
	text, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), sealingInfo, sealed)
	if err != nil {
		return k, err
	}
	err = json.Unmarshal(text, &k)
	return k, err
}

// Renew puts new keys in the place of the directory's.
func (d Dir) Renew(k Keys) error {
	text, _ := json.Marshal(k) // text always encodes
	if err := d.Replace(pendingFile, text); err != nil {
		return err
	}
	return d.finishRenewal()
}

func (d Dir) finishRenewal() error {
	text, err := os.ReadFile(d.Path(pendingFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var k Keys
	if err := cmp.Or(err, json.Unmarshal(text, &k)); err != nil {
		return fmt.Errorf("cannot finish renewing the keys from %s: %w", d.Path(pendingFile), err)
	}
	for _, name := range sharedFiles() {
		if content, isRenewed := k.Files[name]; isRenewed {
			if err := d.Replace(name, []byte(content)); err != nil {
				return err
			}
		}
	}
	return os.RemoveAll(d.Path(pendingFile))
}
