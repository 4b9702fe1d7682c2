package config

import "github.com/spf13/pflag"

// Tools holds the settings for the status interfaces and the name service.
type Tools struct{}

func (*Tools) addFlags(*pflag.FlagSet) {}

func (*Tools) check(*Config) error { return nil }
