package config

import (
	"errors"

	"github.com/spf13/pflag"
)

// Discovery holds the settings for finding controllers by their beacons.
type Discovery struct {
	Trust          string // "tls", "any" or "none"
	ControllerOnly bool

	certificate pflag.Value // of --tls-cert
}

func (d *Discovery) addFlags(f *pflag.FlagSet) {
	d.Trust, d.certificate = "tls", f.Lookup("tls-cert").Value
	f.Var(one(&d.Trust, choice("tls", "any", "none")), "discovery-trust", "which controllers to dial on their beacons: `tls|any|none`; with any, whoever is in the mesh can control the router")
	f.BoolVar(&d.ControllerOnly, "discovery-controller-only", false, "flood no topology while a controller is in charge, and take its routes")
}

func (d *Discovery) check(c *Config) error {
	if d.ControllerOnly && len(c.Mesh) == 0 && len(c.SwitchPorts) > 0 {
		return errors.New("discovery-controller-only needs a mesh interface")
	}
	return nil
}

// needsTLS holds whenever there are credentials, since a beacon may call for them at any time.
func (d *Discovery) needsTLS() bool { return d.certificate != nil && d.certificate.String() != "" }
