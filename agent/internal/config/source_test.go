package config

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

func TestTheCommandLineWinsAtEveryReading(t *testing.T) {
	_, flags := New()
	args := []string{"--mesh", "a", "--mesh", "b", "--datapath-id", "1f", "--olsr-fisheye=false", "--listen", "ptcp:7:[::1]"}
	testenv.Check(t, flags.Parse(args))
	source := Source{CommandLine: flags, Files: []string{filepath.Join(t.TempDir(), "meshflow.toml")}}
	read := func(text string) *Config {
		testenv.Check(t, os.WriteFile(source.Files[0], []byte(text), 0o600))
		c, err := source.Read()
		testenv.Check(t, err)
		return c
	}
	first := read("mesh = 'c'\nmax-flows = 7\nannounce = '10.1.0.0/16'")
	second := read("mesh = 'd'\nannounce = '10.1.0.0/16'\n[olsr]\nfisheye = true\n[gateway]\ncheck = '192.0.2.1'")
	got := fmt.Sprint(first.Differences(second), second.Mesh, second.DatapathID, second.OLSR.Fisheye, second.Listeners,
		first.MaxFlows, second.MaxFlows)
	if want := "[max-flows gateway-check] [a b] 31 false [ptcp:7:[::1]] 7 8192"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestClaimsAreReadPastUnknownKeys(t *testing.T) {
	const settings = "version = 2\ninstance = 'roof'\nnovelty = 1\nlisten = ['ptcp:1:127.0.0.1', 'ptcp:2:127.0.0.1']\n"
	instance, listeners, err := InstanceAndListeners(settings)
	if instance != "roof" || len(listeners) != 2 || err != nil {
		t.Error(instance, listeners, err)
	}
}
