package config

import (
	"strings"
	"testing"
)

func TestToolSettings(t *testing.T) {
	for text, want := range map[string]string{
		"[status]\njsoninfo = [9090, '9091:0.0.0.0', '9091 : [::]', '9092:fd00::1']": "jsoninfo = " +
			"['9090', '9091:0.0.0.0', '9091:[::]', '9092:[fd00::1]']",

		"status.txtinfo = '127.0.0.1:2006'":                  "is not PORT[:IP]",
		"names.host = ['roof', 'cam = 192.168.5.9']":         "host = ['roof', 'cam=192.168.5.9']",
		"names.host = 'my roof'":                             "no host name",
		"names.position = '52.5, 13.4'":                      "position = '52.500000,13.400000'",
		"names.position = '52,5 13,4'":                       "no latitude and longitude",
		"names.service = 'http://roof'":                      "is no service",
		"names.suffix = '. mesh'":                            "is no suffix",
		"[names]\nhost = 'a'\nvalidity = 60":                 "names-validity must be longer",
		"[names]\nhosts-file = '/a/b'\nadd-hosts = '/a/./b'": "a file of its own",
	} {
		got, err := load(t, text)
		if err != nil {
			got = err.Error()
		} else if again, err := load(t, got); again != got {
			t.Errorf("%q does not read back: %v", text, err)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %q", text, got, want)
		}
	}
}
