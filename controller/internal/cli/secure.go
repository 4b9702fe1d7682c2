package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/net/netutil"

	"meshflow/controller/internal/core"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/rest"
	"meshflow/controller/internal/roster"
	"meshflow/internal/textfile"
)

// This file has what `run` needs of keys: TLS for routers and for the API, and the restart after a renewal.

type httpsOptions struct {
	httpsText, httpsCert, httpsKey string
	https                          netip.AddrPort // zero for none
}

func (o *httpsOptions) addHTTPSFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.httpsText, "https", "", "serve all that by HTTPS too, at `IP:PORT`")
	flags.StringVar(&o.httpsCert, "https-cert", "", "with the certificate in this `FILE` (default: one by the controller's authority)")
	flags.StringVar(&o.httpsKey, "https-key", "", "and the key in this `FILE`")
}

func (o *httpsOptions) parseHTTPS() (err error) {
	if o.httpsText == "" && o.httpsCert+o.httpsKey != "" {
		return errors.New("--https-cert and --https-key need --https")
	}
	if o.httpsText != "" {
		o.https, err = parseHTTP(o.httpsText)
	}
	if err != nil {
		return errors.New(strings.Replace(err.Error(), "--http", "--https", 1))
	}
	return nil
}

// readKeyPair takes one file in place of the other, since a file may hold both.
func readKeyPair(certificatePath, keyPath string) (tls.Certificate, error) {
	const maxSize = 1 << 20
	certificate, err1 := textfile.Read(cmp.Or(certificatePath, keyPath), maxSize)
	key, err2 := textfile.Read(cmp.Or(keyPath, certificatePath), maxSize)
	identity, err3 := tls.X509KeyPair(certificate, key)
	return identity, cmp.Or(err1, err2, err3)
}

func (o *httpsOptions) httpsConfig(dir datadir.Dir, keys *datadir.Keyring) (*tls.Config, error) {
	if o.httpsCert+o.httpsKey == "" {
		return keys.HTTPS(), dir.Replace("authority.crt", keys.AuthorityPEM())
	}
	first, err := readKeyPair(o.httpsCert, o.httpsKey)
	if err != nil {
		return nil, fmt.Errorf("--https-cert and --https-key: %w", err)
	}
	// Such certificates are replaced every few weeks, so each connection reads the files anew.
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		if current, err := readKeyPair(o.httpsCert, o.httpsKey); err == nil {
			return &current, nil
		}
		return &first, nil
	}}, nil
}

// listenHTTPS returns nil without --https.
func (o *httpsOptions) listenHTTPS(dir datadir.Dir, keys *datadir.Keyring) (net.Listener, error) {
	if !o.https.IsValid() {
		return nil, nil
	}
	config, err := o.httpsConfig(dir, keys)
	if err != nil {
		return nil, err
	}
	var l net.Listener
	l, o.https, err = listen(o.https, net.ListenConfig{})
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address with --https", err)
	}
	return tls.NewListener(netutil.LimitListener(l, rest.MaxConnections), config), nil
}

// openKeyring returns nil if nothing needs TLS, so that no keys are made.
func (o *options) openKeyring(dir datadir.Dir) (*datadir.Keyring, error) {
	if !o.https.IsValid() && !slices.ContainsFunc(o.endpoints, func(e endpoint) bool { return e.tls }) {
		return nil, nil
	}
	return dir.Keyring()
}

func routerTLS(keys *datadir.Keyring, known *roster.Roster) *tls.Config {
	config := keys.ServerTLS()
	config.VerifyConnection = func(state tls.ConnectionState) error {
		router := state.PeerCertificates[0] // which the settings require
		return known.Admit(router, keys.IsOutdated(router))
	}
	return config
}

func openRoster(dir datadir.Dir) (*roster.Roster, error) {
	text, err := dir.ReadRoster()
	if err != nil {
		return nil, err
	}
	known, err := roster.Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir.Path(datadir.RosterFile), err)
	}
	return known, nil
}

// errRenewed ends run, so that it can begin again with the new keys.
var errRenewed = errors.New("the keys are renewed")

// awaitRenewal returns errRenewed once the directory has new keys from the store.
func awaitRenewal(ctx context.Context, mesh *core.Core, dir datadir.Dir, id string, log *slog.Logger) error {
	const spreadTime = 2 * time.Second // for the others to read the renewal, before this controller changes the store's keys
	for {
		select {
		case <-ctx.Done():
			return nil
		case renewal := <-mesh.Renewals():
			if renewal.Sealed[id] == nil {
				continue
			}
			held, err := dir.Keyring()
			if err == nil && held.HasHad(renewal.Pin) {
				continue
			}
			keys, err := dir.Unseal(renewal.Sealed[id])
			if err == nil {
				time.Sleep(spreadTime)
				err = dir.Renew(keys)
			}
			if err == nil {
				return errRenewed
			}
			log.Error("cannot take the controllers' new keys", "error", err)
		}
	}
}
