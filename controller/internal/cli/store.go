package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"meshflow/controller/internal/beacon"
	"meshflow/controller/internal/cluster"
	"meshflow/controller/internal/core"
	"meshflow/controller/internal/datadir"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/store"
	"meshflow/internal/textfile"
)

// storeOptions say whether the controller is in a cluster, and which etcd holds its settings.
type storeOptions struct {
	cluster, standby          bool
	addressText               string
	joinText, etcd            []string
	etcdCA, etcdCert, etcdKey string

	address   netip.Addr
	join      []netip.Addr
	etcdPorts []uint16
}

func (o *storeOptions) addFlags(flags *pflag.FlagSet) {
	flags.BoolVar(&o.cluster, "cluster", false, "let other controllers join; implied once the data directory has cluster.pem")
	flags.StringSliceVar(&o.joinText, "join", nil, "look for the cluster at this `IP` too, besides where beacons come from (repeatable)")
	flags.StringVar(&o.addressText, "cluster-address", "",
		"meet other controllers at this `IP` alone (default: the local router's main address)")
	flags.BoolVar(&o.standby, "standby", false, "master routers only when activated, or when no active controller does")
	flags.StringSliceVar(&o.etcd, "etcd", nil, "cluster on the existing etcd at this `URL`, not an embedded one (repeatable)")
	flags.StringVar(&o.etcdCA, "etcd-ca", "", "trust that etcd by the certificates in this `FILE` (default: the system's)")
	flags.StringVar(&o.etcdCert, "etcd-cert", "", "show it the certificate in this `FILE`")
	flags.StringVar(&o.etcdKey, "etcd-key", "", "with the key in this `FILE`")
}

func (o *storeOptions) parse() (err error) {
	parseIP := func(flag, text string) (netip.Addr, error) {
		a, err := netip.ParseAddr(strings.Trim(text, " []"))
		if err != nil || a.IsUnspecified() {
			return a, fmt.Errorf("--%s %q is not a controller's IP address", flag, text)
		}
		return a.Unmap(), nil
	}
	if o.addressText != "" {
		o.address, err = parseIP("cluster-address", o.addressText)
		if err != nil {
			return err
		}
	}
	o.join = make([]netip.Addr, len(o.joinText))
	for i, text := range o.joinText {
		o.join[i], err = parseIP("join", text)
		if err != nil {
			return err
		}
	}
	switch external := len(o.etcd) > 0; {
	case external && (o.cluster || len(o.join) > 0 || o.address.IsValid()):
		return errors.New("--cluster, --join and --cluster-address are for the embedded store, and do not go with --etcd")
	case !external && o.etcdCA+o.etcdCert+o.etcdKey != "":
		return errors.New("--etcd-ca, --etcd-cert and --etcd-key need --etcd")
	}
	return o.parseEndpoints()
}

func (o *storeOptions) parseEndpoints() error {
	for i, text := range o.etcd {
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Scheme != "https" && u.Scheme != "http" {
			return fmt.Errorf("--etcd %q is no URL such as https://10.0.0.1:2379", text)
		}
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil {
			return fmt.Errorf("--etcd %q names no port: etcd's usual one is 2379", text)
		}
		host, _ := netip.ParseAddr(u.Hostname()) // a name is not a loopback address
		if u.Scheme == "http" && !host.IsLoopback() && !strings.EqualFold(u.Hostname(), "localhost") {
			return fmt.Errorf("--etcd %q is not encrypted: beyond loopback it must be https", text)
		}
		o.etcd[i] = u.Scheme + "://" + u.Host
		o.etcdPorts = append(o.etcdPorts, uint16(port))
	}
	return nil
}

func (o *storeOptions) clustered(dir datadir.Dir) (bool, error) {
	switch is := o.cluster || len(o.etcd) > 0 || dir.Clustered(); {
	case len(o.join) > 0 && !dir.Clustered():
		return false, errors.New("--join needs the cluster's credentials: " +
			"make this data directory on a member, with `meshflow-controller keys --controller NAME`")
	case !is && (o.standby || o.address.IsValid()):
		return false, errors.New("--standby and --cluster-address are for a cluster: add --cluster")
	default:
		return is, nil
	}
}

func (o *storeOptions) etcdTLS() (*tls.Config, error) {
	const maxSize = 1 << 20
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.etcdCA != "" {
		text, err := textfile.Read(o.etcdCA, maxSize)
		config.RootCAs = x509.NewCertPool()
		if err != nil || !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("--etcd-ca: %w", cmp.Or(err, fmt.Errorf("%s holds no certificate", o.etcdCA)))
		}
	}
	if o.etcdCert+o.etcdKey == "" {
		return config, nil
	}
	identity, err := readKeyPair(o.etcdCert, o.etcdKey)
	if err != nil {
		return nil, fmt.Errorf("--etcd-cert and --etcd-key: %w", err)
	}
	config.Certificates = []tls.Certificate{identity}
	return config, nil
}

// A backend holds the settings: the etcd of a standalone controller, or a cluster's.
type backend struct {
	*store.Settings
	joined <-chan struct{} // closed once the cluster is reached; nil when standalone
	run    func(context.Context) error
	close  func()
}

func openStandalone(ctx context.Context, dir datadir.Dir, mesh *core.Core, log *slog.Logger) (backend, error) {
	member, err := store.Open(ctx, dir.Path("etcd"))
	if err != nil {
		return backend{}, err
	}
	b := backend{Settings: store.NewSettings(member, mesh, log), run: member.Wait, close: member.Close}
	_, err = b.Load(ctx, member.Client())
	if err != nil {
		member.Close()
	}
	return b, err
}

func openCluster(o options, id string, dir datadir.Dir, mesh *core.Core, log *slog.Logger) (b backend, err error) {
	config := cluster.Config{ID: id, Name: dir.Name(), Standby: o.standby, Core: mesh, Log: log, Endpoints: o.etcd}
	config.SealingKey, err = dir.SealingKey()
	if err != nil {
		return b, err
	}
	if len(o.etcd) > 0 {
		config.TLS, err = o.etcdTLS()
	} else {
		config.TLS, err = dir.ClusterTLS()
	}
	if err == nil && len(o.etcd) == 0 {
		discover := func(ctx context.Context) []netip.Addr { return beacon.Heard(ctx, o.instance) }
		embedded := cluster.EmbeddedConfig{ID: id, Dir: dir, Address: o.address, Join: o.join, Discover: discover, Log: log}
		config.Embedded, err = cluster.OpenEmbedded(embedded)
	}
	node := cluster.New(config)
	return backend{node.Settings, node.Joined(), node.Run, config.Embedded.Close}, err
}

// seed stores the settings of a restored backup and of --metric. In a cluster, it first waits for a quorum.
func (b backend) seed(ctx context.Context, dir datadir.Dir, metric settings.Metric) error {
	if b.joined != nil {
		select {
		case <-b.joined:
		case <-ctx.Done():
			return nil
		}
	}
	err := dir.Import(func(values map[string]string) error { return b.Import(ctx, values) })
	if err == nil && metric != "" {
		_, _, err = b.Put(ctx, metric, true)
	}
	return err
}
