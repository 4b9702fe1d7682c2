package config

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spf13/pflag"

	"meshflow/internal/testenv"
)

func load(t *testing.T, text string, args ...string) (string, error) {
	path := filepath.Join(t.TempDir(), "meshflow.toml")
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	_, flags := New()
	testenv.Check(t, flags.Parse(args))
	c, err := Source{CommandLine: flags, Files: []string{path}}.Read()
	if err != nil {
		return "", err
	}
	return Format(c.Flags()), nil
}

func TestVersion1OpensWhole(t *testing.T) {
	file, err := os.ReadFile("testdata/version1.toml")
	testenv.Check(t, err)
	got, err := load(t, string(file))
	testenv.Check(t, err)
	for line := range strings.Lines(string(file)) {
		line = strings.ReplaceAll(line, `"`, "'")
		if line[0] != '#' && !strings.Contains(got, line) {
			t.Errorf("%q is missing from:\n%s", line, got)
		}
	}
	if again, err := load(t, got); err != nil || again != got {
		t.Errorf("the printed settings read back as:\n%s%v", again, err)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "mesh = [\"wlan0\"]\nannounce = [\"10.5.0.0/16\"]\nfail-mode = \"secure\"\n[olsr]\ntc-interval = \"4s\"\n"
	want, err := load(t, clean)
	testenv.Check(t, err)
	utf16LE, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+clean)))
	for name, text := range map[string]string{
		"Windows": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"old Mac": strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16":  string(utf16LE),
		"Latin-1": "# Dach S\xfcd\n" + clean,
		"casual":  "\tMesh=' wlan0 '\nannounce = [\n \"10.5.0.1/16\", # LAN\n]\nFAIL_MODE = \"Secure\"\nolsr.tc_interval = 4",
	} {
		if got, err := load(t, text); got != want {
			t.Errorf("%s: %v\n%s", name, err, got)
		}
	}
}

func TestAFlagReplacesWhatTheFileSays(t *testing.T) {
	got, err := load(t, "mesh = ['a', 'b']\nhook = 'tc'\nmax-flows = 7", "--mesh", "c", "--hook", "off")
	for _, want := range []string{"mesh = ['c']", "hook = 'off'", "max-flows = 7"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s%v", want, got, err)
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"\nmsh = 'a'":                            `:2: unknown key "msh"`,
		"controllers = []":                       `write "controller"`,
		"[olsr]\nmesh = 'a'":                     `:2: unknown key "olsr-mesh"; move "mesh" above`,
		"[radio]":                                `:1: unknown section "radio"`,
		"hook = 'tc'\nHook = 'xdp'":              ":2: hook is set on line 1 already",
		"\n\nmesh = wlan0":                       ":3: ",
		"mesh = ['a'":                            ":1: ",
		"mesh = 'a, b'":                          "give each one by itself",
		"max-flows = 0":                          "from 1 to 1048576",
		"hook = ['tc']":                          "takes a plain value",
		"announce = '10.0.0.0/33'":               "is not a network",
		"instance = '../x'":                      "no instance name",
		"listen = 'tcp:10.0.0.1'":                "listen takes ptcp",
		"version = 2":                            "reads version 1",
		"mesh = 'a'\nswitch-port = 'a'":          "cannot be both",
		"olsr.hna-validity = 4":                  "olsr-hna-validity must be longer",
		"olsr.interface = 'a colour=red'":        "does not fit",
		"olsr.interface = 'a multicast=fd00::1'": "not an IPv6 multicast group",
		"olsr.interface = ['a hello-interval=1', 'a hello-interval=3']": "contradicts",
		"olsr.hello-interval = 30":                                      "must be longer",
		strings.Repeat("#", maxFileSize+1):                              "larger than the limit",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %q", text, err, want)
		}
	}
}

func TestTheManualNamesEveryFlag(t *testing.T) {
	pages, _ := filepath.Glob(filepath.Join(testenv.ModuleDir(t), "docs", "*.md"))
	var manual []byte
	for _, page := range pages {
		text, err := os.ReadFile(page)
		testenv.Check(t, err)
		manual = append(manual, text...)
	}
	_, flags := New()
	flags.VisitAll(func(f *pflag.Flag) {
		if !regexp.MustCompile("`--" + f.Name + "[` ]").Match(manual) { // a space comes before its value
			t.Errorf("--%s is missing", f.Name)
		}
	})
}
