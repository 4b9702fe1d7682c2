package config

import "github.com/spf13/pflag"

// Discovery holds the settings for finding controllers by their beacons.
type Discovery struct{}

func (*Discovery) addFlags(*pflag.FlagSet) {}

func (*Discovery) check(*Config) error { return nil }

func (*Discovery) needsTLS() bool { return false }
