package settings

import (
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strconv"
	"testing"

	"meshflow/controller/internal/api"
	"meshflow/internal/testenv"
)

func TestStoredSettingsEncodeToTheSameBytes(t *testing.T) {
	text, err := os.ReadFile("../../testdata/backup-1.json")
	testenv.Check(t, err)
	var backup struct{ Settings map[string]string }
	testenv.Check(t, json.Unmarshal(text, &backup))
	backup.Settings["watches/a"] = `{"id":"a","kind":"flow","source":"10.0.0.1/32","destination":"10.1.0.0/16",` +
		`"protocol":"udp","port":5060,"mode":"fixed","interval_seconds":2.5}`
	set := NewSet()
	for key, value := range backup.Settings {
		s, err := Decode(key, []byte(value))
		testenv.Check(t, err)
		s, err = Normalize(s)
		testenv.Check(t, err)
		if s.Key() != key || string(Encode(s)) != value {
			t.Errorf("%s = %s became %s = %s", key, value, s.Key(), Encode(s))
		}
		set.Put(s)
		if reflect.DeepEqual(set, NewSet()) {
			t.Errorf("putting %s changes nothing", key)
		}
		set.Remove(key)
		if !reflect.DeepEqual(set, NewSet()) {
			t.Errorf("removing %s leaves %+v", key, set)
		}
	}
}

func TestAFullCollectionStillAdmitsAReplacement(t *testing.T) {
	set := NewSet()
	for i := range maxWatches {
		set.Put(Watch{ID: strconv.Itoa(i), Kind: "router"})
	}
	testenv.Check(t, set.Admit(Watch{ID: "0", Kind: "link"}))
	if err := set.Admit(Watch{ID: "new", Kind: "link"}); !errors.Is(err, api.ErrLimit) {
		t.Errorf("one more gives %v", err)
	}
}
